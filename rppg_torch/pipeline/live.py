"""Measuring frames as they arrive."""

import math
import os
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.options import PULSE_BAND_BPM, Band
from rppg_torch._core.series import hold_gaps, relative
from rppg_torch._system.devices import CPU, Device, parse_device
from rppg_torch.errors import RppgError
from rppg_torch.functional import bandpass
from rppg_torch.pipeline.clocking.scans import clock_scan
from rppg_torch.pipeline.frames.scanner import Scanner
from rppg_torch.pipeline.judging.estimation import estimate
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.rois import Roi, Shape
from rppg_torch.pipeline.settings import Settings
from rppg_torch.video.arrays.in_memory import to_chunk
from rppg_torch.video.chunk import Chunk

HISTORY_S = 30.1  # a little over whole seconds, so that the last window ends at the last frame
FIRST_S = 5.0
STALE_S = 0.15  # With no sight of the skin in this last time, it may be somebody else by now.
STALE = "The picture is frozen or black, or the skin has left it: check the camera, and face it."


@dataclass(frozen=True)
class Estimate:
    """The heart rate over the 10 s up to `time_s`. With no face it is NaN.

    Breathing and variability are over the last 30 s, and each is NaN unless it is reliable.
    """

    time_s: float
    bpm: float
    confidence: float
    reliable: bool
    advice: tuple[str, ...] = ()
    breaths_per_min: float = math.nan
    breathing_confidence: float = 0.0
    mean_interval_ms: float = math.nan
    sdnn_ms: float = math.nan
    rmssd_ms: float = math.nan


class Live:
    """Takes frames with their timestamps, and estimates the rate by ``auto`` every second.

    It keeps 30 s of traces, and frames until its next estimate. The arguments are as in `analyze`.

    Example:
        >>> from rppg_torch.synthetic import Face, Video
        >>> video, live = Video(Face(bpm=80), duration_s=6.1), Live()
        >>> found = [live.update(*pair) for pair in zip(video.frames(), video.time_s)]
        >>> [(round(each.time_s), round(each.bpm)) for each in found if each]
        [(5, 80), (6, 80)]
    """

    def __init__(
        self,
        *,
        roi: Roi | None = None,
        device: Device = None,
        face_model: str | os.PathLike[str] | None = None,
        band_bpm: Band = PULSE_BAND_BPM,
    ) -> None:
        self._settings, self._device = (
            Settings(rois=(roi,), face_model=face_model, band_bpm=band_bpm),
            parse_device(device),
        )
        if isinstance(shape := self._settings.rois[0], Shape) and shape.per_frame:
            raise ValueError(f"a live roi must serve every frame, got one of {shape.values.shape}")
        if shape == "skin":
            raise ValueError('roi="skin" reads a video twice, so it cannot be live; give a box')
        self._scanner = Scanner("the live video", self._settings)
        self._last_s, self._due_s = -math.inf, math.nan
        self._latest: Measurement | None = None
        self._waiting, self._layout = list[Chunk](), tuple[object, ...]()

    def update(self, frame: np.ndarray | Tensor, time_s: float) -> Estimate | None:
        """Take an ``(H, W, 3)`` RGB array or a ``(3, H, W)`` tensor, and its time on any clock.

        Returns:
            A new estimate once a second from the fifth on; otherwise None.
        """
        if not isinstance(frame, np.ndarray | Tensor):
            raise TypeError(f"expected a frame as an array or a tensor, got {type(frame).__name__}")
        kept = frame.detach().clone() if isinstance(frame, Tensor) else frame.copy()
        return self._add(to_chunk([float(time_s)], kept[None]))

    def _scan(self) -> None:
        if self._waiting:
            waiting, self._waiting = self._waiting, []
            self._scanner.add(Chunk.join(waiting))

    def _add(self, frame: Chunk) -> Estimate | None:
        now_s = float(frame.time_s[0])
        if not (math.isfinite(now_s) and now_s >= self._last_s):
            raise ValueError(f"time_s must not run backwards, got {now_s} after {self._last_s}")
        if frame.layout != self._layout:  # at once, so that a roi that does not fit is refused
            self._scan()
            self._scanner.add(frame)
        else:
            self._waiting.append(frame)
        self._layout = frame.layout
        self._last_s = now_s
        if math.isnan(self._due_s):
            self._due_s = now_s + FIRST_S - 1e-6
        if now_s >= self._due_s or len(self._waiting) >= frame.capacity:
            self._scan()
        if now_s < self._due_s:
            return None
        self._due_s += math.floor(now_s - self._due_s) + 1
        self._scanner.forget_before(now_s - HISTORY_S)
        try:
            regions = clock_scan(self._scanner.scan(), self._settings)
            self._latest = estimate(regions, self._settings, self._device)[0][0]
        except RppgError as error:
            self._latest = None
            return Estimate(now_s, math.nan, 0.0, False, (str(error),))
        last = self._latest.windows
        if not self._latest._present[-math.ceil(STALE_S * self._latest.fps) :].any():
            self._latest = None
            return Estimate(now_s, math.nan, 0.0, False, (STALE,))
        reliable = bool(last.reliable[-1])
        breathing, variability = self._latest.breathing(), self._latest.variability()
        return Estimate(
            time_s=now_s,
            bpm=float(last.bpm[-1]),
            confidence=float(last.confidence[-1]),
            reliable=reliable,
            advice=() if reliable else self._latest.advice,
            breaths_per_min=breathing.per_min,
            breathing_confidence=breathing.confidence,
            mean_interval_ms=variability.mean_interval_ms,
            sdnn_ms=variability.sdnn_ms,
            rmssd_ms=variability.rmssd_ms,
        )

    def _waveform(self) -> tuple[np.ndarray, float]:
        """Return the last estimate's own pulse, and its samples a second."""
        if self._latest is None:
            return np.empty(0), 1.0
        return self._latest.pulse.numpy(), self._latest.fps

    def pulse(self) -> Tensor:
        """Return the green pulse up to the last estimate, at the frames' mean rate, for a display.

        It is filtered causally, so what has been drawn keeps its shape. Needs ``torchaudio``.
        """
        if self._latest is None:
            return torch.empty(0, device=CPU)
        green = self._latest.trace[1]
        return -bandpass(
            relative(hold_gaps(green, green.isfinite())), fps=self._latest.fps, causal=True
        )
