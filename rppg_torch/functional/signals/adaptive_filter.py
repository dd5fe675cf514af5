"""The adaptive wavelet filter of Bousefsaf 2016."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding

from rppg_torch._core.checks import usable_band
from rppg_torch._core.options import PULSE_BAND_HZ, Band, Fps
from rppg_torch._core.precision import TINY
from rppg_torch._core.series import centered, moving_mean, pick, power_of
from rppg_torch._kernels.cpu.threads import in_threads
from rppg_torch._kernels.dispatch import is_free_to_read, is_plain_cpu, is_recorded
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.signals.filters import detrend
from rppg_torch.functional.signals.spectrograms import frequencies
from rppg_torch.functional.signals.wavelets import (
    CHUNK_VALUES,
    cwt,
    each_transform,
    wavelet_bank,
    wavelet_response,
)

VOICES = 16  # the filter's frequencies per octave
ENERGY_WINDOW_S = 15.0  # this and the next three are from Bousefsaf 2016
GAUSSIAN_SCALES = 2.5
GLOBAL_ALPHA, LOCAL_ALPHA = 1.0, 4.0
DROP_BELOW, KEEP_ABOVE = 0.3, 0.9


def _gaussian(freqs: Tensor, center: Tensor, alpha: float) -> Tensor:
    """Equation 5, over scales 1 / f: `(..., T)` centres give `(..., T, F)`."""
    offset = center.unsqueeze(-1) / freqs - 1
    return torch.exp(-((alpha * offset / (GAUSSIAN_SCALES / 2)).square() / 2).clamp(max=30))


def _keep(ratio: Tensor) -> Tensor:
    """Equation 6."""
    return torch.where(ratio >= KEEP_ABOVE, 1, ratio * (ratio > DROP_BELOW))


def _steady_gain(freqs: Tensor, ridge: Tensor) -> Tensor:
    """Return what the filter would leave of a steady sinusoid on the ridge."""
    steady = wavelet_response(ridge.unsqueeze(-1) / freqs)
    return (steady * _keep(steady * _gaussian(freqs, ridge, LOCAL_ALPHA))).sum(-1)


def _select(coefficients: Tensor, freqs: Tensor, band: range, reach: int, limit: float) -> Tensor:
    """The definition: sum `(N, F, T)` coefficients along their ridge, which lies in `band`."""
    size = (power_of(coefficients) + TINY).sqrt().mT  # (N, T, F)
    inside, centers = size.detach().narrow(-1, band.start, len(band)), freqs[band.start : band.stop]
    center = moving_mean(inside.mT.square(), reach).argmax(-2)
    ridge = (inside * embedding(center, _gaussian(centers, centers, GLOBAL_ALPHA))).argmax(-1)
    weighted = size * embedding(ridge, _gaussian(freqs, centers, LOCAL_ALPHA))
    kept = _keep(weighted / weighted.amax(-1, keepdim=True)) * (size <= limit)
    return (coefficients.mT * kept).sum(-1) / pick(_steady_gain(freqs, centers), ridge)


def _select_fused(
    signals: Tensor, fps: float, values: list[float], band: range, reach: int, limit: float
) -> Tensor:
    """Transform and select `(N, T)` float32 signals a few at a time, on each of the CPU's cores."""
    from rppg_torch._kernels.cpu.wavelet_ridge import select

    freqs, (count, samples) = frequencies(values, signals), signals.shape
    sharpness = (2 * GLOBAL_ALPHA / GAUSSIAN_SCALES, 2 * LOCAL_ALPHA / GAUSSIAN_SCALES)
    constants = np.array((TINY, *sharpness, limit, DROP_BELOW, KEEP_ABOVE), np.float32)
    steady = _steady_gain(freqs, freqs).numpy()
    options = (freqs.numpy(), steady, (band.start, band.stop), reach, constants)
    bank, length = wavelet_bank(samples, fps, values, signals)
    spectra = torch.fft.rfft(centered(signals), length).numpy()
    gains = (bank * (2 / length)).numpy().astype(np.complex64)
    out = np.empty((count, samples), np.complex64)

    def work(start: int, stop: int) -> None:
        sizes = np.empty((2, len(gains), samples), np.float32)
        transforms = each_transform(spectra[start:stop], gains, length)
        for item, coefficients in enumerate(transforms, start):
            select(coefficients.view(np.float32), *options, sizes, out[item].view(np.float32))

    in_threads(work, count, signals.numel() * len(values))
    return torch.from_numpy(out)


def analytic_pulse(signal: Tensor, fps: float, band_hz: Band, limit: float = math.inf) -> Tensor:
    """Return the filtered signal as a complex one, dropping coefficients above `limit`."""
    low, high = usable_band(band_hz, fps)
    # Half an octave more on each side holds the skirts of a rate at the band's edge.
    top = math.floor(VOICES * math.log2(min(high * 2**0.5, fps / 2) / low))
    values = [low * 2 ** (k / VOICES) for k in range(-VOICES // 2, top + 1)]
    band = range(VOICES // 2, sum(value <= high for value in values))
    options = (band, round(ENERGY_WINDOW_S * fps / 2), limit)
    signals = detrend(signal, fps=fps, cutoff_hz=low / 3).reshape(-1, signal.shape[-1])
    if signals.dtype == torch.float32 and is_plain_cpu(signals) and not is_recorded(signals):
        return _select_fused(signals, fps, values, *options).view(signal.shape)
    freqs = frequencies(values, signal)
    step = max(CHUNK_VALUES // (len(values) * signals.shape[-1]), 1)
    chunks = signals.split(step) if is_free_to_read(signals) else [signals]
    parts = (cwt(part, fps=fps, freqs_hz=values) for part in chunks)
    return torch.cat([_select(part, freqs, *options) for part in parts]).view(signal.shape)


@operation("T")
def wavelet_filter(signal: Tensor, *, fps: Fps, band_hz: Band = PULSE_BAND_HZ) -> Tensor:
    """Keep only the wavelet coefficients along the pulse's ridge, at their own amplitude.

    A wide Gaussian round the scale with most energy within 15 s finds the ridge, and a narrow one
    round the ridge selects the coefficients (Bousefsaf 2016).

    Args:
        signal: ``(..., T)``.
        fps: Samples a second.
        band_hz: Where the ridge may lie.
    """
    fps = float(fps)
    return analytic_pulse(signal, fps, band_hz).real


@operation("T")
def pulse_amplitude(
    signal: Tensor,
    *,
    fps: Fps,
    band_hz: Band = PULSE_BAND_HZ,
    smooth_s: float = 10.0,
    normalize: bool = False,
) -> Tensor:
    """Return the envelope of `wavelet_filter`'s pulse, ``(..., T)``, in the signal's own units.

    Args:
        signal: ``(..., T)``.
        fps: Samples a second.
        band_hz: Where the pulse may lie.
        smooth_s: The length of a centred moving average.
        normalize: Scale each result to 0-1, as Bousefsaf 2016 does.
    """
    fps = float(fps)
    envelope = (power_of(analytic_pulse(signal, fps, band_hz)) + TINY).sqrt()
    envelope = moving_mean(envelope, round(smooth_s * fps / 2))
    if not normalize:
        return envelope
    above = envelope - envelope.amin(-1, keepdim=True)
    return above / (above.amax(-1, keepdim=True) + 1e-12)
