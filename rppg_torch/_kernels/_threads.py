"""The CPU kernels' threads. Numba's own parallel layer does not survive a fork."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import torch

THREAD_VALUES = 2**18  # less work than this is not worth waking a thread for
PARTS_A_THREAD = 4


@cache
def _workers(process: int, count: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(count, "rppg-kernel")


def in_threads(work: Callable[[int, int], None], items: int, values: int) -> None:
    """Share `work(start, stop)` over `items` among as many threads as torch may use."""
    count = min(torch.get_num_threads(), items, 1 + values // THREAD_VALUES)
    if count < 2:
        return work(0, items)
    # Each thread takes the next part, since one of them may share its core with torch's.
    parts = min(PARTS_A_THREAD * count, items)
    waiting = iter([(items * k // parts, items * (k + 1) // parts) for k in range(parts)])

    def take() -> None:
        for part in waiting:
            work(*part)

    pool = _workers(os.getpid(), torch.get_num_threads() - 1)
    jobs = [pool.submit(take) for _ in range(count - 1)]
    take()
    for job in jobs:
        if not job.cancel():
            job.result()
