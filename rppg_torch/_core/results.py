"""What the tensor functions return. A released tuple cannot grow, so new ones are dataclasses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

WAVES = ("pulse", "waveform")  # the fields with a value for each sample


class Pooled(NamedTuple):
    traces: Tensor
    """``(..., R, rows, cols, 3, T)``, each cell's mean colour; 0 where nothing was averaged."""
    coverage: Tensor
    """``(..., R, rows, cols, T)``, the share of each cell that was averaged."""


class Bands(NamedTuple):
    """Four signals, each ``(..., T)``, that add up to the input."""

    drift: Tensor
    breathing: Tensor
    pulse: Tensor
    noise: Tensor


class Separation(NamedTuple):
    sources: Tensor
    """``(..., C, T)``: ``unmixing`` times the traces less their mean."""
    unmixing: Tensor
    """``(..., C, C)``."""


class Variability(NamedTuple):
    """Each is ``(...)`` but the first, and NaN where there are too few intervals."""

    intervals_ms: Tensor
    """``(..., beats - 1)``; NaN where either beat was rejected."""
    mean_interval_ms: Tensor
    sdnn_ms: Tensor
    """The intervals' standard deviation."""
    rmssd_ms: Tensor
    """The root mean square of the differences between successive intervals."""
    lf_hf: Tensor
    """The intervals' power in 0.04-0.15 Hz over that in 0.15-0.4 Hz. It needs about 2 minutes."""


class PulsatilityMap(NamedTuple):
    bpm: Tensor
    """``(...)``, the rate of ``pulse``."""
    pulse: Tensor
    """``(..., T)``, the mean of the best cells, with the sign of a contact PPG."""
    power: Tensor
    """``(..., rows, cols)``, the squared amplitude of the pulse in each cell."""
    phase: Tensor
    """``(..., rows, cols)``, the radians by which each cell lags ``pulse``."""
    level: Tensor
    """``(..., rows, cols)``, integers from 0 (no pulse) to 4."""


@dataclass(frozen=True, eq=False)
class LockIn:
    """How a signal follows a pulse. Each is ``(...)``, or ``(..., windows)``.

    The errors are standard errors, from the noise at the rates next to the pulse's. A pulse whose
    own size or delay varies quickly widens them too.
    """

    amplitude: Tensor
    """The peak of the sine at the pulse's fundamental, in the signal's units. What noise would add
    is taken off, so it is often 0 where there is no pulse."""
    amplitude_error: Tensor
    delay_s: Tensor
    """Positive if the signal lags. It wraps round at half a beat, which is also the delay of a
    signal that is upside down."""
    delay_error_s: Tensor
    coherence: Tensor
    """From 0 to 1: the share of the signal's power near the pulse's rate that keeps in step with
    it. Near is within 0.25 Hz for a heart, and less in over a minute."""


@dataclass(frozen=True, eq=False)
class Perfusion:
    """The pulse's amplitude in the skin, with one value per window. It is NaN with no pulse."""

    time_s: Tensor
    """The windows' centres, from the first frame."""
    amplitude: Tensor
    """The peak of the pulse's fundamental in green, as a share of the skin's own level."""
    amplitude_error: Tensor
    """Its standard error."""


@dataclass(frozen=True, eq=False)
class Windows:
    """One value per window. A doubtful window keeps its best guess; one with no face is NaN."""

    time_s: Tensor
    """The windows' centres, from the first frame."""
    bpm: Tensor
    confidence: Tensor
    """The estimated probability that `bpm` is within 5 of the truth."""
    reliable: Tensor


@dataclass(frozen=True, eq=False)
class BreathingWindows:
    """One value per 30 s window, 1 s apart. One that lacks a quarter of its frames is NaN."""

    time_s: Tensor
    """The windows' centres, from the first frame."""
    per_min: Tensor
    confidence: Tensor
    reliable: Tensor


