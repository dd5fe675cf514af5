"""The CPU kernels' threads. Numba's own parallel layer does not survive a fork."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import torch

THREAD_VALUES = 2**18  # less work than this is not worth waking a thread for


@cache
def _workers(process: int, count: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(count, "rppg-kernel")


def in_threads(work: Callable[[int, int], None], items: int, values: int) -> None:
    """Share `work(start, stop)` over `items` among as many threads as torch may use."""
    count = min(torch.get_num_threads(), items, 1 + values // THREAD_VALUES)
    edges = [items * k // count for k in range(count + 1)]
    pool = _workers(os.getpid(), max(torch.get_num_threads() - 1, 1))
    jobs = [pool.submit(work, *edges[k : k + 2]) for k in range(1, count)]
    work(*edges[:2])
    for job in jobs:
        job.result()
