"""Measuring many videos on this machine: workers decode while one device computes."""

import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import partial

import torch

from rppg_torch.collection.runs.outcome import Failure, Job, Outcome
from rppg_torch.collection.runs.workers import run_all
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.inference import Inference, Network, make_networks
from rppg_torch.pipeline.judging.estimation import estimate
from rppg_torch.pipeline.scan.crops import Crops, Sink
from rppg_torch.pipeline.scan.given_traces import Columns
from rppg_torch.pipeline.scan.result import Scan
from rppg_torch.pipeline.scan.sources import scan_source
from rppg_torch.video.files.hardware import usable_gpu

BATCH_VIDEOS = {"cpu": 4, "other": 64}  # a CPU gains little from more, and its cache is small
CPU_BATCH_S = 30.0  # of video; more gains a CPU nothing, and leaves its other cores idle at the end
BATCH_WAIT_S = 2.0  # no scan waits longer for company, so little is lost if the run is killed


def _scan(job: Job, sink: Sink, gpu: int | None = None) -> Scan:
    return scan_source(job.source, job.settings, columns=Columns(), threads=1, sink=sink, gpu=gpu)[
        0
    ]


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

    def take(self, job: Job, message: Crops | Scan | Failure) -> Scan | Failure | None:
        """Return the job's scan or its failure, once it has ended."""
        if not job.settings.custom_methods and not isinstance(message, Crops):
            return message
        self._networks = self._networks or make_networks(job.settings.custom_methods, self._device)
        state = self._videos.pop(job.key, None) or Inference(self._networks, job.source)
        if isinstance(state, Inference) and not isinstance(message, Failure):
            try:
                with _torch_threads(self._threads):  # the workers mostly wait for the network
                    if isinstance(message, Crops):
                        state.add(message)
                    else:
                        state.complete(message)
            except RppgError as error:
                state = Failure.of(job, error)
        if isinstance(message, Crops):
            self._videos[job.key] = state
            return None
        return state if isinstance(state, Failure) else message


def _measure(scanned: list[tuple[Job, Scan]], device: torch.device) -> Iterator[Outcome]:
    jobs, results = [job for job, _ in scanned], None
    try:
        results = estimate([scan for _, scan in scanned], jobs[0].settings, device)
    except Exception as error:  # its traceback holds the batch's tensors until this block ends
        failure = Failure.of(jobs[0], error)
    if results is not None:
        yield from zip(jobs, results)
    elif len(scanned) == 1:
        yield jobs[0], failure
    else:  # out of memory, or one video that spoils the batch
        for pair in scanned:
            yield from _measure([pair], device)


def _is_full(scanned: list[tuple[Job, Scan]], device: torch.device) -> bool:
    if device.type == "cpu" and sum(scan.clock.duration_s for _, scan in scanned) >= CPU_BATCH_S:
        return True
    return len(scanned) >= BATCH_VIDEOS.get(device.type, BATCH_VIDEOS["other"])


def measure_locally(
    jobs: Iterable[Job], device: torch.device, workers: int, timeout_s: float
) -> Generator[Outcome, None, None]:
    """Yield an outcome for every job, in any order. Jobs may differ only in how they are read."""
    scanned, since, models = list[tuple[Job, Scan]](), 0.0, _Models(device)
    gpu_scan = None if (gpu := usable_gpu(device)) is None else partial(_scan, gpu=gpu)
    # The cores belong to the decoders.
    with _torch_threads(1), closing(run_all(_scan, jobs, workers, timeout_s, gpu_scan)) as rounds:
        for arrived in rounds:
            for job, message in arrived:
                result = models.take(job, message)
                if isinstance(result, Failure):
                    yield job, result
                elif result is not None:
                    since = since if scanned else time.monotonic()
                    scanned.append((job, result))
            if scanned and (_is_full(scanned, device) or time.monotonic() - since > BATCH_WAIT_S):
                yield from _measure(scanned, device)
                scanned = []
        if scanned:
            yield from _measure(scanned, device)
