"""Fitting a sine whose phase is known at every moment, with errors from the noise beside it.

This is harmonic analysis with several sine tapers. Each taper gives its own estimate of the sine's
complex amplitude. Their weighted mean is the fit, and their scatter about it is the noise.
Differences are fitted, not levels, so that no drift leaks in.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.precision import TINY, exact_einsum
from rppg_torch._core.results import LockIn
from rppg_torch._core.series import ramp
from rppg_torch._core.timing import Timing

# With fewer tapers the scatter is too uncertain. More would cost time, and gain nothing.
FEWEST_TAPERS, MOST_TAPERS = 4, 30


class Carrier(NamedTuple):
    """A rhythm's phase. Each is `(..., T)`."""

    cos: Tensor
    sin: Tensor
    weight: Tensor  # from 0 to 1: how far the phase is known at that moment


class Phasor(NamedTuple):
    """A fitted sine. Each is `(...)`."""

    in_phase: Tensor
    late: Tensor  # the part that is a quarter turn behind the carrier
    variance: Tensor  # of each of those two
    residual: Tensor  # the sum of the tapers' squared distances from the fit

    def clarity(self) -> Tensor:
        """Return Student's t for the part that is in phase."""
        return self.in_phase / (self.variance.sqrt() + TINY)


def _tapers(timing: Timing, noise_hz: float, other: Tensor) -> Tensor:
    """Return `(..., tapers, T - 1)`, which together see `noise_hz` to each side of the rhythm.

    `other` is `(..., 1, T - 1)`. An item that needs fewer tapers than another has zeros for those.
    """

    def taper_count(fps: float, count: int) -> int:
        return min(max(round(2 * noise_hz * count / fps), FEWEST_TAPERS), MOST_TAPERS)

    orders = 1 + ramp(max(timing.values(taper_count)), other).unsqueeze(-1)
    position = (1 + ramp(other.shape[-1], other)) / timing.each(lambda _, count: count, other)
    is_used = (orders <= timing.each(taper_count, other)) & (position < 1)
    return torch.sin(math.pi * orders * position) * is_used


def _root(square: Tensor) -> Tensor:
    """Return the square root, with a finite gradient at 0, whatever the unit."""
    is_positive = square > TINY**2
    return torch.where(is_positive, square, 1).sqrt() * is_positive


class HarmonicFit:
    """Fits signals to one carrier, in two steps: `taper_sums` and then `solved`.

    The sums are few, and linear in the signal. So cells can be read a part at a time, and mixed
    afterwards, and the errors are still those of the mixture.
    """

    def __init__(self, carrier: Carrier, timing: Timing, noise_hz: float) -> None:
        """`timing` is the carrier's."""
        cos_change, sin_change = carrier.cos.diff(), carrier.sin.diff()
        weight = carrier.weight[..., 1:].unsqueeze(-2)
        tapers = _tapers(timing, noise_hz, weight) * weight  # (..., tapers, T - 1)

        # The signal's difference is moved onto the basis, so that signals are read only once.
        basis = torch.cat([tapers * x.unsqueeze(-2) for x in (cos_change, sin_change)], -2)
        nothing = basis.new_zeros(*basis.shape[:-1], 1)
        self._basis = -basis.diff(prepend=nothing, append=nothing)

        # A sine of amplitude 1 would give each taper its `response`.
        power = (cos_change.square() + sin_change.square()).unsqueeze(-2) / 2
        response = self._response = (tapers * power).sum(-1).unsqueeze(-2)  # (..., 1, tapers)
        self._blend = response / (response.square().sum(-1, keepdim=True) + TINY)

        # White noise gives the fit and the residual variances in this ratio, whatever the gaps.
        fit_taper = self._blend @ tapers  # (..., 1, T - 1)
        fit_gain = (fit_taper.square() * power).sum((-2, -1))
        residual_gain = 2 * ((tapers - response.mT * fit_taper).square() * power).sum((-2, -1))
        self._variance_ratio = fit_gain / (residual_gain + TINY)

        # The carrier's mean turn from one sample to the next converts an angle into a delay.
        cos, sin = carrier.cos, carrier.sin
        cross = cos[..., :-1] * sin[..., 1:] - sin[..., :-1] * cos[..., 1:]
        dot = cos[..., :-1] * cos[..., 1:] + sin[..., :-1] * sin[..., 1:]
        mean_cross, mean_dot = ((fit_taper.squeeze(-2) * x).sum(-1) for x in (cross, dot))
        turn = torch.atan2(mean_cross, mean_dot + 1e-12).clamp(min=1e-6)
        self.radians_per_s = turn * timing.each_fps(turn)

    def taper_sums(self, signal: Tensor) -> Tensor:
        """Take `(..., T)` signals to `(..., 2, tapers)`: in phase, and a quarter turn late."""
        sums = exact_einsum("...t,...kt->...k", signal - signal[..., :1], self._basis)
        return sums.unflatten(-1, (2, -1))

    def phasor(self, sums: Tensor) -> Phasor:
        fit = (sums * self._blend).sum(-1, keepdim=True)
        residual = (sums - fit * self._response).square().sum((-2, -1))
        in_phase, late = fit.squeeze(-1).unbind(-1)
        return Phasor(in_phase, late, residual * self._variance_ratio, residual)

    def solved(self, sums: Tensor) -> LockIn:
        in_phase, late, variance, residual = self.phasor(sums)
        size_squared = in_phase.square() + late.square()
        # Noise adds its variance to each square, which would otherwise pass for amplitude.
        amplitude, error = _root(size_squared - 2 * variance), _root(variance)

        is_there = size_squared > TINY**2
        angle = torch.atan2(late * is_there, torch.where(is_there, in_phase, 1))
        # An angle that noise alone decides is spread evenly over a turn, and so can be no worse.
        random_angle = math.pi / math.sqrt(3)
        is_found = amplitude * random_angle > error
        angle_error = (error / torch.where(is_found, amplitude, 1)).where(is_found, random_angle)
        total = sums.square().sum((-2, -1))
        return LockIn(
            amplitude=amplitude,
            amplitude_error=error,
            delay_s=angle / self.radians_per_s,
            delay_error_s=angle_error / self.radians_per_s,
            coherence=(1 - residual / torch.where(is_there, total, 1)).clamp(min=0) * is_there,
        )


def fit_carrier(signal: Tensor, carrier: Carrier, timing: Timing, noise_hz: float) -> LockIn:
    """Fit `(..., T)` signals, over which the carrier broadcasts."""
    fit = HarmonicFit(carrier, timing, noise_hz)
    return fit.solved(fit.taper_sums(signal))
