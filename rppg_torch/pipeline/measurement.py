"""The result of measuring one person or region."""

import math
import os
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.options import GUESS_CONFIDENCE, PULSE_BAND_BPM, Band
from rppg_torch._core.results import (
    Bands,
    Breathing,
    BreathingWindows,
    HeartRateVariability,
    Windows,
)
from rppg_torch._core.series import hold_gaps, moving_sum, relative
from rppg_torch.functional import (
    bandpass,
    beat_times,
    jade,
    phase_delay,
    pulse_amplitude,
    split_bands,
    vitals,
)
from rppg_torch.functional.estimator import KEPT_PAUSE_S
from rppg_torch.pipeline import storage


@dataclass(frozen=True, eq=False)
class PulseMap:
    """Where the pulse is. All but `picture` are as in `functional.pulsatility_map`."""

    power: Tensor
    phase: Tensor
    level: Tensor
    pulse: Tensor
    picture: Tensor
    """``(3, h, w)`` uint8, the region's mean frame."""


# The dataclasses among the fields, by their stored names; an inner one comes first.
PARTS = {
    "windows": Windows,
    "map": PulseMap,
    "breathing.windows": BreathingWindows,
    "breathing": Breathing,
    "variability": HeartRateVariability,
}
Answer = Literal["rate", "guess", "none"]


