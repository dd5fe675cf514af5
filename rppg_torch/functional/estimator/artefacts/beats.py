"""Beats that differ in turn. They repeat at half their rate, which a ridge cannot tell.

A weak beat and a strong dicrotic wave look alike, so neither the rate nor its double is believed.
"""

import math

import torch
from torch import Tensor

from rppg_torch._core.options import UNEVEN_BEATS
from rppg_torch._core.series import mean_around, pick, ramp
from rppg_torch.functional.estimator.artefacts.form import Answer, Artefact, Findings
from rppg_torch.functional.estimator.rate.layout import NO_POWER
from rppg_torch.functional.estimator.rate.phase import demodulated, window_means
from rppg_torch.functional.estimator.rate.rhythm import Rhythm

# Beats differ in turn if a rhythm at a part of their rate has this share of their amplitude.
ALTERNATION = 0.05

CYCLE_HARMONICS, CYCLE_POINTS = 6, 48  # A mean cycle is made of so many, and drawn at so many.
CYCLE_WINDOWS = 5  # Cycles are averaged within this reach.
SHAPE_TOP_BPM = 360  # Above this, video holds more of its codec than of the pulse.
SHAPE_SNR = 3.0  # With less, a harmonic is left out of the cycle.
UPSTROKE_END_S, LATEST_DICROTIC_S = 0.2, 0.42  # after its steepest moment
# A second upstroke may be a beat from this share of the first one's slope; or from this, if it
# comes too late for a dicrotic wave.
EARLY_UPSTROKE, LATE_UPSTROKE = 0.35, 0.25
USUAL_UPSTROKE = 0.6  # The suspicion begins at this share of those, which few fingers reach.
LEAST_SHARPNESS = 0.02  # With less, a cycle is one smooth wave, and has no upstrokes to count.
ADVISED_SNR = 5.0  # A fainter ridge may be noise, of whose beats nothing is said.
ADVISED_SHARE = 0.25  # of the windows


def alternation(rhythm: Rhythm) -> Answer:
    """Suspect a ridge with which a slower rhythm within the band keeps in step."""
    slower = rhythm.slower
    amplitude = (slower.shares + NO_POWER).sqrt() * (slower.bpm >= rhythm.band_bpm[0])
    suspicion, best = (amplitude / ALTERNATION).max(-1)
    is_paired = (suspicion > 1) & (rhythm.ridge_snr > ADVISED_SNR)
    signs = {"is_faster": is_paired, "slower_bpm": pick(slower.bpm, best) * is_paired}
    return Answer(suspicion=suspicion, signs=signs)


def _mean_slope(rhythm: Rhythm) -> tuple[Tensor, Tensor]:
    """Return the slope through a mean cycle, `(B, windows, CYCLE_POINTS)`, and its sharpness.

    That is the clear power of its third and fourth harmonics, over its strongest one's.
    """
    # The noise is read halfway between the harmonics.
    multiples = 1 + ramp(2 * CYCLE_HARMONICS, rhythm.bpm).unsqueeze(-1) / 2
    rates = rhythm.carrier_bpm.unsqueeze(1) * multiples
    phasors = demodulated(rhythm.waveforms.notched.unsqueeze(1), rates)
    real, imaginary = window_means(phasors, rhythm.windowing)  # (B, multiples, windows)

    # Each window's cycle is started at its fundamental's peak, so that windows can be averaged.
    power = real.square() + imaginary.square() + NO_POWER
    phase = imaginary.atan2(real + NO_POWER**0.5)
    phase = phase - multiples * phase[:, :1]
    each = torch.stack([power.sqrt() * phase.cos(), power.sqrt() * phase.sin(), power])
    means = mean_around(each, rhythm.measured.unsqueeze(1), CYCLE_WINDOWS)
    phasor, noise, harmonics = means[:2, :, ::2], means[2, :, 1::2], multiples[::2]
    clear_share = (1 - SHAPE_SNR * noise / (phasor.square().sum(0) + NO_POWER)).relu()
    # A high harmonic with no low one is a machine's line that happens to lie there.
    clear_share = clear_share.minimum(clear_share[:, 1:3].amax(1, keepdim=True))
    clear_share = clear_share * (harmonics * rhythm.bpm.unsqueeze(1) < SHAPE_TOP_BPM)
    real, imaginary = phasor * clear_share.where(harmonics > 1, 1)
    angles = 2 * math.pi / CYCLE_POINTS * harmonics * ramp(CYCLE_POINTS, real)
    levels = (real.square() + imaginary.square()) / harmonics.square()
    sharpness = levels[:, 2:4].sum(1) / levels[:, :2].amax(1).clamp(min=NO_POWER)
    return real.mT @ angles.cos() - imaginary.mT @ angles.sin(), sharpness


def second_upstroke(rhythm: Rhythm) -> Answer:
    """Suspect a ridge whose mean cycle rises steeply twice."""
    slope, sharpness = _mean_slope(rhythm)
    points = torch.arange(CYCLE_POINTS, device=slope.device)
    slope = slope.gather(-1, (slope.abs().argmax(-1, keepdim=True) + points) % CYCLE_POINTS)
    steepest = slope[..., :1]  # It is negative if a waveform is upside down.
    share = slope * steepest / (steepest.square() + NO_POWER)

    period_s = 60 / rhythm.bpm.detach().unsqueeze(-1)
    after_s = period_s * points / CYCLE_POINTS
    is_apart = torch.minimum(after_s, period_s - after_s) > UPSTROKE_END_S
    # With no fall on each side, a rise is only the first one's shoulder.
    falls = (share < 0).cumsum(-1)
    is_upstroke = is_apart & (falls > 0) & (falls < falls[..., -1:])
    needed = torch.where(after_s > LATEST_DICROTIC_S, LATE_UPSTROKE, EARLY_UPSTROKE)
    steepness = (share * is_upstroke / needed).amax(-1)
    suspicion = (steepness - USUAL_UPSTROKE).relu() / (1 - USUAL_UPSTROKE)
    suspicion = suspicion * (sharpness / LEAST_SHARPNESS - 1).clamp(0, 1)
    is_paired = (suspicion > 1) & (rhythm.ridge_snr > ADVISED_SNR)
    signs = {"is_slower": is_paired, "faster_bpm": 2 * rhythm.bpm * is_paired}
    return Answer(suspicion=suspicion, signs=signs)


def advise(findings: Findings) -> str | None:
    signs = findings.signs
    if findings.named:  # A machine's rhythm has harmonics too.
        return None
    if signs["is_slower"] > signs["is_faster"].clamp(min=ADVISED_SHARE):
        pairs_bpm = signs["faster_bpm"] / signs["is_slower"] / 2
    elif signs["is_faster"] > ADVISED_SHARE:
        pairs_bpm = signs["slower_bpm"] / signs["is_faster"]
    elif signs["is_uneven"] > ADVISED_SHARE:
        bpm = signs["counted_bpm"] / signs["is_uneven"]
        return (
            f"{UNEVEN_BEATS}: about {bpm:.0f} a minute were counted, and a weak one may be missed."
        )
    else:
        return None
    return (
        f"{UNEVEN_BEATS}: they come in pairs, {pairs_bpm:.0f} a minute. The rate is "
        f"{2 * pairs_bpm:.0f} if the weaker ones are beats too, which cannot be told from the skin."
    )


ARTEFACT = Artefact(in_rhythm=(alternation, second_upstroke), is_decisive=True, advise=advise)
