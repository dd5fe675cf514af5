"""Putting traces that the user already has on the clock, from arrays or from a table."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rppg_torch.errors import TooShortError
from rppg_torch.functional.estimator import TimedClock, color_traces, waveform_traces
from rppg_torch.functional.methods import METHODS
from rppg_torch.pipeline.clocking.result import Clocked
from rppg_torch.pipeline.custom import name_of
from rppg_torch.pipeline.limits import band_warnings, check_clock, is_long_enough, too_short
from rppg_torch.pipeline.settings import Settings
from rppg_torch.sensors.tables.sensor_table import Request
from rppg_torch.sensors.traces import read_traces
from rppg_torch.video.reader import MAX_DURATION_S, Span

RGB_METHODS = [
    name
    for name, method in METHODS.items()
    if name == "auto" or (method.grid == (1, 1) and method.color == "rgb")
]
NEGATIVE_SHARE = 0.1  # of the brightest mean; a black channel's noise does not go further below 0


class Columns(NamedTuple):
    """Which columns of a table to read, by name or by number. None leaves it to the table."""

    signal: str | None = None
    time: str | None = None


def as_numbers(name: str, values: ArrayLike | Tensor) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu().double().numpy()
    try:
        return np.ma.filled(np.ma.array(values, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of numbers, got {values!r:.80}") from None


def _clock(
    name: str, count: int, time_s: ArrayLike | Tensor | None, settings: Settings
) -> TimedClock:
    if settings.fps is not None:
        times = np.arange(count) / settings.fps
    elif time_s is None:
        raise ValueError(f"{name} has no clock; give its fps, or the time of each sample")
    else:
        times = as_numbers("time_s", time_s)
    if times.shape != (count,):
        raise ValueError(f"expected time_s of shape {(count,)}, got {times.shape}")
    if len(wrong := np.flatnonzero(~np.isfinite(times) | (np.diff(times, prepend=-np.inf) < 0))):
        raise ValueError(f"time_s must be numbers that never fall; sample {wrong[0]} is not")
    clock = TimedClock(times if count else [0.0], window_s=settings.window_s, hop_s=settings.hop_s)
    if clock.duration_s > MAX_DURATION_S:
        raise ValueError(
            f"{name} spans {clock.duration_s / 3600:.1f} hours; the limit is "
            f"{MAX_DURATION_S // 3600}. Check that its times are in seconds"
        )
    return clock


def _check_colors(name: str, rgb: np.ndarray) -> None:
    means = rgb.mean(1)
    if rgb.any() and (
        means.min() < -NEGATIVE_SHARE * means.max() or means.max() < rgb.std(1).min()
    ):
        raise ValueError(
            f"{name} has had its mean removed, so its colours cannot be compared; give the raw "
            "RGB means, or one channel as a waveform"
        )


def clock_traces(
    name: str, traces: ArrayLike | Tensor, time_s: ArrayLike | Tensor | None, settings: Settings
) -> Clocked:
    values = as_numbers("traces", traces)
    if values.shape[:-1] not in ((), (3,)) or not values.ndim:
        raise ValueError(f"expected traces of shape (3, T) or (T,), got {values.shape}")
    allowed, kind = (RGB_METHODS, "RGB means") if values.ndim == 2 else (["auto"], "a waveform")
    if wrong := [name_of(method) for method in settings.methods if method not in allowed]:
        raise ValueError(f"the method for {kind} must be {' or '.join(allowed)}; got {wrong[0]!r}")
    clock = _clock(name, values.shape[-1], time_s, settings)
    check_clock(name, clock, settings.band_bpm)
    warnings = band_warnings(name, clock, settings.band_bpm)
    known = np.isfinite(np.atleast_2d(values)).all(0)
    if values.ndim == 2 and values.any() and (is_black := ~values.any(0)).any():
        known &= ~is_black  # as programs write where they found no face
        warnings.append(f"{name}: {is_black.sum()} of {len(known)} samples are 0, 0, 0, so lost")
    if not is_long_enough(known_s := known.sum() / clock.video_fps):
        raise TooShortError(too_short(f"{name} has only", known_s, "of numbers"))

    # The level and the scale go in float64: float32 could not hold a small pulse on a large one.
    seen = torch.from_numpy(known)[None]
    if values.ndim == 2:
        _check_colors(name, values[:, known])
        unit = np.abs(values[:, known]).max() or 1
        rgb = torch.from_numpy(values / unit).float()[None]
        found = color_traces(clock, rgb, seen)
    else:
        level = np.median(values[known])
        found = waveform_traces(clock, torch.from_numpy(values - level).float()[None], seen)
    return Clocked(
        source=name,
        kind="colors" if values.ndim == 2 else "waveform",
        clock=clock,
        traces=found,
        footage=None,
        warnings=tuple(warnings),
    )


def clock_table(path: Path, settings: Settings, columns: Columns) -> tuple[Clocked, str]:
    """Return a table's traces, and which columns and clock were taken."""
    request = Request(columns.signal, columns.time, settings.fps, settings.band_bpm)
    values, time_s, reading, warnings = read_traces(path, request)
    if time_s is not None:
        kept = Span(settings.start_s, settings.stop_s).among(time_s - time_s[:1])
        values, time_s = values[..., kept], time_s[kept]
    found = clock_traces(str(path), values, time_s, replace(settings, fps=None))
    return replace(found, warnings=(*found.warnings, *warnings)), reading
