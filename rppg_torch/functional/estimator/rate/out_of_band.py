"""A heart that beats outside the band, and still leaves a ridge within it.

A slow one leaves its harmonics there, and one just beyond an edge leaves the skirt of its peak.
Both are judged in the pulse's changes from frame to frame, which no filter has touched.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.options import BAND_LIMITS_BPM, Band
from rppg_torch._core.precision import constant
from rppg_torch._core.series import is_peak, mean_around, pick, ramp
from rppg_torch.functional.estimator.rate import layout
from rppg_torch.functional.estimator.rate.noise_model import NO_POWER
from rppg_torch.functional.estimator.rate.phase import mixed_down, window_means
from rppg_torch.functional.estimator.rate.ridge_path import Ridge
from rppg_torch.functional.estimator.rate.whitening import Spectra

DIVISORS = (2, 3)
LOCK_WINDOWS = 10  # breathing does not keep in step with the heart for this long on either side
BESIDE_BPM = (-9, -7, -5, 5, 7, 9)  # beyond the lobe of that time, where the noise is measured
LOCKED_SNR = 12.0  # noise has this against six neighbours about once in a thousand tries
ABOVE_SHARE = 1.5  # of the band's top; beyond that a line is more likely a codec's
CLEAR_SNR = 20.0


class Outside(NamedTuple):
    share: Tensor  # (B, windows), of the ridge's power that a rhythm outside could explain
    noise: Tensor  # (B, windows), the usual power of those changes
    bpm: Tensor  # (B,), that rhythm, or a clear one that leaves no ridge; otherwise NaN


def _subharmonic(spectra: Spectra, ridge: Ridge, low_bpm: float) -> tuple[Tensor, Tensor]:
    """Return the power of a slower rhythm in step with the ridge, over the ridge's; its rate."""
    bpm, carrier = ridge.bpm, ridge.carrier[:, None, None]
    divisors, beside = constant((1, *DIVISORS), bpm), constant((0, *BESIDE_BPM), bpm)
    rates = carrier / divisors[:, None, None] + beside[:, None]  # (B, divisors, beside, T)
    parts = window_means(mixed_down(spectra.steps[:, None, None], rates), spectra.windowing)
    power = mean_around(parts, spectra.measured[:, None, None], LOCK_WINDOWS).square().sum(0)
    own, slower, noise = power[:, :1, 0], power[:, 1:, 0], power[:, 1:, 1:].mean(2)
    slower_bpm = bpm.unsqueeze(1) / divisors[1:, None]  # (B, divisors - 1, windows)
    possible = (slower_bpm < low_bpm) & (slower_bpm >= BAND_LIMITS_BPM[0])
    share = (slower - LOCKED_SNR * noise).relu() / (own + NO_POWER) * possible
    best = share.mT.argmax(-1)
    return pick(share.mT, best), pick(slower_bpm.mT, best)


def _skirt(distance_bpm: Tensor) -> Tensor:
    """Return a bound on what a Hann window spreads of a line's power to this distance."""
    bins = distance_bpm.abs() * (layout.WINDOW_S / 60)
    return (math.pi * bins * (bins.square() - 1)).clamp(min=1) ** -2


def outside_band(spectra: Spectra, ridge: Ridge, band_bpm: Band) -> Outside:
    bpm, (low, high) = ridge.bpm, band_bpm
    first, last = BAND_LIMITS_BPM[0], min(ABOVE_SHARE * high, BAND_LIMITS_BPM[1])
    rates = first + ramp(int(last - first) + 1, bpm)
    power = spectra.windowing.power(spectra.steps, rates / 60)  # (B, windows, rates)
    noise = power.median(-1, keepdim=True).values / math.log(2) + NO_POWER
    snr = layout.lasting(power / noise, spectra.measured, LOCK_WINDOWS)
    distance = rates - bpm.unsqueeze(-1)
    ridge_snr = pick(snr, distance.abs().argmin(-1)) + 1

    # Only what the ridge's own lobe cannot have put there counts as being outside.
    beyond = (snr - ridge_snr.unsqueeze(-1)).relu() * ((rates < low) | (rates > high))
    skirt_share = (beyond * _skirt(distance)).amax(-1) / ridge_snr
    slower_share, slower_bpm = _subharmonic(spectra, ridge, low)
    # A codec's own rhythm can fold a fast heart into the band, at any rate. Sizes are compared as
    # levels, in which the key frames' harmonics are small beside a pulse.
    off_harmonic = (rates - (rates / bpm.unsqueeze(-1)).round() * bpm.unsqueeze(-1)).abs()
    above = (rates > high) & (off_harmonic > layout.LOBE_BPM)
    faster = (snr - CLEAR_SNR).relu() * above * (bpm.unsqueeze(-1) / rates).square()
    share = skirt_share + slower_share + faster.amax(-1) / ridge_snr

    counted = spectra.measured.to(bpm.dtype)
    counted = counted / counted.sum(-1, keepdim=True).clamp(min=1)
    nearby = (rates > low - layout.LOBE_BPM / 2).to(bpm.dtype)  # anything slower may be breathing
    line_snr, line = (beyond * is_peak(snr) * nearby * counted.unsqueeze(-1)).sum(1).max(-1)
    found = torch.where(line_snr > CLEAR_SNR, pick(rates, line), math.nan)
    is_slower = ((slower_share > 1 / 2) * counted).sum(-1) > 1 / 2
    return Outside(
        share, noise.squeeze(-1), torch.where(is_slower, (slower_bpm * counted).sum(-1), found)
    )
