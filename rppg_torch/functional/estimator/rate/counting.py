"""Counting single beats, where a pulse is clean enough to show them.

Uneven beats leave no ridge, or one that is not their mean rate. They are still told from noise by
their shape: each rises far more steeply than it falls, and yet over several samples.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from rppg_torch._core.series import last_marked, mean_around, ramp
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.signals.spectrograms import Windowing

SHORTEST_BEAT_S, LONGEST_BEAT_S = 0.25, 2.0
# An upstroke is a beat from this share of the steepest one nearby. A dicrotic wave has less.
BEAT_SHARE = 0.35
LEAST_SKEW = 0.7  # of the slope. Noise stays under 0.5.
MOST_SPIKINESS = 3.0  # The slope's kurtosis lies within this of its squared skew, unless it bursts.
MOST_ROUGHNESS = 0.25  # of the slope's power may be lost by smoothing it. A jump loses 0.37.
# Of the power of all rises, so much may lie further than this from any beat.
MOST_STRAY, UPSTROKE_S = 0.04, 0.17
UNEVEN_SHARE = 0.2  # Intervals are uneven if one differs by this share from the one before it.
UNEVEN_WINDOWS = 15
TINY_POWER = 1e-12


class Counted(NamedTuple):
    bpm: Tensor  # (B, windows), the mean rate
    is_uneven: Tensor  # (B, windows) bool: the beats are clear, and their intervals are uneven


def _smoothed(signal: Tensor) -> Tensor:
    return (2 * signal + pad(signal, (1, -1)) + pad(signal, (-1, 1))) / 4


def _highest_within(values: Tensor, reach_s: float) -> Tensor:
    reach = int(reach_s * CLOCK_FPS)
    return max_pool1d(values, 2 * reach + 1, 1, reach)


def count_beats(differences: Tensor, windowing: Windowing, is_countable: Tensor) -> Counted:
    """Count the upstrokes of a pulse with these `(B, T)` differences, either way up."""
    timing = windowing.timing
    rough = differences.detach() / (
        differences.detach().abs().amax(-1, keepdim=True) + TINY_POWER**2
    )
    rough = timing.cut(_smoothed(rough))
    slope = timing.cut(_smoothed(rough))
    slope = slope * (slope**3).sum(-1, keepdim=True).sign()

    is_top = (slope == _highest_within(slope, SHORTEST_BEAT_S)) & (slope > pad(slope, (1, -1)))
    is_beat = is_top & (slope > BEAT_SHARE * _highest_within(slope, LONGEST_BEAT_S / 2))

    # Each beat that follows another holds its interval, and its change from the one before.
    before = pad(last_marked(is_beat), (1, -1), value=-1)
    interval = (ramp(slope.shape[-1], slope) - before) * (is_beat & (before >= 0))
    previous = interval.gather(-1, before.clamp(min=0))
    change = (interval - previous).abs() * (interval * previous > 0)

    rising, is_stray = slope.relu() ** 2, 1 - _highest_within(is_beat.to(slope.dtype), UPSTROKE_S)
    powers = [slope**2, slope**3, slope**4, rough**2, rising, rising * is_stray]
    means = windowing.frames(torch.stack([*powers, interval, interval.sign()])).sum(-1)
    variance, third, fourth, rough_variance, rise, stray, span, beats = (
        means / windowing.within.each(lambda _, length: length, means[0])
    )
    skew = third / (variance + TINY_POWER) ** 1.5
    spikiness = fourth / (variance + TINY_POWER) ** 2 - skew**2
    longest, most_change = windowing.frames(torch.stack([interval, change])).amax(-1)
    mean_interval = span / (beats + TINY_POWER)
    is_clear = (
        (skew > LEAST_SKEW)
        & (spikiness < MOST_SPIKINESS)
        & (variance > (1 - MOST_ROUGHNESS) * rough_variance)
        & (stray < MOST_STRAY * rise)
        & (longest < LONGEST_BEAT_S * CLOCK_FPS)
    )
    is_uneven = is_clear & (most_change > UNEVEN_SHARE * mean_interval + 1)
    # Noise passes all that in a window now and then, but not in most of them.
    is_uneven = mean_around(is_uneven.to(slope.dtype), is_countable, UNEVEN_WINDOWS) > 1 / 2
    return Counted(60 * CLOCK_FPS / mean_interval.clamp(min=1), is_uneven & is_clear & is_countable)
