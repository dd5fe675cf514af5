"""Fitting a sine whose phase is known at every moment, with errors from the noise beside it.

This is harmonic analysis with several sine tapers. Each taper gives its own estimate of the sine's
complex amplitude. Their weighted mean is the fit, and their scatter about it is the noise.
Differences are fitted, not levels, so that no drift leaks in.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.precision import TINY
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


def fit_carrier(signal: Tensor, carrier: Carrier, timing: Timing, noise_hz: float) -> LockIn:
    """Fit `(..., T)` signals, over which the carrier broadcasts. `timing` is the carrier's."""
    cos_change, sin_change = carrier.cos.diff(), carrier.sin.diff()
    weight = carrier.weight[..., 1:].unsqueeze(-2)
    tapers = _tapers(timing, noise_hz, weight) * weight  # (..., tapers, T - 1)

    # Each taper's sum of the signal's differences times the carrier's. The difference is moved onto
    # the basis, so that the signals, which may be many, are read only once.
    basis = torch.cat([tapers * change.unsqueeze(-2) for change in (cos_change, sin_change)], -2)
    nothing = basis.new_zeros(*basis.shape[:-1], 1)
    basis = -basis.diff(prepend=nothing, append=nothing)
    sums = torch.einsum("...t,...kt->...k", signal - signal[..., :1], basis)
    sums = sums.unflatten(-1, (2, -1))  # (..., 2, tapers): in phase, and a quarter turn late

    # A sine of amplitude 1 would give each taper its `response`.
    power = (cos_change.square() + sin_change.square()).unsqueeze(-2) / 2
    response = (tapers * power).sum(-1).unsqueeze(-2)  # (..., 1, tapers)
    blend = response / (response.square().sum(-1, keepdim=True) + TINY)
    fit = (sums * blend).sum(-1, keepdim=True)
    residual = (sums - fit * response).square().sum((-2, -1))

    # White noise gives the fit and the residual variances in this ratio, whatever the gaps.
    fit_taper = blend @ tapers  # (..., 1, T - 1)
    fit_gain = (fit_taper.square() * power).sum((-2, -1))
    residual_gain = 2 * ((tapers - response.mT * fit_taper).square() * power).sum((-2, -1))
    variance = residual * fit_gain / (residual_gain + TINY)  # of each of the fit's two parts

    in_phase, late = fit.squeeze(-1).unbind(-1)
    size_squared = in_phase.square() + late.square()
    # Noise adds its variance to each of the two squares, and would otherwise pass for amplitude.
    amplitude, error = _root(size_squared - 2 * variance), _root(variance)

    # The carrier's mean turn from one sample to the next converts an angle into a delay.
    cos, sin = carrier.cos, carrier.sin
    cross = cos[..., :-1] * sin[..., 1:] - sin[..., :-1] * cos[..., 1:]
    dot = cos[..., :-1] * cos[..., 1:] + sin[..., :-1] * sin[..., 1:]
    mean_cross, mean_dot = ((fit_taper.squeeze(-2) * x).sum(-1) for x in (cross, dot))
    turn = torch.atan2(mean_cross, mean_dot + 1e-12).clamp(min=1e-6)
    radians_per_s = turn * timing.each_fps(turn)

    is_there = size_squared > TINY**2
    angle = torch.atan2(late * is_there, torch.where(is_there, in_phase, 1))
    # An angle that noise alone decides is spread evenly over a turn, and so can be no worse.
    random_angle = math.pi / math.sqrt(3)
    is_found = amplitude * random_angle > error
    angle_error = torch.where(is_found, error / torch.where(is_found, amplitude, 1), random_angle)
    total = sums.square().sum((-2, -1))
    return LockIn(
        amplitude=amplitude,
        amplitude_error=error,
        delay_s=angle / radians_per_s,
        delay_error_s=angle_error / radians_per_s,
        coherence=(1 - residual / torch.where(is_there, total, 1)).clamp(min=0) * is_there,
    )
