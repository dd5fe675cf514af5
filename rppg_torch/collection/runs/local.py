"""Measuring many videos on this machine: workers decode while one device computes."""

import time
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from typing import NamedTuple, cast

import torch

from rppg_torch._system.devices import CPU
from rppg_torch.collection.runs.outcome import Failure, Found, Job, Measured, Outcome
from rppg_torch.collection.runs.reading import Read, read_job
from rppg_torch.collection.runs.workers import Crew
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.clocking.result import Clocked
from rppg_torch.pipeline.custom import name_of
from rppg_torch.pipeline.frames.crops import Crops, Sink
from rppg_torch.pipeline.inference import Inference, Network, make_networks
from rppg_torch.pipeline.judging.estimation import CustomPulses, estimate
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.video.files.hardware import usable_gpu

BATCH_VIDEOS = {"cpu": 4, "other": 64}  # a CPU gains little from more, and its cache is small
CPU_BATCH_S = 30.0  # of video; more gains a CPU nothing, and leaves its other cores idle at the end
BATCH_WAIT_S = 2.0  # no video waits longer for company, so little is lost if the run is killed


class _Waiting(NamedTuple):
    """A video that has been read, and is yet to be measured."""

    job: Job
    read: Read
    pulses: list[CustomPulses]  # for each of its regions


@torch.inference_mode()
def _read_or_measure(job: Job, sink: Sink) -> Read | list[Measured | Failure]:
    """Read a video, or measure a scan and its companions.

    Scans leave nothing to decode, so all cores but one would wait if the workers only read them.
    """
    if not _is_measured_by_worker(job):
        return read_job(job, sink)
    jobs, waiting = (job, *job.companions), []
    results: dict[int, Measured | Failure] = {}
    for each in jobs:
        try:
            read = read_job(each, sink)
            waiting.append(_Waiting(each, read, [{}] * len(read.regions)))
        except Exception as error:
            results[each.key] = Failure.of(each, error)
    results |= {each.key: result for each, result in _measure(waiting, CPU)}
    return [results[each.key] for each in jobs]


def _is_measured_by_worker(job: Job) -> bool:
    return not job.settings.custom_methods and job.is_scanned


def _with_companions(jobs: Iterable[Job], workers: int) -> Iterator[Job]:
    """Share the scans evenly among the workers, a few at a time, which are quicker as one batch."""
    jobs = iter(jobs)
    while block := list(islice(jobs, BATCH_VIDEOS["cpu"] * workers)):
        scans = []
        for job in block:
            if _is_measured_by_worker(job):
                scans.append(job)
            else:
                yield job
        for first, *rest in (scans[start::workers] for start in range(min(workers, len(scans)))):
            yield first._replace(companions=tuple(rest))


