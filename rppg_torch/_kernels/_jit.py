"""Compilation of the CPU kernels."""

from collections.abc import Callable
from typing import Any

import numba

# Every fast-math licence but those that assume no NaN: absent boxes are NaN.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL, and cache on disk wherever that is possible."""
    options = {"nogil": True, "fastmath": FAST_MATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return numba.njit(**options)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a kernel's helper, which is compiled into its callers."""
    return numba.njit(inline="always", fastmath=FAST_MATH, error_model="numpy")(function)
