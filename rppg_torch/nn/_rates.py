"""Modules for spectra, rates, beats and maps."""

from torch import Tensor

from rppg_torch import functional as F
from rppg_torch._core import results
from rppg_torch._core.options import (
    BREATHING_BAND_HZ,
    MAP_BAND_HZ,
    PULSE_BAND_BPM,
    PULSE_BAND_HZ,
    STEP_BPM,
    Band,
    Fps,
    Frequencies,
    Lengths,
    Taper,
)
from rppg_torch.nn._base import Operation


class STFT(Operation):
    """See `rppg_torch.functional.stft`."""

    def __init__(
        self,
        *,
        fps: Fps,
        window_s: float,
        hop_s: float,
        freqs_hz: Frequencies,
        taper: Taper = "hann",
    ) -> None:
        super().__init__(fps=fps, window_s=window_s, hop_s=hop_s, freqs_hz=freqs_hz, taper=taper)

    def forward(
        self, signal: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.stft(signal, lengths=lengths, **self._options(fps))


class Spectrogram(Operation):
    """See `rppg_torch.functional.spectrogram`."""

    def __init__(
        self,
        *,
        fps: Fps,
        window_s: float,
        hop_s: float,
        freqs_hz: Frequencies,
        taper: Taper = "hann",
    ) -> None:
        super().__init__(fps=fps, window_s=window_s, hop_s=hop_s, freqs_hz=freqs_hz, taper=taper)

    def forward(
        self, signal: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.spectrogram(signal, lengths=lengths, **self._options(fps))


class HeartRate(Operation):
    """See `rppg_torch.functional.heart_rate`."""

    def __init__(self, *, fps: Fps, band_hz: Band = PULSE_BAND_HZ, softness: float = 0.0) -> None:
        super().__init__(fps=fps, band_hz=band_hz, softness=softness)

    def forward(
        self, signal: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.heart_rate(signal, lengths=lengths, **self._options(fps))


class RespirationRate(Operation):
    """See `rppg_torch.functional.respiration_rate`."""

    def __init__(
        self, *, fps: Fps, band_hz: Band = BREATHING_BAND_HZ, softness: float = 0.0
    ) -> None:
        super().__init__(fps=fps, band_hz=band_hz, softness=softness)

    def forward(
        self, signal: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.respiration_rate(signal, lengths=lengths, **self._options(fps))


class SNR(Operation):
    """See `rppg_torch.functional.snr`."""

    def __init__(self, *, fps: Fps) -> None:
        super().__init__(fps=fps)

    def forward(
        self,
        signal: Tensor,
        bpm: Tensor | None = None,
        lengths: Lengths | None = None,
        *,
        fps: Fps | None = None,
    ) -> Tensor:
        return F.snr(signal, bpm=bpm, lengths=lengths, **self._options(fps))


class TrackRidge(Operation):
    """See `rppg_torch.functional.track_ridge`."""

    def __init__(
        self,
        *,
        freqs_hz: Frequencies,
        hop_s: float,
        step_bpm: float = STEP_BPM,
        floor: float = 0.01,
    ) -> None:
        super().__init__(freqs_hz=freqs_hz, hop_s=hop_s, step_bpm=step_bpm, floor=floor)

    def forward(self, power: Tensor) -> Tensor:
        return F.track_ridge(power, **self._options())


class TrackRate(Operation):
    """See `rppg_torch.functional.track_rate`."""

    def __init__(
        self,
        *,
        fps: Fps,
        window_s: float = 10.0,
        hop_s: float = 1.0,
        band_bpm: Band = PULSE_BAND_BPM,
    ) -> None:
        super().__init__(fps=fps, window_s=window_s, hop_s=hop_s, band_bpm=band_bpm)

    def forward(
        self, signal: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> results.Rate:
        return F.track_rate(signal, lengths=lengths, **self._options(fps))


class PhaseDelay(Operation):
    """See `rppg_torch.functional.phase_delay`."""

    def __init__(
        self,
        *,
        fps: Fps,
        band_hz: Band = PULSE_BAND_HZ,
        window_s: float | None = None,
        hop_s: float = 1.0,
    ) -> None:
        super().__init__(fps=fps, band_hz=band_hz, window_s=window_s, hop_s=hop_s)

    def forward(
        self, a: Tensor, b: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.phase_delay(a, b, lengths=lengths, **self._options(fps))


class LockIn(Operation):
    """See `rppg_torch.functional.lock_in`."""

    def __init__(
        self,
        *,
        fps: Fps,
        band_hz: Band = PULSE_BAND_HZ,
        window_s: float | None = None,
        hop_s: float = 1.0,
    ) -> None:
        super().__init__(fps=fps, band_hz=band_hz, window_s=window_s, hop_s=hop_s)

    def forward(
        self,
        signal: Tensor,
        reference: Tensor,
        lengths: Lengths | None = None,
        *,
        fps: Fps | None = None,
    ) -> results.LockIn:
        return F.lock_in(signal, reference, lengths=lengths, **self._options(fps))


class BeatTimes(Operation):
    """See `rppg_torch.functional.beat_times`."""

    def __init__(
        self,
        *,
        fps: Fps,
        band_hz: Band = PULSE_BAND_HZ,
        min_correlation: float = 0.9,
        max_beats: int | None = None,
    ) -> None:
        super().__init__(
            fps=fps, band_hz=band_hz, min_correlation=min_correlation, max_beats=max_beats
        )

    def forward(
        self, signal: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.beat_times(signal, lengths=lengths, **self._options(fps))


class Variability(Operation):
    """See `rppg_torch.functional.variability`."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, beats_s: Tensor) -> results.Variability:
        return F.variability(beats_s)


class PulsatilityMap(Operation):
    """See `rppg_torch.functional.pulsatility_map`."""

    def __init__(self, *, fps: Fps, band_hz: Band = MAP_BAND_HZ) -> None:
        super().__init__(fps=fps, band_hz=band_hz)

    def forward(
        self,
        traces: Tensor,
        reference: Tensor | None = None,
        lengths: Lengths | None = None,
        *,
        fps: Fps | None = None,
    ) -> results.PulsatilityMap:
        return F.pulsatility_map(traces, reference=reference, lengths=lengths, **self._options(fps))
