"""Checks of arguments, each with one clear error."""

from collections.abc import Collection

from torch import Tensor

from rppg_torch._core.options import Band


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
