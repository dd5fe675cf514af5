"""The result of measuring one person or region."""

import math
import os
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.checks import check_windows
from rppg_torch._core.options import GUESS_CONFIDENCE, PULSE_BAND_BPM, Band
from rppg_torch._core.precision import TINY
from rppg_torch._core.results import (
    Bands,
    Breathing,
    BreathingWindows,
    HeartRateVariability,
    LockIn,
    Perfusion,
    Windows,
    map_result,
)
from rppg_torch._core.series import hold_gaps, moving_sum, relative, window_sizes
from rppg_torch.functional import (
    bandpass,
    beat_times,
    jade,
    lock_in,
    phase_delay,
    pulse_amplitude,
    split_bands,
    vitals,
)
from rppg_torch.functional.estimator import KEPT_PAUSE_S
from rppg_torch.functional.perfusion import darkening
from rppg_torch.pipeline import storage
from rppg_torch.pipeline.pulse_map import PulseMap


@dataclass(frozen=True)
class Origin:
    """How a video was read, so that its frames can be found again."""

    start_s: float = 0.0
    rotate: int = 0
    fps: float | None = None


# The dataclasses among the fields, by their stored names; an inner one comes first.
PARTS = {
    "windows": Windows,
    "map": PulseMap,
    "breathing.windows": BreathingWindows,
    "breathing": Breathing,
    "variability": HeartRateVariability,
    "origin": Origin,
}
LEAST_KNOWN_SHARE = 0.5  # A window has an amplitude if the pulse was found for this much of it.
Answer = Literal["rate", "guess", "none"]


def _stored_fields(part: Any) -> dict[str, Any]:
    """A private field is stored without its underscore."""
    return {each.name.lstrip("_"): getattr(part, each.name) for each in fields(part)}


def _built(kind: Any, stored: dict[str, Any]) -> Any:
    names = {each.name.lstrip("_"): each.name for each in fields(kind)}
    return kind(**{names[key]: value for key, value in stored.items()})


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
    other_faces: int = 0
    """How many more people were in view for 4 s, if this is a face. `analyze_each` measures all."""
    _breathing: Breathing | None = field(default=None, repr=False)  # None in formats 1 and 2
    _variability: HeartRateVariability | None = field(default=None, repr=False)
    # The fundamental of `auto`'s pulse. It is None in formats 1 to 3, where `pulse` stands in.
    _reference: Tensor | None = field(default=None, repr=False)
    _has_level: bool = field(default=True, repr=False)  # False if `trace` is drawn from a waveform
    _origin: Origin | None = field(default=None, repr=False)  # None for traces, and formats 1 to 3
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
        """Return the envelope of `pulse`, ``(T,)``; NaN where there was no face.

        It is in the method's own units, and noise adds to it. `perfusion` has neither fault.
        """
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

    def _check_same_video(self, other: "Measurement") -> None:
        if (self.fps, len(self.pulse)) != (other.fps, len(other.pulse)):
            raise ValueError("this needs two regions of one video, as from analyze_each")

    @property
    def _phase_reference(self) -> Tensor:
        """The pulse at a size of about 1, to lock in to."""
        if self._reference is None:
            return self.pulse / (2**0.5 * self.pulse.std() + TINY)
        return self._reference

    @property
    def _blood(self) -> Tensor:
        return darkening(self.trace[1].nan_to_num(), self.trace[1].isfinite()).cumsum(0)

    def _locked_to(
        self, other: "Measurement", window_s: float | None, hop_s: float
    ) -> tuple[Tensor, LockIn]:
        """Return the windows' centres, and how this skin follows the other's pulse in each."""
        check_windows(window_s, hop_s)
        reference, kept = other._phase_reference * self._present, other._near_view.nonzero()[:, 0]
        window_s = window_s or len(kept) / self.fps
        both = torch.stack([self._blood, other._blood])[:, kept]
        found = lock_in(
            both,
            reference[kept],
            fps=self.fps,
            band_hz=other._band_hz,
            window_s=window_s,
            hop_s=hop_s,
        )
        own, others = (map_result(lambda _, x, row=row: x[row], found) for row in (0, 1))

        # The delay is counted from the other's own green, which its reference need not match.
        length, hop = window_sizes(len(kept), self.fps, window_s, hop_s)
        period_s = 60 / other.bpm
        delay_s = (own.delay_s - others.delay_s + period_s / 2) % period_s - period_s / 2
        delay_error_s = own.delay_error_s.hypot(others.delay_error_s)
        own = replace(own, delay_s=delay_s, delay_error_s=delay_error_s)

        is_known = (reference[kept] != 0).float().unfold(0, length, hop).mean(-1)
        is_known = (
            is_known >= LEAST_KNOWN_SHARE if len(is_known) > 1 else is_known > 0
        ) & other.reliable

        def known(name: str, values: Tensor) -> Tensor:
            has_unit = self._has_level or not name.startswith("amplitude")
            return values.where(is_known & has_unit, math.nan)

        first = hop * torch.arange(len(is_known), device="cpu")
        return (kept[first + length // 2] + length % 2 / 2) / self.fps, map_result(known, own)

    def perfusion(self, *, window_s: float | None = 10.0, hop_s: float = 1.0) -> Perfusion:
        """Return the pulse's amplitude over time, as a share of the skin's own level in green.

        It is the same for every method, and noise adds nothing to it. It is NaN where no pulse was
        found, and for a waveform, which has no level. With no `window_s` the whole is one window.
        """
        time_s, found = self._locked_to(self, window_s, hop_s)
        # The reference comes from this skin, and so follows the half of its noise that shifts the
        # phase. The fit sees only the other half.
        return Perfusion(time_s, found.amplitude, 2**0.5 * found.amplitude_error)

    def relative_to(
        self, other: "Measurement", *, window_s: float | None = None, hop_s: float = 1.0
    ) -> LockIn:
        """Measure how this region's skin follows the pulse of another in the same video.

        The amplitude is as in `perfusion`, and the delay is positive if this region lags. Only the
        other needs a reliable pulse, or all is NaN. With `window_s`, there is a value for each
        window of the other's `perfusion`. A rolling shutter reads lower rows later, by up to a
        frame's time, and that is part of the delay.
        """
        self._check_same_video(other)
        _, found = self._locked_to(other, window_s, hop_s)
        return found if window_s else map_result(lambda _, values: values[0], found)

    def delay_from(self, other: "Measurement", *, window_s: float | None = None) -> Tensor:
        """Return the seconds by which this pulse lags another region's in the same video.

        With `window_s`, there is one delay for each such window, 1 s apart. This compares the two
        methods' own waveforms. `relative_to` is the same for every method, and gives an error.
        """
        self._check_same_video(other)
        return phase_delay(
            other.pulse, self.pulse, fps=self.fps, band_hz=self._band_hz, window_s=window_s
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned NumPy archive to exactly `path`, atomically."""
        values = _stored_fields(self)
        del values["unfiltered"]
        for name in reversed(PARTS):
            if (part := values.pop(name, None)) is not None:
                values |= {f"{name}.{key}": x for key, x in _stored_fields(part).items()}
        storage.write(path, values)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Measurement":
        """Read what `save` wrote, in this release or an earlier one."""

        def build(values: dict[str, Any]) -> "Measurement":
            for name, kind in PARTS.items():
                keys = [key for key in values if key.startswith(f"{name}.")]
                if keys:
                    own = {key.rpartition(".")[2]: values.pop(key) for key in keys}
                    values[name] = _built(kind, own)
            for name in ("advice", "warnings", "band_bpm"):
                values[name] = tuple(values[name])
            return _built(cls, values)

        return storage.read(path, build)
