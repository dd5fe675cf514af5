"""Compilation of the CPU kernels.

Their cache is built on Numba's private parts. If those change, each start compiles them again.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from rppg_torch._kernels import notice

# Every fast-math licence but those that assume no NaN: absent boxes are NaN.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


@cache
def _sources_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@cache
def _cache_class() -> type:
    from numba.core.caching import FunctionCache

    class Cache(FunctionCache):
        """Numba's own looks only at a kernel's file, not its helpers', and raises if damaged."""

        def __init__(self, function: Callable[..., Any]) -> None:
            super().__init__(function)
            self._cache_file._source_stamp = (self._cache_file._source_stamp, _sources_digest())

        def load_overload(self, *arguments: Any, **options: Any) -> Any:
            found = None
            try:
                found = super().load_overload(*arguments, **options)
            except Exception:  # unpickling a damaged file can raise anything
                with suppress(Exception):
                    self.flush()
            if found is None:
                notice.compiling()
            return found

        def save_overload(self, *arguments: Any, **options: Any) -> None:
            with suppress(Exception):  # a full disk, or a damaged index that cannot be replaced
                super().save_overload(*arguments, **options)

    return Cache


def _announce_compiling(compiled: Any) -> None:
    """Make a kernel that has no cache say when it is compiled."""
    with suppress(AttributeError):
        compiled._cache.load_overload = lambda *_, **__: notice.compiling()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL, and cache on disk wherever that is possible."""
    compiled = numba.njit(nogil=True, fastmath=FAST_MATH, error_model="numpy")(function)
    try:
        compiled._cache = _cache_class()(function)
    except Exception:  # no folder is writable, or this Numba keeps its cache another way
        _announce_compiling(compiled)
    return compiled


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a kernel's helper, which is compiled into its callers."""
    return numba.njit(inline="always", fastmath=FAST_MATH, error_model="numpy")(function)
