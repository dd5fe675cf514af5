"""Compilation of the CUDA kernels."""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl


def kernel(function: Callable[..., None]) -> Any:
    """Compile once for videos of all sizes.

    Triton would compile again for each argument that is 1, or a multiple of 16, or neither. Only
    the step between columns is left to that, since a step of 1 lets it read several at once.
    """
    varying = [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.annotation is not tl.constexpr and not name.endswith("col_stride")
    ]
    return triton.jit(function, do_not_specialize=varying)