@dataclass(frozen=True, eq=False)
class BreathingRate:
    """A breathing rate with its evidence, for each item of a batch."""

    waveform: Tensor
    """``(..., T)``, rising as air is drawn in; 0 where the region was absent."""
    per_min: Tensor
    """``(...)``, the median of the surer half of the windows. It is always the best guess."""
    confidence: Tensor
    """``(...)``, from 0 to 1: how sure it is that `per_min` is within 2 of the truth."""
    reliable: Tensor
    """``(...)``, whether `confidence` is at least 0.9."""
    windows: BreathingWindows
    """Each field is ``(..., windows)``."""


@dataclass(frozen=True)
class Breathing:
    """The breathing rate. If it is not `reliable`, `per_min` is NaN and `reason` says why.

    The rest is as in `BreathingRate`. `windows` and `waveform` are None under 30 s, and for a
    measurement that was stored in format 1 or 2.
    """

    reliable: bool
    reason: str = ""
    per_min: float = math.nan
    confidence: float = math.nan
    windows: BreathingWindows | None = field(default=None, repr=False, compare=False)
    waveform: Tensor | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True, eq=False)
class JudgedVariability:
    """The figures of `Variability`, each ``(...)``, with an error and a judgement of its own.

    A figure is always the best guess. Its error is the size of a usual one, not a bound.
    """

    mean_interval_ms: Tensor
    mean_interval_error_ms: Tensor
    mean_interval_reliable: Tensor
    sdnn_ms: Tensor
    sdnn_error_ms: Tensor
    sdnn_reliable: Tensor
    rmssd_ms: Tensor
    rmssd_error_ms: Tensor
    rmssd_reliable: Tensor
    lf_hf: Tensor
    lf_hf_reliable: Tensor
    """It needs a reliable RMSSD and two minutes."""
    reliable: Tensor
    """Whether the mean interval, SDNN and RMSSD all are."""


@dataclass(frozen=True, eq=False)
class HeartRateVariability:
    """The figures of `JudgedVariability`. One that cannot be trusted is NaN, like its error."""

    reliable: bool
    """Whether everything can be trusted. `lf_hf` is still NaN under two minutes."""
    reason: str
    """Why it is not `reliable`."""
    intervals_ms: Tensor
    """Between single beats, with NaN beside a rejected one. Empty unless it is `reliable`."""
    mean_interval_ms: float = math.nan
    sdnn_ms: float = math.nan
    rmssd_ms: float = math.nan
    lf_hf: float = math.nan
    mean_interval_error_ms: float = math.nan
    sdnn_error_ms: float = math.nan
    rmssd_error_ms: float = math.nan
    reasons: dict[str, str] = field(default_factory=dict)
    """Why each figure that is NaN is so, by its name."""


@dataclass(frozen=True, eq=False)
class Rate:
    """A heart rate with its evidence, for each item of a batch."""

    pulse: Tensor
    """``(..., T)``, with the sign of a contact PPG; 0 where the region was absent."""
    bpm: Tensor
    """``(...)``, the median of the surer half of the windows, with every reliable one."""
    confidence: Tensor
    """``(...)``, the probability, from all windows, that `bpm` is within 5 of the truth."""
    reliable: Tensor
    """``(...)``, whether `confidence` is at least 0.9."""
    windows: Windows
    """Each field is ``(..., windows)``."""


# So that `vmap`, `compile` and `tree_map` can take them apart.
for _result in (LockIn, Windows, Rate, BreathingWindows, BreathingRate, JudgedVariability):
    torch.export.register_dataclass(_result, serialized_type_name=f"rppg_torch.{_result.__name__}")


def map_result(change: Callable[..., Tensor], *results: Any, name: str = "") -> Any:
    """Rebuild a tensor, dict, named tuple or dataclass from `change(field's name, *its values)`."""
    first = results[0]
    if isinstance(first, Tensor):
        return change(name, *results)
    if isinstance(first, dict):
        return {key: map_result(change, *(r[key] for r in results), name=key) for key in first}
    names = type(first)._fields if issubclass(type(first), tuple) else vars(first)
    fields = (map_result(change, *(getattr(r, each) for r in results), name=each) for each in names)
    return type(first)(*fields)
