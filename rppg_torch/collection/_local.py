"""Measuring many videos on this machine: workers decode while one device computes."""

import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing

import torch

from rppg_torch.collection._outcome import Failure, Job, Outcome
from rppg_torch.collection._workers import scan_all
from rppg_torch.pipeline.estimation import estimate
from rppg_torch.pipeline.scan import Scan

BATCH_VIDEOS = {"cpu": 4, "other": 64}  # a CPU gains little from more, and its cache is small
BATCH_WAIT_S = 2.0  # no scan waits longer for company, so little is lost if the run is killed


def _measure(scanned: list[tuple[Job, Scan]], device: torch.device) -> Iterator[Outcome]:
    try:
        results = estimate([scan for _, scan in scanned], scanned[0][0].settings, device)
    except Exception as error:
        if len(scanned) == 1:
            yield scanned[0][0], Failure.of(scanned[0][0], error)
        else:  # out of memory, or one video that spoils the batch
            for pair in scanned:
                yield from _measure([pair], device)
        return
    yield from zip((job for job, _ in scanned), results)


def measure_locally(
    jobs: Iterable[Job], device: torch.device, workers: int, timeout_s: float, threads: int = 1
) -> Generator[Outcome, None, None]:
    """Yield an outcome for every job, in any order. Jobs may differ only in how they are read."""
    size = BATCH_VIDEOS.get(device.type, BATCH_VIDEOS["other"])
    scanned, since = list[tuple[Job, Scan]](), 0.0
    before = torch.get_num_threads()
    torch.set_num_threads(1)  # the cores belong to the decoders
    try:
        with closing(scan_all(jobs, workers, timeout_s, threads)) as rounds:
            for ended in rounds:
                for job, result in ended:
                    if isinstance(result, Failure):
                        yield job, result
                    else:
                        since = since if scanned else time.monotonic()
                        scanned.append((job, result))
                if scanned and (len(scanned) >= size or time.monotonic() - since > BATCH_WAIT_S):
                    yield from _measure(scanned, device)
                    scanned = []
        if scanned:
            yield from _measure(scanned, device)
    finally:
        torch.set_num_threads(before)
