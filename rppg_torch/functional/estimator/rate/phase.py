"""Following the pulse's phase along a ridge.

Breathing swings a resting heart by up to 10 bpm within one window. The ridge then smears, and its
peak is not the mean beat rate. The phase counts the beats whatever they do.
"""

import math

import torch
from torch import Tensor

from rppg_torch._core.precision import precise
from rppg_torch._core.series import fast_length, ramp, sample, window_sizes
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.rate.layout import HOP_S, WINDOW_S
from rppg_torch.functional.estimator.rate.noise_model import NO_POWER
from rppg_torch.functional.signals.filters import apply_gain, butterworth_gain
from rppg_torch.functional.signals.spectrograms import taper_weights

FOLLOW_HZ = 0.15  # how far the rate may stray from the ridge; any wider lets in more noise
FILTER_ORDER, SETTLING_S = 2, 10.0


def _sizes(samples: int) -> tuple[int, int]:
    return window_sizes(samples, CLOCK_FPS, WINDOW_S, HOP_S)


def along_ridge(bpm: Tensor, samples: int) -> Tensor:
    """Interpolate the windows' rates, `(B, windows)`, to each sample."""
    length, hop = _sizes(samples)
    return sample(bpm, (ramp(samples, bpm) - length / 2) / hop)


def mixed_down(signal: Tensor, bpm: Tensor) -> Tensor:
    """Shift `(..., T)` signals so that the changing rate `bpm`, `(..., T)`, comes to rest.

    Returns:
        `(2, ..., T)`, the real and the imaginary part.
    """
    turns = (precise(bpm) / (60 * CLOCK_FPS)).cumsum(-1) % 1
    angle = (2 * math.pi * turns).to(signal.dtype)
    return torch.stack([signal * angle.cos(), -signal * angle.sin()])


def window_means(values: Tensor) -> Tensor:
    """Average `(..., T)` over each window, under a Hann taper."""
    length, hop = _sizes(values.shape[-1])
    weights = taper_weights((ramp(length, values) + 0.5) / length, "hann")
    return values.unfold(-1, length, hop) @ (weights / weights.sum())


def followed_rates(wave: Tensor, ridge_bpm: Tensor) -> Tensor:
    """Return each window's mean beat rate, `(B, windows)`, for a `(B, T)` wave near a ridge."""
    samples = wave.shape[-1]
    carrier = along_ridge(ridge_bpm, samples)
    length = fast_length(samples + round(SETTLING_S * CLOCK_FPS))
    gain = butterworth_gain(length, CLOCK_FPS, (0, FOLLOW_HZ), FILTER_ORDER, wave)
    real, imaginary = apply_gain(mixed_down(wave, carrier), gain, length)

    # The angle from each sample to the next, for small angles.
    cross = real * imaginary.roll(-1, -1) - imaginary * real.roll(-1, -1)
    cross = cross * (ramp(samples, wave) < samples - 1)
    power = real.square() + imaginary.square() + NO_POWER
    offset_bpm = cross / power * (60 * CLOCK_FPS / (2 * math.pi))
    # Where the pulse fades its phase is noise, so each moment counts by its amplitude.
    amplitude = power.sqrt()
    rates, weights = window_means(torch.stack([(carrier + offset_bpm) * amplitude, amplitude]))
    return rates / weights
