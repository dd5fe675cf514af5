"""Sparing a worker process its page faults, which take a quarter of the time of a small job."""

import ctypes
import mmap
import platform
import sys

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # as in glibc's malloc.h
MADV_HUGEPAGE = 14  # Not every build of Python has it.
BLOCK_BYTES = 2**25 - 2**20  # just under the largest that glibc can be told to keep on its heap
BLOCKS = 6  # A few minutes of traces are measured within so many.


def keep_freed_memory() -> None:
    """Make glibc keep what is freed, and ask for huge pages for it. Elsewhere, do nothing.

    This changes the whole process, so it is only for our own workers, and never for a user's.
    """
    if sys.platform != "linux" or platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p
    libc.mallopt(M_MMAP_THRESHOLD, 2**25)
    libc.mallopt(M_TRIM_THRESHOLD, 2 * BLOCKS * BLOCK_BYTES)
    # The heap keeps this advice once the blocks are freed. They cost nothing until they are used.
    blocks = [libc.malloc(ctypes.c_size_t(BLOCK_BYTES)) for _ in range(BLOCKS)]
    for block in filter(None, blocks):
        page = ctypes.c_void_p(block - block % mmap.PAGESIZE)
        libc.madvise(page, ctypes.c_size_t(BLOCK_BYTES), MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(block))
