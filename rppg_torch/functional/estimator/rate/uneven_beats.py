"""Beats that come in uneven pairs. They repeat at half their rate, which a ridge cannot tell.

The pulse's slope is averaged over its cycles, at the ridge's rate and at parts of it. Such pairs
then show two upstrokes that are not half a cycle apart. A dicrotic wave is less steep.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.precision import constant
from rppg_torch._core.series import mean_around, pick, ramp
from rppg_torch.functional.estimator.rate.phase import mixed_down, window_means
from rppg_torch.functional.estimator.rate.ridge_path import Ridge
from rppg_torch.functional.estimator.rate.whitening import Spectra

HARMONICS, POINTS = 6, 48  # of a cycle
DIVISORS = (1, 2, 3)  # the ridge may be any of these harmonics of a pair
AROUND_WINDOWS = 5
STEEP = 0.4  # of the steepest upstroke, which a second beat has and a dicrotic wave has not
UNEVEN = 0.05  # of a cycle, from its half. A strong second harmonic alone gives at most 0.03.
SEEN_SNR = 6.0  # of the second and third harmonic, without which no such shape can be seen


def uneven_beats(spectra: Spectra, ridge: Ridge, noise: Tensor) -> Tensor:
    """Mark those windows, `(B, windows)`. `noise` is the power of the pulse's `steps` in each."""
    bpm, carrier = ridge.bpm, ridge.carrier.detach()[:, None, None]
    steps = pad(spectra.pulse.detach().diff(), (1, 0))
    orders = 1 + ramp(HARMONICS, bpm).unsqueeze(-1)
    rates = carrier / constant(DIVISORS, bpm)[:, None, None] * orders  # (B, divisors, harmonics, T)
    real, imaginary = window_means(mixed_down(steps[:, None, None], rates), spectra.windowing)
    phase, size = imaginary.atan2(real), imaginary.hypot(real)
    phase = phase - orders * phase[:, :, :1]  # from the same point of each window's cycle
    parts = size * torch.stack([phase.cos(), phase.sin()])
    cos, sin = mean_around(parts, spectra.measured[:, None, None], AROUND_WINDOWS)

    angles = 2 * math.pi / POINTS * orders * ramp(POINTS, bpm)
    slope = cos.mT @ angles.cos() - sin.mT @ angles.sin()  # (B, divisors, windows, points)
    steepest = slope.abs().argmax(-1, keepdim=True)
    slope = slope.gather(-1, (steepest + torch.arange(POINTS, device=bpm.device)) % POINTS)
    slope = slope * slope[..., :1].sign()  # a waveform may be upside down
    middle = slope[..., POINTS // 4 : -POINTS // 4 + 1]
    second, place = middle.max(-1)
    is_pair = (second > STEEP * slope[..., 0]) & ((place / POINTS - 1 / 4).abs() > UNEVEN)
    is_pair = is_pair & (pick(middle.flip(-1), place) < second / 2)  # and not one of three
    power = cos.square() + sin.square()
    is_seen = power[:, :, 1:3].amin(2) > SEEN_SNR * noise.unsqueeze(1)
    return (is_pair & is_seen).any(1)
