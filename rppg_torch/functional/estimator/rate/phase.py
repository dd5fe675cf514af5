"""Following the pulse's phase along a ridge.

Breathing swings a resting heart by up to 10 bpm within one window. The ridge then smears, and its
peak is not the mean beat rate. The phase counts the beats whatever they do.
"""

import math

import torch
from torch import Tensor

from rppg_torch._core.precision import precise
from rppg_torch._core.series import ramp
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.rate.noise_model import NO_POWER
from rppg_torch.functional.signals.filters import apply_gain, butterworth_gain, fft_lengths
from rppg_torch.functional.signals.spectrograms import Windowing

FOLLOW_HZ = 0.15  # how far the rate may stray from the ridge; any wider lets in more noise
FILTER_ORDER, SETTLING_S = 2, 10.0


def mixed_down(signal: Tensor, bpm: Tensor) -> Tensor:
    """Shift `(..., T)` signals so that the changing rate `bpm`, `(..., T)`, comes to rest.

    Returns:
        `(2, ..., T)`, the real and the imaginary part.
    """
    turns = (precise(bpm) / (60 * CLOCK_FPS)).cumsum(-1) % 1
    angle = (2 * math.pi * turns).to(signal.dtype)
    return torch.stack([signal * angle.cos(), -signal * angle.sin()])


def window_means(values: Tensor, windowing: Windowing) -> Tensor:
    """Average `(N, B, ..., T)` over each window, under a Hann taper."""
    frames = windowing.frames(values)
    if windowing.within.is_full:
        return frames @ windowing.weights("hann", frames, 0.5)
    return (frames * windowing.weights("hann", frames[0], 0.5)).sum(-1)


def followed_rates(wave: Tensor, windowing: Windowing, ridge_bpm: Tensor) -> Tensor:
    """Return each window's mean beat rate, `(B, windows)`, for a `(B, T)` wave near a ridge."""
    carrier, lengths = windowing.along(ridge_bpm), fft_lengths(windowing.timing, SETTLING_S)
    gain = butterworth_gain(lengths, (0, FOLLOW_HZ), FILTER_ORDER, wave)
    real, imaginary = apply_gain(mixed_down(wave, carrier), gain, lengths.width)

    # The angle from each sample to the next, for small angles.
    cross = real * imaginary.roll(-1, -1) - imaginary * real.roll(-1, -1)
    cross = cross * (ramp(wave.shape[-1], wave) < windowing.timing.counts(wave) - 1)
    power = real.square() + imaginary.square() + NO_POWER
    offset_bpm = cross / power * (60 * CLOCK_FPS / (2 * math.pi))
    # Where the pulse fades its phase is noise, so each moment counts by its amplitude.
    amplitude = power.sqrt()
    weighted = torch.stack([(carrier + offset_bpm) * amplitude, amplitude])
    rates, weights = window_means(weighted, windowing)
    return rates / weights
