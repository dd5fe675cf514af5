"""Checks of arguments, each with one clear error."""

import math
from collections.abc import Collection, Sequence

from torch import Tensor

from rppg_torch._core.options import BAND_LIMITS_BPM, MIN_WINDOW_S, PULSE_BAND_BPM, Band

MIN_BAND_BPM = 10  # a rate is right within 5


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


def check_windows(window_s: float | None, hop_s: float) -> None:
    if window_s is not None and not MIN_WINDOW_S <= window_s < math.inf:
        raise ValueError(f"window_s must be at least {MIN_WINDOW_S:g}, got {window_s}")
    if not 0 < hop_s < math.inf:
        raise ValueError(f"hop_s must be positive, got {hop_s}")


def parse_band(band_bpm: Band | None) -> Band:
    least, most = BAND_LIMITS_BPM
    try:
        low, high = (float(edge) for edge in (PULSE_BAND_BPM if band_bpm is None else band_bpm))
    except (TypeError, ValueError):
        low = high = math.nan
    if not (least <= low and low + MIN_BAND_BPM <= high <= most):
        raise ValueError(
            f"band_bpm must be (low, high) in beats a minute, within {least:g} to {most:g} and at "
            f"least {MIN_BAND_BPM} apart; got {band_bpm}"
        )
    return low, high


def check_paired(
    name: str, value: Tensor, item_ndim: int, signal: Tensor, *, by_first: bool = False
) -> None:
    """Refuse a `value` for each item that broadcasting would pair with the wrong items.

    Broadcasting aligns the last dimensions, so ``(B,)`` meets a batch ``(B, R)`` at its regions.
    That is refused where it fails or crosses every item with every other, and with `by_first` also
    where R happens to equal B.
    """
    if not (isinstance(value, Tensor) and isinstance(signal, Tensor)):
        return  # `check_shape` says so
    own, batch = value.shape[: value.ndim - item_ndim], signal.shape[:-1]
    pairs = list(zip(own[::-1], batch[::-1]))
    fails = any(a != b and 1 not in (a, b) for a, b in pairs)
    meant_first = len(own) < len(batch) and own == batch[: len(own)] and math.prod(own) > 1
    if fails or (meant_first and (by_first or any(a > b for a, b in pairs))):
        leading = (*own, *[1] * (len(batch) - len(own))) if meant_first else batch
        expected = (*leading, *value.shape[len(own) :])
        raise ValueError(
            f"expected {name} of shape {expected} for signals of shape {tuple(signal.shape)}, got "
            f"{tuple(value.shape)}; dimensions are paired from the last"
        )


def expands_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    fits = all(a in (1, b) for a, b in zip(shape[::-1], target[::-1]))
    return fits and len(shape) <= len(target)
