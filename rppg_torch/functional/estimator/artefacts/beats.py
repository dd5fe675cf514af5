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
from rppg_torch.functional.estimator.artefacts.form import Answer, Artefact, Findings
from rppg_torch.functional.estimator.rate.phase import demodulated, window_means
from rppg_torch.functional.estimator.rate.rhythm import Rhythm

PAIR_DIVISORS = (1, 2, 3)  # The ridge may be any of these harmonics of a pair.
CYCLE_HARMONICS, CYCLE_POINTS = 6, 48  # A mean cycle is made of so many, and drawn at so many.
CYCLE_WINDOWS = 5  # Cycles are averaged within this reach.
SHAPE_SNR = 6.0  # With less in its second or third harmonic, a cycle's shape cannot be seen.
SECOND_UPSTROKE = (
    0.4  # A second beat has this share of the steepest slope. A dicrotic wave has less.
)
UNEVEN_CYCLES = 0.05  # It lies this far from half a cycle. A strong second harmonic gives 0.03.
UNEVEN_ODDS = 10.0  # against a ridge through such pairs
ADVISED_UNEVEN_SHARE = 0.25  # of the windows


def _mean_cycles(rhythm: Rhythm, harmonics: Tensor) -> tuple[Tensor, Tensor]:
    """Return the slope's Fourier series, as two parts of `(B, divisors, harmonics, windows)`."""
    slope = pad(rhythm.waveforms.pulse.detach().diff(), (1, 0))
    divisors = constant(PAIR_DIVISORS, slope)[:, None, None]
    rates = rhythm.carrier_bpm.detach()[:, None, None] / divisors * harmonics
    real, imaginary = window_means(demodulated(slope[:, None, None], rates), rhythm.windowing)

    # Each window's cycle is started at its fundamental's peak, so that windows can be averaged.
    phase, amplitude = imaginary.atan2(real), imaginary.hypot(real)
    phase = phase - harmonics * phase[:, :, :1]
    phasor = amplitude * torch.stack([phase.cos(), phase.sin()])
    real, imaginary = mean_around(phasor, rhythm.measured[:, None, None], CYCLE_WINDOWS)
    return real, imaginary


def _has_uneven_pair(slope: Tensor) -> Tensor:
    """Mark the cycles, of `(..., CYCLE_POINTS)`, that have a second upstroke off their middle."""
    points = torch.arange(CYCLE_POINTS, device=slope.device)
    slope = slope.gather(-1, (slope.abs().argmax(-1, keepdim=True) + points) % CYCLE_POINTS)
    slope = slope * slope[..., :1].sign()  # A waveform may be upside down.
    steepest = slope[..., 0]

    middle_half = slope[..., CYCLE_POINTS // 4 : -CYCLE_POINTS // 4 + 1]
    second, place = middle_half.max(-1)
    is_steep = second > SECOND_UPSTROKE * steepest
    is_uneven = (place / CYCLE_POINTS - 1 / 4).abs() > UNEVEN_CYCLES
    # Three even beats have another upstroke just as far on the other side of the middle.
    is_only_one = pick(middle_half.flip(-1), place) < second / 2
    return is_steep & is_uneven & is_only_one


def uneven_pairs(rhythm: Rhythm) -> Answer:
    """Suspect a ridge whose mean cycle holds two beats at uneven intervals."""
    harmonics = 1 + ramp(CYCLE_HARMONICS, rhythm.bpm).unsqueeze(-1)
    real, imaginary = _mean_cycles(rhythm, harmonics)
    angles = 2 * math.pi / CYCLE_POINTS * harmonics * ramp(CYCLE_POINTS, real)
    slope = real.mT @ angles.cos() - imaginary.mT @ angles.sin()  # (B, divisors, windows, points)

    _, second, third, *_ = (real.square() + imaginary.square()).unbind(2)
    is_visible = torch.minimum(second, third) > SHAPE_SNR * rhythm.noise.unsqueeze(1)
    is_uneven = (_has_uneven_pair(slope) & is_visible).any(1).to(slope.dtype)
    return Answer(suspicion=UNEVEN_ODDS * is_uneven, signs={"is_uneven": is_uneven})


def advise(findings: Findings) -> str | None:
    if findings.signs["is_uneven"] > ADVISED_UNEVEN_SHARE:
        return "The beats are uneven: they come in pairs, which a steady rate does not describe."
    return None


ARTEFACT = Artefact(in_rhythm=(uneven_pairs,), is_decisive=True, advise=advise)
