"""What every public function does first and last: check its input, and keep its precision."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from rppg_torch._core.checks import check_shape

P = ParamSpec("P")
R = TypeVar("R")

HALF = (torch.float16, torch.bfloat16)


def _widen(value: Any) -> Any:
    if isinstance(value, Tensor) and (value.dtype in HALF or not _is_inexact(value)):
        return value.float()
    return value


def _is_inexact(value: Tensor) -> bool:
    return value.is_floating_point() or value.is_complex()


def _narrow(value: Any, dtype: torch.dtype) -> Any:
    if isinstance(value, tuple):
        return type(value)(*(_narrow(part, dtype) for part in value))
    return value.to(dtype) if value.is_floating_point() else value


def operation(*dims: str | int, widen: bool = True) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Check the first argument's shape and the options' signs, and compute in float32 or better.

    Autocast is off inside, since the pulse is a thousandth of a pixel's value. Results return to
    the input's half precision at the end. Functions of video widen it themselves, by chunk.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        name = next(iter(inspect.signature(function).parameters))

        @functools.wraps(function)
        def checked(*args: Any, **options: Any) -> Any:
            if not args:
                args = (options.pop(name, None),)
            first = args[0]
            check_shape(name, first, *dims)
            for option in ("fps", "window_s", "hop_s"):
                value = options.get(option)
                if value is not None and not 0 < value < math.inf:
                    raise ValueError(f"{option} must be positive, got {value}")
            if widen:
                args = tuple(_widen(value) for value in args)
            if first.device.type == "meta":
                result = function(*args, **options)
            else:
                with torch.autocast(first.device.type, enabled=False):
                    result = function(*args, **options)
            return _narrow(result, first.dtype) if first.dtype in HALF else result

        return checked

    return decorate
