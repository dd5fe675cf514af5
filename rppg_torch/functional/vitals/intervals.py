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
from rppg_torch._core.series import median_of, moving_mean, moving_sum, ramp, sample
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator import CLOCK_FPS, Traces, Tracked
from rppg_torch.functional.estimator.rate.layout import tracker_windows
from rppg_torch.functional.estimator.rate.phase import FOLLOW_HZ, mixed_down
from rppg_torch.functional.signals.filters import apply_gain, at_own_bins, bin_turns, fft_lengths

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


def _lowpass(arrow: Tensor, timing: Timing, cutoff_hz: float | Tensor, order: int) -> Tensor:
    lengths = fft_lengths(timing, SETTLING_S)
    ratio = bin_turns(lengths, arrow) * (CLOCK_FPS / cutoff_hz)
    gain = (1 + ratio.square().clamp(max=1e3) ** order).reciprocal()
    return apply_gain(arrow, at_own_bins(gain, lengths, arrow[0]), lengths.width)


def _power(arrow: Tensor, timing: Timing) -> Tensor:
    """Return the squared length, kept from zero where the pulse fades."""
    power = arrow.square().sum(0)
    return (power.square() + (FADED * timing.mean(power)).square() + TINY).sqrt()


def _swept(arrow: Tensor) -> Tensor:
    """Return the cross product of each sample with its predecessor."""
    real, imaginary = arrow
    return pad(real[..., :-1] * imaginary[..., 1:] - imaginary[..., :-1] * real[..., 1:], (1, 0))


def _over_a_beat(turns: Tensor, period_s: Tensor, timing: Timing) -> Tensor:
    position, reach = ramp(turns.shape[-1], turns), period_s * (CLOCK_FPS / 2)
    return sample(turns, position + reach, timing) - sample(turns, position - reach, timing)


def _weights(noise_s: Tensor, sure: Tensor, traces: Traces) -> Tensor:
    edge = round(EDGE_S * CLOCK_FPS)
    settled = sure & (moving_sum(traces.present.to(noise_s.dtype), edge) > 2 * edge + 0.5)
    power = moving_mean(noise_s.square(), edge, traces.timing)
    usual = median_of(power, settled).nan_to_num().unsqueeze(-1)
    return settled / (1 + (power / (BURST * usual + 1e-7)).clamp(max=1e3) ** 4)


def _doubtful_turns(arrow: Tensor, timing: Timing) -> Tensor:
    """Where the tip passes near zero, noise decides on which side, and so adds or drops a beat."""
    power = arrow.square().sum(0)
    floor = FADED * timing.mean(power) + TINY
    radians = _swept(arrow).abs() / (power + floor / 100)
    return radians / (2 * math.pi) / (1 + (power / floor).clamp(max=1e3) ** 2)


def follow_intervals(traces: Traces, tracked: Tracked) -> Intervals:
    timing, windowing = traces.timing, tracker_windows(traces.timing)
    wave = tracked.pulse * (timing.mean(tracked.pulse.square()) + TINY).rsqrt()
    both = torch.stack([tracked.bpm, tracked.confidence], 1)
    ridge_bpm, confidence = windowing.along(both).unbind(1)
    bpm = ridge_bpm
    for cutoff_hz in (FOLLOW_HZ, FOLLOW_HZ, SLOW_HZ):
        arrow = _lowpass(mixed_down(wave, bpm), timing, cutoff_hz, 2)
        bpm = bpm + _swept(arrow) / _power(arrow, timing) * (60 * CLOCK_FPS / (2 * math.pi))
    bpm = bpm.clamp(ridge_bpm / 2, 2 * ridge_bpm)

    mixed = mixed_down(wave, bpm)
    slow = _lowpass(mixed, timing, SLOW_HZ, 2)
    top_hz = (INTERVAL_SHARE / 60 * timing.mean(bpm)).clamp(max=INTERVAL_HZ)
    arrow = _lowpass(mixed, timing, top_hz, 4)
    fast = arrow - slow
    along, across = (slow * fast).sum(0), slow[0] * fast[1] - slow[1] * fast[0]
    period_s = (60 / bpm).unsqueeze(1)
    turns = torch.stack([across, along], 1) / (2 * math.pi * _power(slow, timing).unsqueeze(1))
    early_s, noise_s = (period_s * _over_a_beat(turns, period_s, timing)).unbind(1)

    sure = traces.present & (confidence >= SURE_CONFIDENCE)
    weight, doubtful_turns = _weights(noise_s, sure, traces), _doubtful_turns(arrow, timing) * sure
    return Intervals(bpm, period_s.squeeze(1) - early_s, noise_s, sure, weight, doubtful_turns)
