"""The Morlet wavelet transform, and the adaptive filter of Bousefsaf 2016."""

import math

import torch
from torch import Tensor

from rppg_torch._core.checks import check_shape, usable_band
from rppg_torch._core.options import PULSE_BAND_HZ, Band, Fps, Frequencies
from rppg_torch._core.precision import TINY
from rppg_torch._core.series import centered, fast_length, moving_mean, pick, power_of, ramp
from rppg_torch._kernels.dispatch import is_plain_cpu, large_empty
from rppg_torch.functional._contract import operation
from rppg_torch.functional._filters import apply_gain, detrend
from rppg_torch.functional._spectral import frequencies

OMEGA = 6.0  # the wavelet's radians per standard deviation of its envelope
REACH_SIGMAS = 4.0  # beyond which the envelope is nothing
VOICES = 16  # the filter's frequencies per octave
ENERGY_WINDOW_S = 15.0  # this and the next three are from Bousefsaf 2016
GAUSSIAN_SCALES = 2.5
GLOBAL_ALPHA, LOCAL_ALPHA = 1.0, 4.0
DROP_BELOW, KEEP_ABOVE = 0.3, 0.9
INVERSE_STEPS = 24
CHUNK_VALUES = 2**18  # coefficients made at a time on the CPU, to stay in its cache


def _response(ratio: Tensor) -> Tensor:
    """Return the wavelet's gain at `ratio` times its own frequency, with no denormals."""
    exponent = (OMEGA * (ratio - 1)).square() / 2
    return torch.where(exponent < 18, torch.exp(-exponent.clamp(max=18)), 0)


