"""The same work on Ray. Each task is a small local run, so one video still fails alone.

A GPU's tasks go to one long-lived actor, since starting CUDA and the workers takes seconds.
"""

import os
import time
from collections import Counter, defaultdict, deque
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, NamedTuple

import torch

from rppg_torch._system.devices import CPU
from rppg_torch._system.extras import require
from rppg_torch.collection.runs.local import make_crew, measure_locally, measure_with
from rppg_torch.collection.runs.outcome import Failure, Job, Outcome
from rppg_torch.errors import RppgError

VIDEOS_PER_CORE = 4  # in one task
RETRIES = 5  # of a video whose worker or machine died
LOOK_S = 2.0  # between looks at which machines there are
PATIENCE_S = 120.0  # for a place to come free or be started, unless the timeout is shorter
CLIENT_REFUSAL = (
    "Ray Client (ray://) cannot stream results; run this on a machine of the cluster with the "
    'address "auto" or HOST:6379, or send it there with: ray job submit'
)


class Shape(NamedTuple):
    """What one task takes."""

    cores: int
    gpus: int


ONE_CORE = Shape(1, 0)


def task_shapes(nodes: Iterable[dict[str, float]], use_gpus: bool) -> Counter[Shape]:
    """Share every machine out: among its GPUs if it has any, and otherwise core by core."""
    shapes = Counter[Shape]()
    for node in nodes:
        cores = int(node.get("CPU", 0))
        if gpus := min(int(node.get("GPU", 0)), cores) * use_gpus:
            shapes.update(Shape((cores + k) // gpus, 1) for k in range(gpus))
        elif cores:
            shapes[ONE_CORE] += cores
    return shapes


def _task(jobs: list[Job], timeout_s: float) -> Iterator[Outcome | None]:
    yield None  # it has started
    torch.set_num_threads(1)
    yield from measure_locally(jobs, CPU, 1, timeout_s)


class _GpuActor:
    """It keeps its workers, and spawns them, since neither Ray nor CUDA survives a fork."""

    def __init__(self, cores: int) -> None:
        self._cores, self._device = (
            cores,
            torch.device("cuda" if torch.cuda.is_available() else "cpu"),
        )
        self._crew = make_crew(self._device, forks=False)
        torch.set_num_threads(cores)

    def measure(self, jobs: list[Job], timeout_s: float) -> Iterator[Outcome | None]:
        yield None  # it has started
        yield from measure_with(self._crew, jobs, self._device, self._cores, timeout_s)


@dataclass
class _Task:
    shape: Shape
    jobs: dict[int, Job]  # those with no outcome yet
    actor: Any = None  # if it has a GPU
    started: bool = False
    since: float = field(default_factory=time.monotonic)


class _Scheduler:
    """Keeps a task in every place, and takes back what finds none."""

    def __init__(
        self, ray: Any, jobs: Iterable[Job], count: int, device: str | None, timeout_s: float
    ) -> None:
        self._ray, self._timeout_s = ray, timeout_s
        self._fresh, self._left, self._again = iter(jobs), count, deque[Job]()
        self._tries, self._tasks = Counter[int](), dict[Any, _Task]()
        self._use_gpus = device is None or device.startswith("cuda")
        self._on_a_core = ray.remote(num_cpus=1, max_retries=0)(_task)
        self._on_a_gpu = ray.remote(num_gpus=1)(_GpuActor)
        self._idle_actors = defaultdict[Shape, list[Any]](list)
        self._look()
        if device and self._use_gpus and not any(shape.gpus for shape in self._places):
            raise RppgError(
                "the Ray cluster has no GPU on a machine with cores; use the device cpu"
            )

    def _look(self) -> None:
        nodes = (node["Resources"] for node in self._ray.nodes() if node["Alive"])
        self._places, self._looked = task_shapes(nodes, self._use_gpus), time.monotonic()

    def _submit(self) -> None:
        cores = sum(shape.cores * count for shape, count in self._places.items())
        # An autoscaler takes a spare task as the wish for a machine. Beside GPUs it could take
        # a core that their next task needs.
        spare = Counter([] if any(shape.gpus for shape in self._places) else [ONE_CORE])
        free = self._places + spare - Counter(task.shape for task in self._tasks.values())
        share = min(max(self._left // max(cores, 1), 1), VIDEOS_PER_CORE)
        for shape in sorted(free.elements(), key=lambda shape: shape[::-1], reverse=True):
            retried = (self._again.popleft() for _ in range(len(self._again)))
            if not (part := [*islice(chain(retried, self._fresh), share * shape.cores)]):
                return
            actor = self._actor(shape) if shape.gpus else None
            stream = (actor.measure if actor else self._on_a_core).remote(part, self._timeout_s)
            self._tasks[stream] = _Task(shape, {job.key: job for job in part}, actor)

    def _actor(self, shape: Shape) -> Any:
        if self._idle_actors[shape]:
            return self._idle_actors[shape].pop()
        return self._on_a_gpu.options(num_cpus=shape.cores).remote(shape.cores)

    def _withdraw(self, stream: Any) -> _Task:
        if (task := self._tasks.pop(stream)).actor:
            self._ray.kill(task.actor)
        else:
            self._ray.cancel(stream)
        return task

    def _dismiss_idle_actors(self) -> None:
        for actor in chain(*self._idle_actors.values()):
            self._ray.kill(actor)
        self._idle_actors.clear()

    def _receive(self, stream: Any) -> Iterator[Outcome]:
        task = self._tasks[stream]
        try:
            outcome = self._ray.get(next(stream))
        except (StopIteration, self._ray.exceptions.RayError) as error:
            del self._tasks[stream]
            if task.actor and isinstance(error, StopIteration):
                self._idle_actors[task.shape].append(task.actor)
            elif task.actor:
                self._ray.kill(task.actor)
            for job in task.jobs.values():
                self._tries[job.key] += 1
                if self._tries[job.key] > RETRIES:
                    yield job, Failure.of(job, error)._replace(lasting=False)
                else:
                    self._again.append(job)
            for other in self._tasks.values():  # its place has only now come free
                other.since = time.monotonic()
            return
        task.started = True
        if outcome is not None:
            yield task.jobs.pop(outcome[0].key), outcome[1]

    def _take_back(self) -> None:
        """Withdraw the tasks whose machines are gone, or whose GPUs others keep."""
        patience_s = min(PATIENCE_S, self._timeout_s)
        working = {task.shape for task in self._tasks.values() if task.started}
        for stream, task in [*self._tasks.items()]:
            is_stuck = task.shape not in working and time.monotonic() - task.since > patience_s
            if task.started or not (is_stuck or task.shape not in (ONE_CORE, *self._places)):
                continue
            if task.shape == ONE_CORE and len({each.shape for each in self._tasks.values()}) == 1:
                raise RppgError(
                    f"the Ray cluster has had no free core for {patience_s:g} s; add a machine "
                    "with CPUs, and run the same command, which carries on"
                )
            if is_stuck and task.shape.gpus:
                self._use_gpus = False
            self._again.extend(self._withdraw(stream).jobs.values())

    def run(self) -> Iterator[Outcome]:
        try:
            self._submit()
            while self._tasks:
                for stream in self._ray.wait([*self._tasks], timeout=LOOK_S)[0]:
                    for outcome in self._receive(stream):
                        self._left -= 1
                        yield outcome
                if time.monotonic() - self._looked > LOOK_S:
                    self._take_back()
                    self._look()
                self._submit()
                if not self._use_gpus:  # Their cores are wanted.
                    self._dismiss_idle_actors()
        finally:
            for stream in [*self._tasks]:
                self._withdraw(stream)
            self._dismiss_idle_actors()


def check_address(address: str | None) -> None:
    if (address or "").startswith("ray://"):
        raise ValueError(CLIENT_REFUSAL)


def _start(ray: Any, address: str | None, workers: int | None) -> None:
    quiet = {"logging_level": "ERROR", "log_to_driver": False}
    try:
        if address:
            ray.init(address=address, **quiet)
        else:
            ray.init(address="local", num_cpus=workers, include_dashboard=False, **quiet)
    except (ConnectionError, ValueError, RuntimeError, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise RppgError(f"Ray did not start ({cause}); check the address") from error


def measure_on_ray(
    jobs: Iterable[Job],
    count: int,
    device: str | None,
    workers: int | None,
    timeout_s: float,
    address: str | None,
) -> Generator[Outcome, None, None]:
    """Yield an outcome for every job. Every machine must see the videos at the same paths."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if not address:  # read at import; it keeps a local instance on the loopback interface
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    ray = require("ray", extra="ray", feature='engine="ray"')
    if ray.util.client.ray.is_connected():
        raise ValueError(CLIENT_REFUSAL)
    ours = not ray.is_initialized()
    if ours:
        _start(ray, address, workers)
    try:
        yield from _Scheduler(ray, jobs, count, device, timeout_s).run()
    finally:
        if ours:
            ray.shutdown()
