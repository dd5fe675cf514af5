"""What the tensor functions return. A released tuple cannot grow, so new ones are dataclasses."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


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
class Windows:
    """One value per window. A doubtful window keeps its best guess; one with no face is NaN."""

    time_s: Tensor
    """The windows' centres, from the first frame."""
    bpm: Tensor
    confidence: Tensor
    """The estimated probability that `bpm` is within 5 of the truth."""
    reliable: Tensor


@dataclass(frozen=True)
class Breathing:
    """The breathing rate. If it is not `reliable` it is NaN, and `reason` says why."""

    reliable: bool
    reason: str = ""
    per_min: float = math.nan


@dataclass(frozen=True, eq=False)
class HeartRateVariability:
    """As in `functional.variability`. If it is not `reliable` all is NaN, and `reason` says why.

    `lf_hf` is also NaN for less than two minutes of beats.
    """

    reliable: bool
    reason: str
    intervals_ms: Tensor
    mean_interval_ms: float = math.nan
    sdnn_ms: float = math.nan
    rmssd_ms: float = math.nan
    lf_hf: float = math.nan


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


for _result in (Windows, Rate):  # so that `vmap`, `compile` and `tree_map` can take them apart
    torch.export.register_dataclass(_result, serialized_type_name=f"rppg_torch.{_result.__name__}")