def _bank(count: int, fps: float, freqs_hz: Frequencies, other: Tensor) -> tuple[Tensor, int]:
    """Return the wavelets' gains `(F, bins)`, and an FFT length at which nothing wraps round."""
    freqs = frequencies(freqs_hz, other)
    margin = count  # reading the lowest frequency from a device would stall it
    if not isinstance(freqs_hz, Tensor) or (type(freqs_hz) is Tensor and freqs_hz.is_cpu):
        values = freqs_hz.tolist() if isinstance(freqs_hz, Tensor) else freqs_hz
        if min(values) <= 0 or max(values) > fps / 2 * 1.0001:
            raise ValueError(f"freqs_hz must be above 0 and at most fps / 2 = {fps / 2}")
        margin = math.ceil(REACH_SIGMAS * OMEGA / (2 * math.pi * min(values)) * fps)
    length = fast_length(count + margin)
    return _response(ramp(length // 2 + 1, other) * (fps / length) / freqs.unsqueeze(-1)), length


@operation("T")
def cwt(signal: Tensor, *, fps: Fps, freqs_hz: Frequencies) -> Tensor:
    """Convolve with analytic Morlet wavelets of six radians per standard deviation.

    A sinusoid's magnitude at its own frequency is its amplitude. The signal's mean is removed, and
    it is taken to be zero beyond its ends.

    Args:
        signal: ``(..., T)``.
        fps: Samples a second.
        freqs_hz: ``(F,)``.

    Returns:
        Complex ``(..., F, T)``.

    Example:
        >>> wave = 3 * torch.sin(2 * torch.pi * torch.arange(600) / 30)
        >>> cwt(wave, fps=30, freqs_hz=[1.0, 2.0])[:, 300].abs().round()
        tensor([3., 0.])
    """
    fps = float(fps)
    count = signal.shape[-1]
    bank, length = _bank(count, fps, freqs_hz, signal)
    spectra = torch.fft.rfft(centered(signal), length).reshape(-1, 1, bank.shape[-1])
    bank = (bank * (2 / length)).to(spectra.dtype)
    if not (is_plain_cpu(spectra) and is_plain_cpu(bank)):
        result = torch.fft.ifft(spectra * bank, length, norm="forward")[..., :count]
    else:
        step = max(CHUNK_VALUES // (len(bank) * length), 1)
        result = large_empty((len(spectra), len(bank), count), spectra)
        scratch = spectra.new_zeros(step, len(bank), length)
        for part, out in zip(spectra.split(step), result.split(step)):
            product = scratch[: len(part)]
            torch.mul(part, bank, out=product[..., : bank.shape[-1]])
            out.copy_(torch.fft.ifft(product, norm="forward")[..., :count])
    return result.reshape(*signal.shape[:-1], len(bank), count)


def _spacing(freqs: Tensor) -> Tensor:
    """Return each frequency's share of the logarithmic axis, `(F, 1)`."""
    steps = freqs.log().diff().abs()
    return ((torch.cat([steps[:1], steps]) + torch.cat([steps, steps[-1:]])) / 2).unsqueeze(-1)


@operation("F", "T")
def icwt(coefficients: Tensor, *, fps: Fps, freqs_hz: Frequencies) -> Tensor:
    """Rebuild the part of a signal that lies within the frequencies of its `cwt`.

    The sum over frequencies is weak near the band's edges and the signal's ends; a few steps of
    deconvolution restore both.

    Args:
        coefficients: Complex ``(..., F, T)``.
        fps: Samples a second.
        freqs_hz: ``(F,)``, as given to `cwt`: in order, at least four to the octave.

    Returns:
        ``(..., T)``.
    """
    fps = float(fps)
    parts = coefficients.real
    freqs = frequencies(freqs_hz, parts)
    check_shape("coefficients", coefficients, len(freqs), "T")
    if len(freqs) < 2:
        raise ValueError("icwt needs at least two frequencies, got 1")
    bank, length = _bank(parts.shape[-1], fps, freqs_hz, parts)
    gain = (bank * _spacing(freqs)).sum(0)
    gain, blurred = gain / gain.max(), (parts * _spacing(freqs)).sum(-2) / gain.max()
    signal = previous = blurred
    for step in range(INVERSE_STEPS):  # Van Cittert's iteration, with Nesterov's momentum
        ahead = signal + step / (step + 3) * (signal - previous)
        previous, signal = signal, ahead + blurred - apply_gain(ahead, gain, length)
    return signal


def _gaussian(freqs: Tensor, center: Tensor, alpha: float) -> Tensor:
    """Equation 5, over scales 1 / f: `(..., T)` centres give `(..., T, F)`."""
    offset = center.unsqueeze(-1) / freqs - 1
    return torch.exp(-((alpha * offset / (GAUSSIAN_SCALES / 2)).square() / 2).clamp(max=30))


def _keep(ratio: Tensor) -> Tensor:
    """Equation 6."""
    return torch.where(ratio >= KEEP_ABOVE, 1, ratio * (ratio > DROP_BELOW))


def analytic_pulse(signal: Tensor, fps: float, band_hz: Band, limit: float = math.inf) -> Tensor:
    """Return the filtered signal as a complex one, dropping coefficients above `limit`."""
    low, high = usable_band(band_hz, fps)
    # Half an octave more on each side holds the skirts of a rate at the band's edge.
    top = math.floor(VOICES * math.log2(min(high * 2**0.5, fps / 2) / low))
    values = [low * 2 ** (k / VOICES) for k in range(-VOICES // 2, top + 1)]
    freqs = frequencies(values, signal)
    in_band = (freqs > 0.999 * low) & (freqs <= high)
    coefficients = cwt(detrend(signal, fps=fps, cutoff_hz=low / 3), fps=fps, freqs_hz=values)
    size = (power_of(coefficients) + TINY).sqrt()
    energy = moving_mean(size.detach().square(), round(ENERGY_WINDOW_S * fps / 2)).mT * in_band
    size = size.mT
    near = size * _gaussian(freqs, pick(freqs, energy.argmax(-1)), GLOBAL_ALPHA) * in_band
    ridge = pick(freqs, near.argmax(-1))
    weighted = size * _gaussian(freqs, ridge, LOCAL_ALPHA)
    kept = _keep(weighted / weighted.amax(-1, keepdim=True)) * (size <= limit)
    # What the same filter would leave of a steady sinusoid on the ridge.
    steady = _response(ridge.unsqueeze(-1) / freqs)
    gain = (steady * _keep(steady * _gaussian(freqs, ridge, LOCAL_ALPHA))).sum(-1)
    return (coefficients.mT * kept).sum(-1) / gain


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
