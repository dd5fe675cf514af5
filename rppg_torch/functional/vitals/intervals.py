"""The beat intervals at every moment, from the pulse's phase, and how much of them is noise.

Mixed down along its ridge, the pulse is a slowly turning arrow. Noise moves its tip as much along
it as across it, but only a move across changes an interval. So the move along it shows the noise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.precision import TINY
from rppg_torch._core.series import fast_length, median_of, moving_mean, moving_sum, ramp, sample
from rppg_torch.functional.estimator import CLOCK_FPS, Tracked
from rppg_torch.functional.estimator.rate.phase import FOLLOW_HZ, along_ridge, mixed_down
from rppg_torch.functional.signals.filters import apply_gain

SLOW_HZ = 0.05  # a phase this smooth is sure, and serves as the reference
INTERVAL_HZ = 0.4  # the top of the HF band (Task Force of the ESC and NASPE, 1996)
INTERVAL_SHARE = 0.45  # of the heart rate, at most: beats are samples, and show nothing faster
SETTLING_S = 20.0
FADED = 0.25  # of the usual power, below which the phase is not followed
SURE_CONFIDENCE = 0.5
EDGE_S = 1.5  # next to a gap or an end, the filters have not settled
BURST = 6.0  # times the usual power of the noise, from which a moment is left out


class Intervals(NamedTuple):
    """Each is `(B, T)`."""

    bpm: Tensor  # the rate, without its changes from beat to beat
    interval_s: Tensor
    noise_s: Tensor  # not the noise in `interval_s`, but a twin of the same size
    sure: Tensor  # bool: the pulse was in view and tracked
    weight: Tensor  # from 0 to 1: `sure`, less the edges and the bursts of noise
    doubtful_turns: Tensor  # how far the phase moved while the pulse had faded


def _lowpass(arrow: Tensor, cutoff_hz: float | Tensor, order: int) -> Tensor:
    length = fast_length(arrow.shape[-1] + round(SETTLING_S * CLOCK_FPS))
    freqs = ramp(length // 2 + 1, arrow) * (CLOCK_FPS / length)
    gain = 1 / (1 + (freqs / cutoff_hz).square().clamp(max=1e3) ** order)
    return apply_gain(arrow, gain, length)


def _power(arrow: Tensor) -> Tensor:
    """Return the squared length, kept from zero where the pulse fades."""
    power = arrow.square().sum(0)
    floor = FADED * power.mean(-1, keepdim=True)
    return (power.square() + floor.square() + TINY).sqrt()


def _turning_bpm(arrow: Tensor) -> Tensor:
    real, imaginary = arrow
    cross = real[..., :-1] * imaginary[..., 1:] - imaginary[..., :-1] * real[..., 1:]
    return pad(cross, (1, 0)) / _power(arrow) * (60 * CLOCK_FPS / (2 * math.pi))


def _over_a_beat(turns: Tensor, period_s: Tensor) -> Tensor:
    position, reach = ramp(turns.shape[-1], turns), period_s * (CLOCK_FPS / 2)
    return sample(turns, position + reach) - sample(turns, position - reach)


def _weights(noise_s: Tensor, sure: Tensor, present: Tensor) -> Tensor:
    edge = round(EDGE_S * CLOCK_FPS)
    settled = sure & (moving_sum(present.to(noise_s.dtype), edge) > 2 * edge + 0.5)
    power = moving_mean(noise_s.square(), edge)
    usual = median_of(power, settled).nan_to_num().unsqueeze(-1)
    return settled / (1 + (power / (BURST * usual + 1e-7)).clamp(max=1e3) ** 4)


def _doubtful_turns(arrow: Tensor) -> Tensor:
    """Where the tip passes near zero, noise decides on which side, and so adds or drops a beat."""
    power = arrow.square().sum(0)
    floor = FADED * power.mean(-1, keepdim=True) + TINY
    real, imaginary = arrow
    cross = real[..., :-1] * imaginary[..., 1:] - imaginary[..., :-1] * real[..., 1:]
    radians = pad(cross, (1, 0)).abs() / (power + floor / 100)
    return radians / (2 * math.pi) / (1 + (power / floor).clamp(max=1e3) ** 2)


def follow_intervals(tracked: Tracked, present: Tensor) -> Intervals:
    samples = present.shape[-1]
    wave = tracked.pulse * (tracked.pulse.square().mean(-1, keepdim=True) + TINY).rsqrt()
    ridge_bpm = bpm = along_ridge(tracked.bpm, samples)
    for cutoff_hz in (FOLLOW_HZ, FOLLOW_HZ, SLOW_HZ):
        bpm = bpm + _turning_bpm(_lowpass(mixed_down(wave, bpm), cutoff_hz, 2))
    bpm = bpm.clamp(ridge_bpm / 2, 2 * ridge_bpm)

    mixed = mixed_down(wave, bpm)
    slow = _lowpass(mixed, SLOW_HZ, 2)
    top_hz = (INTERVAL_SHARE / 60 * bpm.mean(-1, keepdim=True)).clamp(max=INTERVAL_HZ)
    arrow = _lowpass(mixed, top_hz, 4)
    fast = arrow - slow
    along, across = (slow * fast).sum(0), slow[0] * fast[1] - slow[1] * fast[0]
    period_s = 60 / bpm
    turns = torch.stack([across, along]) / (2 * math.pi * _power(slow))
    early_s, noise_s = period_s * _over_a_beat(turns, period_s)

    sure = present & (along_ridge(tracked.confidence, samples) >= SURE_CONFIDENCE)
    weight = _weights(noise_s, sure, present)
    return Intervals(bpm, period_s - early_s, noise_s, sure, weight, _doubtful_turns(arrow) * sure)