def kind_of_answer(reliable: bool, confidence: float) -> Answer:
    return "rate" if reliable else "guess" if confidence >= GUESS_CONFIDENCE else "none"


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement:
    """A heart rate with its evidence. Tensors are on the CPU, and T counts samples at `fps`."""

    bpm: float
    """The median of the surer half of the windows, with every reliable one."""
    reliable: bool
    """Whether `confidence` is at least 0.9."""
    confidence: float = math.nan
    """The estimated probability, from the whole recording, that `bpm` is within 5 of the truth."""
    source: str
    method: str
    fps: float
    """The video's mean frame rate."""
    window_s: float
    band_bpm: Band = PULSE_BAND_BPM
    """Where the rate was looked for."""
    pulse: Tensor = field(repr=False)
    """``(T,)``, with the sign of a contact PPG; 0 where there was no face."""
    boxes: Tensor = field(repr=False)
    """``(T, 4)``: x1, y1, x2, y2 in the upright frame; NaN where there was no face."""
    trace: Tensor = field(repr=False)
    """``(3, T)``, the skin's mean RGB in 0-1, less the background's changes in light."""
    windows: Windows = field(repr=False)
    advice: tuple[str, ...] = ()
    """If it is not reliable, the causes that could be measured, each with its remedy."""
    warnings: tuple[str, ...] = ()
    """What was lost in reading the video."""
    map: PulseMap | None = field(default=None, repr=False)
    """Present if ``map_cell_px`` was given."""
    _breathing: Breathing | None = field(default=None, repr=False)  # None in formats 1 and 2
    _variability: HeartRateVariability | None = field(default=None, repr=False)
    # A user's own waveform at each frame, as it was given. It is for scoring, and is not stored.
    _unfiltered: np.ndarray | None = field(default=None, repr=False)

    @property
    def answer(self) -> Answer:
        """``"rate"`` if it is reliable, ``"guess"`` from a confidence of two thirds, or ``"none"``.

        With ``"none"`` no pulse was found, and `bpm` should not be shown.
        """
        return kind_of_answer(self.reliable, self.confidence)

    @property
    def _band_hz(self) -> Band:
        return self.band_bpm[0] / 60, self.band_bpm[1] / 60

    @property
    def _present(self) -> Tensor:
        return self.boxes[:, 0].isfinite()

    @property
    def _near_view(self) -> Tensor:
        """Mark the samples that signals are derived from: all but the middle of a long absence."""
        reach = round(KEPT_PAUSE_S / 2 * self.fps)
        return (moving_sum(self._present.float(), reach) > 0) | ~self._present.any()

    def _spread(self, derived: Tensor) -> Tensor:
        """Hold `(..., kept)` values through what `_near_view` leaves out."""
        return derived[..., (self._near_view.cumsum(0) - 1).clamp(min=0)]

    def _held_trace(self) -> Tensor:
        return hold_gaps(self.trace[:, self._near_view], self._present[self._near_view])

    def amplitude(self) -> Tensor:
        """Return the pulse's amplitude, ``(T,)``, in its own units; NaN where there was no face."""
        amplitude = pulse_amplitude(
            self.pulse[self._near_view], fps=self.fps, band_hz=self._band_hz
        )
        return torch.where(self._present, self._spread(amplitude), math.nan)

    def beats(self) -> Tensor:
        """Return each beat's time in seconds; NaN if it was rejected or its window is doubtful."""
        times = beat_times(self.pulse[self._near_view], fps=self.fps, band_hz=self._band_hz)
        skipped = (~self._near_view).cumsum(0)[self._near_view]
        times = times + skipped[(times.nan_to_num() * self.fps).long()] / self.fps
        centers = self.windows.time_s
        nearest = torch.bucketize(times.nan_to_num(), (centers[1:] + centers[:-1]) / 2)
        present = self._present[
            (times.nan_to_num() * self.fps).long().clamp(max=len(self.pulse) - 1)
        ]
        return torch.where(self.windows.reliable[nearest] & present, times, math.nan)

    def variability(self) -> HeartRateVariability:
        """Return the mean interval, SDNN, RMSSD and LF/HF: each with its error, or a reason."""
        return self._variability or vitals.version_2_variability(
            self.pulse, self.fps, self._band_hz, self.beats(), self.reliable
        )

    def breathing(self) -> Breathing:
        """Return the breathing that the chest, the head, the skin and the beats show."""
        return self._breathing or vitals.version_2_breathing(self.trace[1], self.boxes, self.fps)

    def bands(self) -> Bands:
        """Split the green trace into drift, breathing, pulse and noise."""
        return Bands(*map(self._spread, split_bands(self._held_trace()[1], fps=self.fps)))

    def components(self) -> Tensor:
        """Return the independent components of the band-passed `trace`, ``(3, T)``."""
        changes = bandpass(relative(self._held_trace()), fps=self.fps, band_hz=self._band_hz)
        return self._spread(jade(changes).sources)

    def delay_from(self, other: "Measurement", *, window_s: float | None = None) -> Tensor:
        """Return the seconds by which this pulse lags another region's in the same video.

        With `window_s`, there is one delay for each such window, 1 s apart.
        """
        if (self.fps, len(self.pulse)) != (other.fps, len(other.pulse)):
            raise ValueError("a delay needs two regions of one video, as from analyze_each")
        return phase_delay(
            other.pulse, self.pulse, fps=self.fps, band_hz=self._band_hz, window_s=window_s
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned NumPy archive to exactly `path`, atomically."""
        values = {each.name.lstrip("_"): getattr(self, each.name) for each in fields(self)}
        del values["unfiltered"]
        for name in reversed(PARTS):
            if (part := values.pop(name, None)) is not None:
                values |= {f"{name}.{key}": value for key, value in vars(part).items()}
        storage.write(path, values)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Measurement":
        """Read what `save` wrote, in this release or an earlier one."""

        def build(values: dict[str, Any]) -> "Measurement":
            for name, kind in PARTS.items():
                keys = [key for key in values if key.startswith(f"{name}.")]
                if keys:
                    values[name] = kind(**{key.rpartition(".")[2]: values.pop(key) for key in keys})
            for name in ("breathing", "variability"):
                values[f"_{name}"] = values.pop(name, None)
            for name in ("advice", "warnings", "band_bpm"):
                values[name] = tuple(values[name])
            return cls(**values)

        return storage.read(path, build)
