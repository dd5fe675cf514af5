"""The same work on Ray. Each task is a small local run, so one video still fails alone."""

import os
from collections.abc import Generator, Iterable
from itertools import islice
from typing import Any

import torch

from rppg_torch._extras import require
from rppg_torch.collection._local import measure_locally
from rppg_torch.collection._outcome import Failure, Job, Outcome
from rppg_torch.errors import RppgError

VIDEOS_PER_CORE = 4  # in one task
RETRIES = 5  # of a task whose worker or machine died


def _task(jobs: list[Job], device: str, workers: int, timeout_s: float) -> list[Outcome]:
    return list(measure_locally(jobs, torch.device(device), workers, timeout_s))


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


def task_shape(resources: dict[str, float], device: str | None) -> tuple[str, int, int]:
    """Return each task's device, cores and GPUs: a GPU and its share of cores, if any."""
    gpus = int(resources.get("GPU", 0)) if device is None or device.startswith("cuda") else 0
    if gpus:
        return "cuda", max(int(resources.get("CPU", 1)) // gpus, 1), 1
    if device and device.startswith("cuda"):
        raise RppgError("the Ray cluster has no GPU; use the device cpu")
    return device or "cpu", 1, 0


def measure_on_ray(
    jobs: Iterable[Job],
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
    ours = not ray.is_initialized()
    if ours:
        _start(ray, address, workers)
    try:
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        # The machine with fewest cores to a GPU decides, so that a task fits on every one.
        tightest = min(nodes, key=lambda node: node.get("CPU", 0) / (node.get("GPU") or 1e-9))
        where, cores, gpus = task_shape(tightest, device)
        task = ray.remote(num_cpus=cores, num_gpus=gpus, max_retries=RETRIES, max_calls=0)(_task)
        waiting, running = iter(jobs), dict[Any, list[Job]]()
        while True:
            slots = 2 * max(int(ray.cluster_resources().get("CPU", 1)) // cores, 1)
            while len(running) < slots and (part := list(islice(waiting, VIDEOS_PER_CORE * cores))):
                running[task.remote(part, where, cores, timeout_s)] = part
            if not running:
                return
            [done], _ = ray.wait(list(running))
            part = running.pop(done)
            try:
                yield from ray.get(done)
            except ray.exceptions.RayError as error:
                yield from ((job, Failure.of(job, error)._replace(lasting=False)) for job in part)
    finally:
        if ours:
            ray.shutdown()
