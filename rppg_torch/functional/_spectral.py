"""Spectra, and the rates and ratios read from them."""

import math

import torch
from torch import Tensor

from rppg_torch._core.checks import check_choice, usable_band
from rppg_torch._core.options import BREATHING_BAND_HZ, PULSE_BAND_HZ, Band, Frequencies, Taper
from rppg_torch._core.precision import TINY, like, precise
from rppg_torch._core.series import (
    centered,
    fast_length,
    is_peak,
    pick,
    power_of,
    ramp,
    vertex,
    window_sizes,
    without_line,
    zscore,
)
from rppg_torch._kernels.dispatch import is_plain_cpu, large_empty
from rppg_torch.functional._contract import operation

TAPERS = {"hann": 0.5, "hamming": 0.54, "boxcar": 1.0}  # a in a - (1 - a) cos
SNR_BAND_HZ = (0.5, 4.0)  # Wedekind 2015
SNR_REACH_HZ = 5 / 60
OVERSAMPLING = 4  # bins per resolved frequency; a parabola does the rest
CHUNK_VALUES = 2**19  # results made at a time on the CPU, to stay in its cache


def frequencies(freqs_hz: Frequencies, other: Tensor) -> Tensor:
    freqs = like(freqs_hz, other)
    if freqs.ndim != 1 or not len(freqs):
        raise ValueError(f"expected freqs_hz of shape (F,), got {tuple(freqs.shape)}")
    return freqs


def _taper(length: int, taper: str, other: Tensor) -> Tensor:
    check_choice("taper", taper, TAPERS)
    return TAPERS[taper] - (1 - TAPERS[taper]) * torch.cos(
        2 * math.pi * ramp(length, other) / length
    )


def fourier_basis(
    length: int, fps: float, freqs_hz: Frequencies, taper: str, other: Tensor
) -> Tensor:
    """Return `(2, length, F)`: the tapered cosines and negated sines, blind to a window's mean."""
    wide = precise(other.new_empty(0))
    angle = (-2 * math.pi / fps) * torch.outer(ramp(length, wide), frequencies(freqs_hz, wide))
    weights = _taper(length, taper, wide).unsqueeze(-1)
    basis = torch.stack([angle.cos(), angle.sin()]) * (weights / (weights.sum() + TINY))
    return (basis - basis.mean(1, keepdim=True)).to(other.dtype)


@operation("T")
def stft(
    signal: Tensor,
    *,
    fps: float,
    window_s: float,
    hop_s: float,
    freqs_hz: Frequencies,
    taper: Taper = "hann",
) -> Tensor:
    """Transform each whole window, less its mean, at just the chosen frequencies.

    A cosine of amplitude 1 has magnitude 0.5, and its phase is that at the window's start.

    Args:
        signal: ``(..., T)``. If it is shorter than a window, it is one window.
        fps: Samples a second.
        window_s: The windows' length, rounded to whole samples.
        hop_s: The step between them, rounded too.
        freqs_hz: ``(F,)``, at any spacing.
        taper: The windows' shape.

    Returns:
        Complex ``(..., F, windows)``.

    Example:
        >>> stft(torch.zeros(600), fps=30, window_s=10, hop_s=1, freqs_hz=[1.0, 1.5]).shape
        torch.Size([2, 11])
    """
    length, hop = window_sizes(signal.shape[-1], fps, window_s, hop_s)
    frames = centered(signal).unfold(-1, length, hop).contiguous()
    cosines, sines = fourier_basis(length, fps, freqs_hz, taper, signal)
    return torch.complex(frames @ cosines, frames @ sines).mT


