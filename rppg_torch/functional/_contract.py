"""What every public function does first and last: check its input, and keep its precision."""

import functools
import inspect
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")
Band = tuple[float, float]
Frequencies = Tensor | Sequence[float]

HALF = (torch.float16, torch.bfloat16)
PULSE_BAND_HZ = (0.65, 4.0)  # 39 to 240 bpm (Bousefsaf 2016)
TINY = 1e-18  # guards divisions; its square is still a normal float32


def check_shape(name: str, value: Tensor, *dims: str | int) -> None:
    """Require trailing dimensions `dims`, of which the integers are fixed sizes."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    fits = value.ndim >= len(dims)
    for size, dim in zip(value.shape[value.ndim - len(dims) :], dims):
        fits = fits and (size == dim if isinstance(dim, int) else size > 0)
    if not fits:
        expected = ", ".join(str(dim) for dim in dims)
        raise ValueError(f"expected {name} of shape (..., {expected}), got {tuple(value.shape)}")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(str, choices))}; got {value!r}")


def usable_band(band_hz: Band, fps: float) -> Band:
    """Return the part of a band that lies below half the sampling rate."""
    if not 0 <= band_hz[0] < min(band_hz[1], fps / 2):
        raise ValueError(f"band_hz must rise, and start below fps / 2 = {fps / 2}; got {band_hz}")
    return band_hz[0], min(band_hz[1], fps / 2)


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


def like(values: Any, other: Tensor) -> Tensor:
    """Return `values` on `other`'s device, in its real dtype."""
    dtype = other.real.dtype if other.is_complex() else other.dtype
    if isinstance(values, Tensor):
        return values.to(other.device, dtype)
    return torch.tensor(values, dtype=dtype).to(other.device)


def precise(value: Tensor) -> Tensor:
    """Return `value` in the widest float that its device has."""
    return value.float() if value.device.type == "mps" else value.double()
