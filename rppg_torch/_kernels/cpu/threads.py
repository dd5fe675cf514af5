"""The CPU kernels' threads. Numba's own parallel layer does not survive a fork.

Torch's OpenMP threads spin for milliseconds after each operation, which takes their cores from any
others. So the kernels run on those very threads where they can, and else on a pool of their own.
"""

import ctypes
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch

THREAD_VALUES = 2**18  # less work than this is not worth waking a thread for
PARTS_A_THREAD = 4
MOST_SIDE_BY_SIDE = 4  # Each holds a batch's memory, and its Python waits for the others'.
T = TypeVar("T")
R = TypeVar("R")
_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FIRST_PROCESS = os.getpid()


def may_be_forked() -> bool:
    """Say whether this process may have lost threads that a library still counts on."""
    return os.getpid() != _FIRST_PROCESS or multiprocessing.parent_process() is not None


@cache
def _openmp() -> Any:
    return ctypes.CDLL(torch._C.__file__) if sys.platform == "linux" else None


@cache
def _openmp_entry(process: int) -> Any:
    """Return the call that starts a parallel region, unless a fork may have lost its threads."""
    if may_be_forked():
        return None
    entry = getattr(_openmp(), "GOMP_parallel", None)
    if entry is not None:
        entry.argtypes, entry.restype = (_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return entry


def _on_torchs_threads(entry: Any, task: Callable[[], None]) -> None:
    errors: list[BaseException] = []

    def guarded(_: object) -> None:
        try:
            task()
        except BaseException as error:  # ctypes would only print it
            errors.append(error)

    entry(_Task(guarded), None, torch.get_num_threads(), 0)
    if errors:
        raise errors[0]


@cache
def _workers(process: int, count: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(count, "rppg-kernel")


def _on_own_threads(count: int, task: Callable[[], None]) -> None:
    pool = _workers(os.getpid(), torch.get_num_threads() - 1)
    jobs = [pool.submit(task) for _ in range(count - 1)]
    task()
    for job in jobs:
        if not job.cancel():
            job.result()


def in_threads(work: Callable[[int, int], None], items: int, values: int) -> None:
    """Share `work(start, stop)` over `items` among as many threads as torch may use."""
    count = min(torch.get_num_threads(), items, 1 + values // THREAD_VALUES)
    if count < 2:
        return work(0, items)
    # Each thread takes the next part, since one of them may be slow to get a core.
    parts = min(PARTS_A_THREAD * count, items)
    waiting = iter([(items * k // parts, items * (k + 1) // parts) for k in range(parts)])

    def take() -> None:
        for part in waiting:
            work(*part)

    if entry := _openmp_entry(os.getpid()):
        _on_torchs_threads(entry, take)
    else:
        _on_own_threads(count, take)


@contextmanager
def on_this_thread() -> Iterator[None]:
    """Keep torch's other threads asleep, where small operations would take a decoder's cores.

    `torch.set_num_threads` would also reach any thread that the user starts meanwhile.
    """
    limit = getattr(_openmp(), "omp_set_num_threads", lambda count: None)
    before = torch.get_num_threads()
    limit(1)
    try:
        yield
    finally:
        limit(before)


def side_by_side(work: Callable[[T], R], batches: Sequence[T]) -> list[R]:
    """Work on each batch with no gradient. Each gets a thread, if that leaves no core idle.

    That is quicker than sharing out each of their many small operations.
    """
    threads = torch.get_num_threads()

    @torch.no_grad()
    def alone(batch: T) -> R:
        with on_this_thread():
            return work(batch)

    if not 1 < threads <= min(len(batches) // 2, MOST_SIDE_BY_SIDE):
        return [*map(torch.no_grad()(work), batches)]
    pool = ThreadPoolExecutor(threads, "rppg-batch")
    try:
        return [*pool.map(alone, batches)]
    finally:
        pool.shutdown(cancel_futures=True)