@contextmanager
def _torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class _Models:
    """Runs the custom methods here, on the device, as each video's crops arrive."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._threads = device, torch.get_num_threads()
        self._networks: dict[str, Network] = {}
        self._videos: dict[int, Inference | Failure] = {}

    def take(self, job: Job, message: Crops | Read | Failure) -> _Waiting | Failure | None:
        """Return what was read or why it failed, once the job has ended."""
        methods = job.settings.custom_methods
        new = (method for method in methods if method.name not in self._networks)
        self._networks |= make_networks(new, self._device)
        networks = {method.name: self._networks[method.name] for method in methods}
        state = self._videos.pop(job.key, None) or Inference(networks, job.source)
        if isinstance(state, Inference) and not isinstance(message, Failure):
            threads = self._threads if networks else 1  # The workers wait for a network.
            try:
                with _torch_threads(threads):
                    if isinstance(message, Read):
                        return _Waiting(job, message, [*map(state.pulses, message.regions)])
                    state.add(message)
            except RppgError as error:
                state = Failure.of(job, error)
        if isinstance(message, Crops):
            self._videos[job.key] = state
            return None
        return state if isinstance(state, Failure) else cast(Failure, message)


def _measured(read: Read, estimates: Iterator[list[Measurement]]) -> Measured:
    def found(region: Clocked) -> Found:
        return Found(region.footage.name if region.footage else "", next(estimates))

    parts = [part if isinstance(part, Failure) else [*map(found, part)] for part in read.parts]
    return Measured(parts, read.scans)


def _measure_alike(waiting: list[_Waiting], device: torch.device) -> Iterator[Outcome]:
    regions = [region for each in waiting for region in each.read.regions]
    pulses, first = [own for each in waiting for own in each.pulses], waiting[0].job
    estimates = None
    try:
        estimates = iter(estimate(regions, first.settings, device, pulses))
    except Exception as error:  # its traceback holds the batch's tensors until this block ends
        failure = Failure.of(first, error)
    if estimates is not None:
        yield from ((each.job, _measured(each.read, estimates)) for each in waiting)
    elif len(waiting) == 1:
        yield first, failure
    else:  # out of memory, or one video that spoils the batch
        for one in waiting:
            yield from _measure_alike([one], device)


def _measure(waiting: list[_Waiting], device: torch.device) -> Iterator[Outcome]:
    """Measure together those that want the same methods. On resuming, not all do."""
    alike = defaultdict(list)
    for each in waiting:
        alike[*map(name_of, each.job.settings.methods)].append(each)
    for own in alike.values():
        yield from _measure_alike(own, device)


def _is_full(waiting: list[_Waiting], device: torch.device) -> bool:
    regions = (region for each in waiting for region in each.read.regions)
    if device == CPU and sum(region.clock.duration_s for region in regions) >= CPU_BATCH_S:
        return True
    return len(waiting) >= BATCH_VIDEOS.get(device.type, BATCH_VIDEOS["other"])


def make_crew(device: torch.device, *, forks: bool = True) -> Crew:
    """Return workers that read for a device. They start when they are needed."""
    gpu_work = None if (gpu := usable_gpu(device)) is None else partial(read_job, gpu=gpu)
    return Crew(_read_or_measure if device == CPU else read_job, gpu_work, forks=forks)


def _run(
    crew: Crew, jobs: Iterable[Job], device: torch.device, workers: int, timeout_s: float
) -> Generator[Outcome, None, None]:
    waiting, since, models = list[_Waiting](), 0.0, _Models(device)
    # The cores belong to the decoders.
    with _torch_threads(1), closing(crew.run(jobs, workers, timeout_s)) as rounds:
        for arrived in rounds:
            for job, message in arrived:
                if isinstance(message, list):
                    yield from zip((job._replace(companions=()), *job.companions), message)
                elif isinstance(result := models.take(job, message), _Waiting):
                    since = since if waiting else time.monotonic()
                    waiting.append(result)
                elif result is not None:
                    yield job, result
            if waiting and (_is_full(waiting, device) or time.monotonic() - since > BATCH_WAIT_S):
                yield from _measure(waiting, device)
                waiting = []
        if waiting:
            yield from _measure(waiting, device)


def measure_with(
    crew: Crew, jobs: Iterable[Job], device: torch.device, workers: int, timeout_s: float
) -> Generator[Outcome, None, None]:
    """Yield an outcome for every job, in any order. All must have the same windows and band."""
    jobs, again = _with_companions(jobs, workers) if device == CPU else jobs, list[Job]()
    with closing(_run(crew, jobs, device, workers, timeout_s)) as outcomes:
        for job, result in outcomes:
            if job.companions:  # Their worker crashed or hung, and only one of them is to blame.
                again += [job._replace(companions=()), *job.companions]
            else:
                yield job, result
    yield from _run(crew, again, device, workers, timeout_s) if again else ()


def measure_locally(
    jobs: Iterable[Job], device: torch.device, workers: int, timeout_s: float
) -> Generator[Outcome, None, None]:
    """`measure_with` workers that last for this run."""
    with closing(make_crew(device)) as crew:
        yield from measure_with(crew, jobs, device, workers, timeout_s)
