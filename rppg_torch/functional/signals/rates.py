"""The rates and ratios that are read from a whole signal's spectrum."""

import math
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import softplus

from rppg_torch._core.checks import check_paired
from rppg_torch._core.options import BREATHING_BAND_HZ, PULSE_BAND_HZ, Band, Fps, Lengths
from rppg_torch._core.precision import like
from rppg_torch._core.series import pick
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.signals.periodogram import Periodogram, periodogram
from rppg_torch.functional.signals.spectrograms import refine

SNR_BAND_HZ = (0.5, 4.0)  # Wedekind 2015
SNR_REACH_HZ = 5 / 60
LEAST_POWER = 1e-9  # of a standardised signal; keeps a flat one's logarithms finite
HARMONICS = (2, 3)  # a finger's pulse has much of its power in these
HARMONIC_STEEPNESS = 6.0  # a harmonic with half of its fundamental's power keeps 2% of that


def _without_harmonics(spectrum: Periodogram) -> Tensor:
    """Return the log power, lowered wherever a half or a third of the rate has more."""
    freqs, level = spectrum.freqs, (spectrum.power + LEAST_POWER).log()
    first, scores = freqs[..., :1], level
    for harmonic in HARMONICS:
        index = ((freqs / harmonic - first) / (freqs[..., 1:2] - first)).round().long()
        below = level.gather(-1, index.clamp(min=0).expand_as(level))
        scores = scores - softplus(HARMONIC_STEEPNESS * (below - level)) * (index >= 0)
    return scores


def _peak_rate(
    signal: Tensor, fps: Fps, lengths: Lengths | None, band_hz: Band, softness: float
) -> Tensor:
    spectrum = periodogram(signal, fps, band_hz, "hann", cast("Tensor | None", lengths))
    if softness > 0:
        scores = _without_harmonics(spectrum) / softness
        weights = torch.softmax(torch.where(spectrum.in_band, scores, -math.inf), -1)
        return 60 * (weights * spectrum.freqs).sum(-1)
    return 60 * refine(spectrum.power, spectrum.freqs, spectrum.strongest_peak())


@operation("T", own_clocks="device")
def heart_rate(
    signal: Tensor,
    *,
    fps: Fps,
    band_hz: Band = PULSE_BAND_HZ,
    softness: float = 0.0,
    lengths: Lengths | None = None,
) -> Tensor:
    """Return the strongest rhythm in the band, in beats a minute, finer than the FFT's bins.

    There is always an answer, even for noise; `track_rate` gives one with a confidence.

    Args:
        signal: ``(..., T)``.
        fps: Samples a second.
        band_hz: Where to look.
        softness: Above 0, return the mean rate weighted by ``power ** (1 / softness)``, whose
            gradient can move one peak above another. A stronger peak's harmonics do not count.
            0.5 suits training.
        lengths: Each item's samples before its padding.

    Example:
        >>> heart_rate(torch.sin(2 * torch.pi * 1.23 * torch.arange(300) / 30), fps=30).round()
        tensor(74.)
    """
    return _peak_rate(signal, fps, lengths, band_hz, softness)


@operation("T", own_clocks="device")
def respiration_rate(
    signal: Tensor,
    *,
    fps: Fps,
    band_hz: Band = BREATHING_BAND_HZ,
    softness: float = 0.0,
    lengths: Lengths | None = None,
) -> Tensor:
    """Return the strongest slow rhythm, in breaths a minute (Rustand 2012). It needs 30 s.

    Args:
        signal: ``(..., T)``, a trace that has not been band-passed.
        fps: Samples a second.
        band_hz: Where to look.
        softness: As in `heart_rate`.
        lengths: Each item's samples before its padding.
    """
    return _peak_rate(signal, fps, lengths, band_hz, softness)


def snr_of(spectrum: Periodogram, bpm: Tensor | None = None) -> Tensor:
    freqs, power = spectrum.freqs, spectrum.power * spectrum.in_band
    rate = pick(freqs, spectrum.strongest_peak()) if bpm is None else like(bpm, power) / 60
    # The margin keeps a bin that lies just on the edge from falling either way by rounding.
    reach = SNR_REACH_HZ + 1e-5
    first, second = ((freqs - k * rate.unsqueeze(-1)).abs() <= reach for k in (1, 2))
    near, double, rest = (
        (power * part).sum(-1) + LEAST_POWER for part in (first, second, ~(first | second))
    )
    return 10 * torch.log10((near + double) / rest)


@operation("T", others={"bpm": ()}, own_clocks="device")
def snr(
    signal: Tensor, *, fps: Fps, bpm: Tensor | None = None, lengths: Lengths | None = None
) -> Tensor:
    """Return the power within 5 bpm of the rate and its double over the rest of 30-240 bpm, in dB.

    This is equation 2 of Wedekind 2015.

    Args:
        signal: ``(..., T)``.
        fps: Samples a second.
        bpm: ``(...)``, the true rate. By default, the signal's own peak (selfSNR).
        lengths: Each item's samples before its padding.
    """
    if isinstance(bpm, Tensor):
        check_paired("bpm", bpm, 0, signal)
    return snr_of(
        periodogram(signal, fps, SNR_BAND_HZ, "boxcar", cast("Tensor | None", lengths)), bpm
    )
