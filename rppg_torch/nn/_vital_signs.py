"""Modules for breathing and variability."""

from typing import Literal

from torch import Tensor

from rppg_torch import functional as F
from rppg_torch._core.options import PULSE_BAND_BPM, Band, Fps, Lengths
from rppg_torch._core.results import BreathingRate, JudgedVariability
from rppg_torch.nn._base import Operation


class TrackBreathing(Operation):
    """See `rppg_torch.functional.track_breathing`."""

    def __init__(self, *, fps: Fps) -> None:
        super().__init__(fps=fps)

    def forward(
        self, signal: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> BreathingRate:
        return F.track_breathing(signal, lengths=lengths, **self._options(fps))


class MeasureBreathing(Operation):
    """See `rppg_torch.functional.measure_breathing`."""

    def __init__(self, *, fps: Fps, region: Literal["face", "chest"] = "face") -> None:
        super().__init__(fps=fps, region=region)

    def forward(
        self,
        video: Tensor,
        boxes: Tensor | None = None,
        lengths: Lengths | None = None,
        *,
        fps: Fps | None = None,
    ) -> BreathingRate:
        return F.measure_breathing(video, boxes=boxes, lengths=lengths, **self._options(fps))


class TrackVariability(Operation):
    """See `rppg_torch.functional.track_variability`."""

    def __init__(self, *, fps: Fps, band_bpm: Band = PULSE_BAND_BPM) -> None:
        super().__init__(fps=fps, band_bpm=band_bpm)

    def forward(
        self, signal: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> JudgedVariability:
        return F.track_variability(signal, lengths=lengths, **self._options(fps))
