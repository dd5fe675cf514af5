"""The adaptive wavelet filter of Bousefsaf 2016."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding

from rppg_torch._core.checks import usable_band
from rppg_torch._core.options import PULSE_BAND_HZ, Band, Fps, Lengths
from rppg_torch._core.precision import TINY
from rppg_torch._core.series import centered, fast_length, moving_mean, pick, power_of, ramp
from rppg_torch._core.timing import Timing, even
from rppg_torch._kernels.cpu.threads import in_threads
from rppg_torch._kernels.dispatch import is_free_to_read, takes_kernel
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.signals.filters import at_own_bins, detrended
from rppg_torch.functional.signals.spectrograms import frequencies
from rppg_torch.functional.signals.wavelets import (
    CHUNK_VALUES,
    each_transform,
    wavelet_gains,
    wavelet_reach,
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


def _steady_gains(freqs: Tensor, ridge: Tensor) -> Tensor:
    """Return what the filter would leave, at each of `freqs`, of a steady sinusoid on the ridge."""
    steady = wavelet_response(ridge.unsqueeze(-1) / freqs)
    return steady * _keep(steady * _gaussian(freqs, ridge, LOCAL_ALPHA))


def _scales(band_hz: Band, fps: float) -> tuple[list[float], range]:
    """Return the wavelets' frequencies, and those of them that lie in the band."""
    low, high = usable_band(band_hz, fps)
    # Half an octave more on each side holds the skirts of a rate at the band's edge.
    top = math.floor(VOICES * math.log2(min(high * 2**0.5, fps / 2) / low))
    values = [low * 2 ** (k / VOICES) for k in range(-VOICES // 2, top + 1)]
    return values, range(VOICES // 2, sum(value <= high for value in values))


def _energy_reach(fps: float) -> int:
    return round(ENERGY_WINDOW_S * fps / 2)


def _select(
    signals: Tensor, timing: Timing, lengths: Timing, band_hz: Band, limit: float
) -> Tensor:
    """The definition: sum the coefficients of `(N, T)` signals along their ridge."""
    values, band = _scales(band_hz, max(timing.values(lambda fps, _: fps)))
    freqs, rows = frequencies(values, signals), signals.unsqueeze(1)
    centers, index = freqs[band.start : band.stop], ramp(len(values), signals).unsqueeze(-1)
    # A low frame rate shows only some of the frequencies.
    is_shown = index < timing.each(lambda fps, _: len(_scales(band_hz, fps)[0]), rows)
    in_band = index < timing.each(lambda fps, _: _scales(band_hz, fps)[1].stop, rows)
    gains = wavelet_gains(lengths.width, timing.each_fps(rows), freqs)
    gains = at_own_bins(2 * gains * is_shown, lengths, rows)
    spectra = torch.fft.rfft(centered(rows, timing), lengths.width)
    coefficients = torch.fft.ifft(spectra * gains, lengths.width)[..., : timing.width]

    size = (power_of(coefficients) + TINY).sqrt()  # (N, F, T)
    inside = (size.detach() * in_band).narrow(1, band.start, len(band))
    reach = timing.each(lambda fps, _: _energy_reach(fps), rows, 1)
    center = moving_mean(inside.square(), reach, timing).argmax(1)
    ridge = (inside.mT * embedding(center, _gaussian(centers, centers, GLOBAL_ALPHA))).argmax(-1)
    weighted = size.mT * embedding(ridge, _gaussian(freqs, centers, LOCAL_ALPHA))
    kept = _keep(weighted / weighted.amax(-1, keepdim=True)) * (size.mT <= limit)
    steady = (_steady_gains(freqs, centers) * is_shown.mT).sum(-1, keepdim=True).mT
    return (coefficients.mT * kept).sum(-1) / pick(steady, ridge)


def _select_fused(signals: Tensor, fps: float, length: int, band_hz: Band, limit: float) -> Tensor:
    """Transform and select `(N, T)` float32 signals a few at a time, on each of the CPU's cores."""
    from rppg_torch._kernels.cpu.wavelet_ridge import select

    values, band = _scales(band_hz, fps)
    freqs, (count, samples) = frequencies(values, signals), signals.shape
    sharpness = (2 * GLOBAL_ALPHA / GAUSSIAN_SCALES, 2 * LOCAL_ALPHA / GAUSSIAN_SCALES)
    constants = np.array((TINY, *sharpness, limit, DROP_BELOW, KEEP_ABOVE), np.float32)
    steady = _steady_gains(freqs, freqs).sum(-1).numpy()
    options = (freqs.numpy(), steady, (band.start, band.stop), _energy_reach(fps), constants)
    spectra = torch.fft.rfft(centered(signals), length).numpy()
    gains = (wavelet_gains(length, fps, freqs) * (2 / length)).numpy().astype(np.complex64)
    out = np.empty((count, samples), np.complex64)

    def work(start: int, stop: int) -> None:
        sizes = np.empty((2, len(gains), samples), np.float32)
        transforms = each_transform(spectra[start:stop], gains, length)
        for item, coefficients in enumerate(transforms, start):
            select(coefficients.view(np.float32), *options, sizes, out[item].view(np.float32))

    in_threads(work, count, signals.numel() * len(values))
    return torch.from_numpy(out)


def analytic_pulse(
    signal: Tensor,
    timing: Timing,
    band_hz: Band,
    limit: float = math.inf,
    fft_length: Callable[[int], int] = fast_length,
) -> Tensor:
    """Return the filtered signal as a complex one, dropping coefficients above `limit`.

    Where items may be uneven, the batch must be flat and `fft_length` be `nested_length`.
    """
    values, _ = _scales(band_hz, timing.fps)
    lengths = timing.counting(lambda fps, count: fft_length(count + wavelet_reach(fps, values[0])))
    signals = detrended(signal, timing, band_hz[0] / 3).reshape(-1, signal.shape[-1])
    if not (timing.is_even and is_free_to_read(signals)):
        return _select(signals, timing, lengths, band_hz, limit).view(signal.shape)
    if takes_kernel(signals):
        return _select_fused(signals, timing.fps, lengths.width, band_hz, limit).view(signal.shape)
    chunks = signals.split(max(CHUNK_VALUES // (len(values) * timing.width), 1))
    parts = [_select(part, timing, lengths, band_hz, limit) for part in chunks]
    return torch.cat(parts).view(signal.shape)


@operation("T", result="pulse")
def wavelet_filter(
    signal: Tensor, *, fps: Fps, band_hz: Band = PULSE_BAND_HZ, lengths: Lengths | None = None
) -> Tensor:
    """Keep only the wavelet coefficients along the pulse's ridge, at their own amplitude.

    A wide Gaussian round the scale with most energy within 15 s finds the ridge, and a narrow one
    round the ridge selects the coefficients (Bousefsaf 2016).

    Args:
        signal: ``(..., T)``.
        fps: Samples a second.
        band_hz: Where the ridge may lie.
        lengths: Each item's samples before its padding.
    """
    return analytic_pulse(signal, even(float(fps), signal.shape[-1]), band_hz).real


@operation("T", result="pulse")
def pulse_amplitude(
    signal: Tensor,
    *,
    fps: Fps,
    band_hz: Band = PULSE_BAND_HZ,
    smooth_s: float = 10.0,
    normalize: bool = False,
    lengths: Lengths | None = None,
) -> Tensor:
    """Return the envelope of `wavelet_filter`'s pulse, ``(..., T)``, in the signal's own units.

    Args:
        signal: ``(..., T)``.
        fps: Samples a second.
        band_hz: Where the pulse may lie.
        smooth_s: The length of a centred moving average.
        normalize: Scale each result to 0-1, as Bousefsaf 2016 does.
        lengths: Each item's samples before its padding.
    """
    fps = float(fps)
    envelope = (
        power_of(analytic_pulse(signal, even(fps, signal.shape[-1]), band_hz)) + TINY
    ).sqrt()
    envelope = moving_mean(envelope, round(smooth_s * fps / 2))
    if not normalize:
        return envelope
    above = envelope - envelope.amin(-1, keepdim=True)
    return above / (above.amax(-1, keepdim=True) + 1e-12)
