"""Modules for filters and wavelets."""

from torch import Tensor

from rppg_torch import functional as F
from rppg_torch._core.options import PULSE_BAND_HZ, Band, Fps, Frequencies, Lengths
from rppg_torch._core.results import Bands
from rppg_torch.nn._base import Operation


class Bandpass(Operation):
    """See `rppg_torch.functional.bandpass`."""

    def __init__(
        self, *, fps: Fps, band_hz: Band = PULSE_BAND_HZ, order: int = 3, causal: bool = False
    ) -> None:
        super().__init__(fps=fps, band_hz=band_hz, order=order, causal=causal)

    def forward(
        self, signal: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.bandpass(signal, lengths=lengths, **self._options(fps))


class Detrend(Operation):
    """See `rppg_torch.functional.detrend`."""

    def __init__(self, *, fps: Fps, cutoff_hz: float = 0.3) -> None:
        super().__init__(fps=fps, cutoff_hz=cutoff_hz)

    def forward(
        self, signal: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.detrend(signal, lengths=lengths, **self._options(fps))


class Resample(Operation):
    """See `rppg_torch.functional.resample`."""

    def __init__(self, *, fps: Fps, samples: int | None = None) -> None:
        super().__init__(fps=fps, samples=samples)

    def forward(
        self,
        signal: Tensor,
        time_s: Tensor,
        lengths: Lengths | None = None,
        *,
        fps: Fps | None = None,
    ) -> Tensor:
        return F.resample(signal, time_s, lengths=lengths, **self._options(fps))


class SplitBands(Operation):
    """See `rppg_torch.functional.split_bands`."""

    def __init__(self, *, fps: Fps) -> None:
        super().__init__(fps=fps)

    def forward(
        self, signal: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Bands:
        return F.split_bands(signal, lengths=lengths, **self._options(fps))


class CWT(Operation):
    """See `rppg_torch.functional.cwt`."""

    def __init__(self, *, fps: Fps, freqs_hz: Frequencies) -> None:
        super().__init__(fps=fps, freqs_hz=freqs_hz)

    def forward(
        self, signal: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.cwt(signal, lengths=lengths, **self._options(fps))


class ICWT(Operation):
    """See `rppg_torch.functional.icwt`."""

    def __init__(self, *, fps: Fps, freqs_hz: Frequencies) -> None:
        super().__init__(fps=fps, freqs_hz=freqs_hz)

    def forward(
        self, coefficients: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.icwt(coefficients, lengths=lengths, **self._options(fps))


class WaveletFilter(Operation):
    """See `rppg_torch.functional.wavelet_filter`."""

    def __init__(self, *, fps: Fps, band_hz: Band = PULSE_BAND_HZ) -> None:
        super().__init__(fps=fps, band_hz=band_hz)

    def forward(
        self, signal: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.wavelet_filter(signal, lengths=lengths, **self._options(fps))


class PulseAmplitude(Operation):
    """See `rppg_torch.functional.pulse_amplitude`."""

    def __init__(
        self,
        *,
        fps: Fps,
        band_hz: Band = PULSE_BAND_HZ,
        smooth_s: float = 10.0,
        normalize: bool = False,
    ) -> None:
        super().__init__(fps=fps, band_hz=band_hz, smooth_s=smooth_s, normalize=normalize)

    def forward(
        self, signal: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.pulse_amplitude(signal, lengths=lengths, **self._options(fps))
