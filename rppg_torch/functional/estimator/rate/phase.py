"""Following the pulse's phase along a ridge.

Breathing swings a resting heart by up to 10 bpm within one window. The ridge then smears, and its
peak is not the mean beat rate. The phase counts the beats whatever they do.

A phasor is kept as `(2, ...)`, its real and imaginary parts, since not every device and compiler
takes complex numbers.
"""

import math

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.precision import constant, precise
from rppg_torch._core.series import ramp
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.rate.layout import NO_POWER
from rppg_torch.functional.signals.filters import apply_gain, butterworth_gain, fft_lengths
from rppg_torch.functional.signals.spectrograms import Windowing

FOLLOW_HZ = 0.15  # The rate may stray this far from the ridge. Any further lets in more noise.
FOLLOW_ORDER, FOLLOW_TAIL_S = 2, 10.0  # of the low-pass that sets that limit
BPM_PER_RADIAN = 60 * CLOCK_FPS / (2 * math.pi)  # the rate of a phase that gains 1 in each sample


def demodulated(signal: Tensor, bpm: Tensor) -> Tensor:
    """Return the phasor of `(..., T)` signals, in which the changing rate `bpm` is at rest."""
    turns = (precise(bpm) / (60 * CLOCK_FPS)).cumsum(-1) % 1
    angle = (-2 * math.pi * turns).to(signal.dtype)
    return torch.stack([signal * angle.cos(), signal * angle.sin()])


def window_means(values: Tensor, windowing: Windowing) -> Tensor:
    """Average `(N, B, ..., T)` over each window, under a Hann taper."""
    frames = windowing.frames(values)
    if windowing.within.is_full:
        taper = np.sin(np.pi * (np.arange(windowing.length) + 0.5) / windowing.length) ** 2
        return frames @ constant(taper / taper.sum(), frames)
    return (frames * windowing.weights("hann", frames[0], 0.5)).sum(-1)


def follow_beats(pulse: Tensor, windowing: Windowing, ridge_bpm: Tensor) -> tuple[Tensor, Tensor]:
    """Return each window's mean beat rate, and the part of a `(B, T)` pulse near a ridge."""
    carrier_bpm = windowing.along(ridge_bpm)
    lengths = fft_lengths(windowing.timing, FOLLOW_TAIL_S)
    low_pass = butterworth_gain(lengths, (0, FOLLOW_HZ), FOLLOW_ORDER, pulse)
    carrier = demodulated(torch.ones_like(pulse), carrier_bpm)
    phasor = apply_gain(pulse * carrier, low_pass, lengths.width)
    real, imaginary = phasor

    # For small angles, the cross product over the power is the angle to the next sample.
    cross = real * imaginary.roll(-1, -1) - imaginary * real.roll(-1, -1)
    has_next = ramp(pulse.shape[-1], pulse) < windowing.timing.counts(pulse) - 1
    power = real.square() + imaginary.square() + NO_POWER
    bpm = carrier_bpm + cross * has_next / power * BPM_PER_RADIAN

    # Where the pulse fades its phase is noise, so each moment counts by its amplitude.
    amplitude = power.sqrt()
    weighted_bpm, weight = window_means(torch.stack([bpm * amplitude, amplitude]), windowing)
    return weighted_bpm / weight, windowing.timing.cut(2 * (phasor * carrier).sum(0))