@operation("T")
def spectrogram(
    signal: Tensor,
    *,
    fps: float,
    window_s: float,
    hop_s: float,
    freqs_hz: Frequencies,
    taper: Taper = "hann",
) -> Tensor:
    """Return the power of `stft`, ``(..., F, windows)``, for the same arguments."""
    length, hop = window_sizes(signal.shape[-1], fps, window_s, hop_s)
    frames = centered(signal).reshape(-1, signal.shape[-1]).unfold(-1, length, hop)
    cosines, sines = fourier_basis(length, fps, freqs_hz, taper, signal)
    count, bins = frames.shape[1], cosines.shape[1]
    if not (is_plain_cpu(frames) and is_plain_cpu(cosines)):
        power = (frames @ cosines).square() + (frames @ sines).square()
    else:
        power, step = (
            large_empty((len(frames), count, bins), signal),
            max(CHUNK_VALUES // count // bins, 1),
        )
        for part, out in zip(frames.split(step), power.split(step)):
            part = part.contiguous()
            imaginary = part @ sines
            torch.matmul(part, cosines, out=out).square_().addcmul_(imaginary, imaginary)
    return power.reshape(*signal.shape[:-1], count, bins).mT


def periodogram(signal: Tensor, fps: float, band_hz: Band, taper: str) -> tuple[Tensor, Tensor]:
    """Return finely spaced frequencies in the band, and the standardised signal's power there."""
    low, high = usable_band(band_hz, fps)
    count = signal.shape[-1]
    length = fast_length(max(OVERSAMPLING * count, math.ceil(8 * fps / (high - low))))
    first, last = math.ceil(low * length / fps), math.floor(high * length / fps)
    tapered = zscore(without_line(signal)) * _taper(count, taper, signal) / count
    spectrum = torch.fft.rfft(tapered, length)[..., first : last + 1]
    return (first + ramp(last + 1 - first, signal)) * (fps / length), power_of(spectrum)


def strongest_peak(power: Tensor) -> Tensor:
    """Return the index of the highest local maximum: a slope at the band's edge is not a rhythm."""
    return torch.where(is_peak(power), power, power * 1e-6).argmax(-1)


def refine(power: Tensor, freqs: Tensor, index: Tensor) -> Tensor:
    """Return the frequency at `index` into `(..., F)`, moved to the top of its log-parabola."""
    floor = power.amax(-1, keepdim=True) * 1e-9 + TINY
    offset = vertex((power + floor).log(), index.unsqueeze(-1)).squeeze(-1)
    neighbour = (index + torch.where(offset < 0, -1, 1)).clamp(0, len(freqs) - 1)
    return pick(freqs, index).lerp(pick(freqs, neighbour), offset.abs())


def _peak_rate(signal: Tensor, fps: float, band_hz: Band, softness: float) -> Tensor:
    freqs, power = periodogram(signal, fps, band_hz, "hann")
    if softness > 0:
        return 60 * (torch.softmax((power + 1e-9).log() / softness, -1) * freqs).sum(-1)
    return 60 * refine(power, freqs, strongest_peak(power))


@operation("T")
def heart_rate(
    signal: Tensor, *, fps: float, band_hz: Band = PULSE_BAND_HZ, softness: float = 0.0
) -> Tensor:
    """Return the strongest rhythm in the band, in beats a minute, finer than the FFT's bins.

    There is always an answer, even for noise; `snr` says how much it means.

    Args:
        signal: ``(..., T)``.
        fps: Samples a second.
        band_hz: Where to look.
        softness: Above 0, return the mean rate weighted by ``power ** (1 / softness)``, whose
            gradient can move one peak above another. 0.5 suits training.

    Example:
        >>> heart_rate(torch.sin(2 * torch.pi * 1.23 * torch.arange(300) / 30), fps=30).round()
        tensor(74.)
    """
    return _peak_rate(signal, fps, band_hz, softness)


@operation("T")
def respiration_rate(
    signal: Tensor, *, fps: float, band_hz: Band = BREATHING_BAND_HZ, softness: float = 0.0
) -> Tensor:
    """Return the strongest slow rhythm, in breaths a minute (Rustand 2012). It needs 30 s.

    Args:
        signal: ``(..., T)``, a trace that has not been band-passed.
        fps: Samples a second.
        band_hz: Where to look.
        softness: As in `heart_rate`.
    """
    return _peak_rate(signal, fps, band_hz, softness)


def harmonic_powers(signal: Tensor, fps: float, bpm: Tensor | None) -> tuple[Tensor, ...]:
    """Return the power near the rate, that near its double, and the rest of the band's."""
    freqs, power = periodogram(signal, fps, SNR_BAND_HZ, "boxcar")
    rate = pick(freqs, strongest_peak(power)) if bpm is None else like(bpm, signal) / 60
    first, second = ((freqs - k * rate.unsqueeze(-1)).abs() <= SNR_REACH_HZ for k in (1, 2))
    return tuple((power * part).sum(-1) + 1e-9 for part in (first, second, ~(first | second)))


@operation("T")
def snr(signal: Tensor, *, fps: float, bpm: Tensor | None = None) -> Tensor:
    """Return the power within 5 bpm of the rate and its double over the rest of 30-240 bpm, in dB.

    This is equation 2 of Wedekind 2015.

    Args:
        signal: ``(..., T)``.
        fps: Samples a second.
        bpm: ``(...)``, the true rate. By default, the signal's own peak (selfSNR).
    """
    first, second, rest = harmonic_powers(signal, fps, bpm)
    return 10 * torch.log10((first + second) / rest)
