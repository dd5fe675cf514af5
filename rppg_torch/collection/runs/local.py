"""Measuring many videos on this machine: workers decode while one device computes."""

import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from typing import NamedTuple, cast

import torch

from rppg_torch._system.devices import CPU
from rppg_torch.collection.runs.outcome import Failure, Job, Outcome
from rppg_torch.collection.runs.workers import run_all
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.clocking.given_traces import Columns
from rppg_torch.pipeline.clocking.result import Clocked
from rppg_torch.pipeline.frames.crops import Crops, Sink
from rppg_torch.pipeline.inference import Inference, Network, make_networks
from rppg_torch.pipeline.judging.estimation import CustomPulses, estimate
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.sources import read_source
from rppg_torch.video.files.hardware import usable_gpu

BATCH_VIDEOS = {"cpu": 4, "other": 64}  # a CPU gains little from more, and its cache is small
CPU_BATCH_S = 30.0  # of video; more gains a CPU nothing, and leaves its other cores idle at the end
BATCH_WAIT_S = 2.0  # no video waits longer for company, so little is lost if the run is killed


class _Waiting(NamedTuple):
    """A video that has been read, and is yet to be measured."""

    job: Job
    region: Clocked
    pulses: CustomPulses


def _read(job: Job, sink: Sink, gpu: int | None = None) -> Clocked:
    source = job.scan or job.source
    read = read_source(source, job.settings, columns=Columns(), threads=1, sink=sink, gpu=gpu)
    return read.regions[0]


@torch.inference_mode()
def _read_or_measure(job: Job, sink: Sink) -> Clocked | list[list[Measurement] | Failure]:
    """Read a video, or measure a scan and its companions.

    Scans leave nothing to decode, so all cores but one would wait if the workers only read them.
    """
    if not job.is_scanned:
        return _read(job, sink)
    jobs, waiting = (job, *job.companions), []
    results: dict[int, list[Measurement] | Failure] = {}
    for each in jobs:
        try:
            waiting.append(_Waiting(each, _read(each, sink), {}))
        except Exception as error:
            results[each.key] = Failure.of(each, error)
    results |= {each.key: result for each, result in _measure(waiting, CPU)} if waiting else {}
    return [results[each.key] for each in jobs]


def _with_companions(jobs: Iterable[Job], workers: int) -> Iterator[Job]:
    """Share the scans evenly among the workers, a few at a time, which are quicker as one batch."""
    jobs = iter(jobs)
    while block := list(islice(jobs, BATCH_VIDEOS["cpu"] * workers)):
        scans = []
        for job in block:
            if job.is_scanned:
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

    def take(self, job: Job, message: Crops | Clocked | Failure) -> _Waiting | Failure | None:
        """Return what was read or why it failed, once the job has ended."""
        self._networks = self._networks or make_networks(job.settings.custom_methods, self._device)
        state = self._videos.pop(job.key, None) or Inference(self._networks, job.source)
        if isinstance(state, Inference) and not isinstance(message, Failure):
            threads = self._threads if self._networks else 1  # The workers wait for a network.
            try:
                with _torch_threads(threads):
                    if isinstance(message, Clocked):
                        return _Waiting(job, message, state.pulses(message))
                    state.add(message)
            except RppgError as error:
                state = Failure.of(job, error)
        if isinstance(message, Crops):
            self._videos[job.key] = state
            return None
        return state if isinstance(state, Failure) else cast(Failure, message)


def _measure(waiting: list[_Waiting], device: torch.device) -> Iterator[Outcome]:
    (jobs, regions, pulses), results = zip(*waiting), None
    try:
        results = estimate([*regions], jobs[0].settings, device, pulses)
    except Exception as error:  # its traceback holds the batch's tensors until this block ends
        failure = Failure.of(jobs[0], error)
    if results is not None:
        yield from zip(jobs, results)
    elif len(waiting) == 1:
        yield jobs[0], failure
    else:  # out of memory, or one video that spoils the batch
        for one in waiting:
            yield from _measure([one], device)


def _is_full(waiting: list[_Waiting], device: torch.device) -> bool:
    if device == CPU and sum(each.region.clock.duration_s for each in waiting) >= CPU_BATCH_S:
        return True
    return len(waiting) >= BATCH_VIDEOS.get(device.type, BATCH_VIDEOS["other"])


def _run(
    jobs: Iterable[Job], device: torch.device, workers: int, timeout_s: float
) -> Generator[Outcome, None, None]:
    waiting, since, models = list[_Waiting](), 0.0, _Models(device)
    work = _read_or_measure if device == CPU else _read
    gpu_work = None if (gpu := usable_gpu(device)) is None else partial(_read, gpu=gpu)
    # The cores belong to the decoders.
    with _torch_threads(1), closing(run_all(work, jobs, workers, timeout_s, gpu_work)) as rounds:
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


def measure_locally(
    jobs: Iterable[Job], device: torch.device, workers: int, timeout_s: float
) -> Generator[Outcome, None, None]:
    """Yield an outcome for every job, in any order. Jobs may differ only in how they are read."""
    jobs, again = _with_companions(jobs, workers) if device == CPU else jobs, list[Job]()
    with closing(_run(jobs, device, workers, timeout_s)) as outcomes:
        for job, result in outcomes:
            if job.companions:  # Their worker crashed or hung, and only one of them is to blame.
                again += [job._replace(companions=()), *job.companions]
            else:
                yield job, result
    yield from _run(again, device, workers, timeout_s) if again else ()
