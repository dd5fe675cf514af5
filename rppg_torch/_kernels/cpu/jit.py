"""Compilation of the CPU kernels."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache

from rppg_torch._kernels import notice

# Every fast-math licence but those that assume no NaN: absent boxes are NaN.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


@cache
def _sources_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class _Cache(FunctionCache):
    """Numba's own looks only at a kernel's file, not its helpers', and raises if it is damaged."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = (self._cache_file._source_stamp, _sources_digest())

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = None
        try:
            found = super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
        if found is None:
            notice.compiling()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that cannot be replaced
            super().save_overload(signature, compiled)


class _NoCache(NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        notice.compiling()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL, and cache on disk wherever that is possible."""
    compiled = numba.njit(nogil=True, fastmath=FAST_MATH, error_model="numpy")(function)
    try:
        compiled._cache = _Cache(function)
    except (RuntimeError, OSError):  # neither the package's folder nor the user's is writable
        compiled._cache = _NoCache()
    return compiled


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a kernel's helper, which is compiled into its callers."""
    return numba.njit(inline="always", fastmath=FAST_MATH, error_model="numpy")(function)
