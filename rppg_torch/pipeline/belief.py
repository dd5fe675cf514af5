"""The rate in each window, and the probability that it is right.

A hidden Markov model has a state for each rate. Its best path is the rate. Its posterior near
that path falls when a second ridge explains the video nearly as well.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.functional._ridge import step_costs, viterbi
from rppg_torch.functional._series import is_peak, moving_sum, pick
from rppg_torch.functional._spectral import refine
from rppg_torch.pipeline.clock import CLOCK_FPS
from rppg_torch.pipeline.evidence import HOP_S, WINDOW_S, Evidence, mean_around, rate_grid

STEP_BPM = 1.7  # the usual change in a second; larger ones cost in proportion, not by their square
KNEE, GAIN = 4.0, 3.0  # the likelihood has Student's tails, so one burst cannot outvote a ridge
OVERLAP = 0.25  # each window brings about this share of an independent window's news
HARMONIC = 0.3  # of its own score, per unit of it, that a rate may gain from its second harmonic
RIGHT_BPM = 5  # confidence is the probability of being within this
LOBE_BPM, CLEAR_SNR = 12, 20.0  # the half-width of a 10 s Hann window's lobe
FAINT_SNR, AROUND_WINDOWS = 4.0, 10  # the best path through pure noise comes close to this
FAINT_CEILING = 0.85
SNAP_BPM = 4  # the path moves to a spectral peak that is this near
CALIBRATION = (-0.05, 0.87)  # intercept and slope on the log-odds, from `python -m benchmarks.hard`


class Belief(NamedTuple):
    """Each is `(B, windows)`."""

    bpm: Tensor
    log_odds: Tensor  # of the posterior near `bpm`
    genuine: Tensor  # 1, less where another ridge is clear too, or an echo could be this one
    faint: Tensor  # the ridge is barely above the noise, however smooth it is

    def confidence(self, calibration: tuple[float, float] = CALIBRATION) -> Tensor:
        chance = torch.sigmoid(calibration[0] + calibration[1] * self.log_odds) * self.genuine
        return torch.where(self.faint, chance.clamp(max=FAINT_CEILING), chance)


def _scores(evidence: Evidence, freqs: Tensor) -> Tensor:
    """Return the log-likelihood of a pulse at each rate, `(B, windows, F)`."""
    own = GAIN * (evidence.snr / KNEE).log1p()
    doubled = pad(own, (0, 1))[..., torch.bucketize(2 * freqs - 1e-4, freqs)]
    # Only a clear rate gains from its harmonic, or half of every rate would gain from that rate.
    own = own + torch.minimum(HARMONIC * own.square(), doubled)
    measured = evidence.measured.float()
    neighbours = moving_sum(measured, 1) - measured
    return own * (measured * (1 - neighbours * (1 - OVERLAP) / 2)).unsqueeze(-1)


def _posterior(scores: Tensor, costs: Tensor) -> Tensor:
    """Return each rate's probability given all windows, by the forward-backward algorithm."""
    moves = costs.clamp(min=-30).exp()
    moves = moves / moves.sum(-1).max()
    moves = moves + torch.diag(1 - moves.sum(-1))  # symmetric, so the band's edges attract nothing
    likelihoods = (scores - scores.amax(-1, keepdim=True)).clamp(min=-30).exp()
    passes = [torch.ones_like(likelihoods[:, 0]).expand(2, -1, -1)]
    for both in torch.stack([likelihoods, likelihoods.flip(1)]).unbind(2)[:-1]:
        step = passes[-1] * both @ moves
        passes.append(step / step.sum(-1, keepdim=True))
    forward, backward = torch.stack(passes, 2).log()
    return torch.softmax(forward + scores + backward.flip(1), -1)


def peak_near(power: Tensor, freqs: Tensor, bpm: Tensor) -> Tensor:
    """Move each rate to the strongest peak within `SNAP_BPM`, if there is one."""
    allowed = is_peak(power) & ((60 * freqs - bpm.unsqueeze(-1)).abs() <= SNAP_BPM + 1e-3)
    index = torch.where(allowed, power, -1).argmax(-1)
    return torch.where(allowed.any(-1), 60 * refine(power, freqs, index), bpm)


def _rival(evidence: Evidence, freqs: Tensor, bpm: Tensor) -> Tensor:
    """Return the SNR of the best lasting ridge that is neither `bpm` nor a harmonic of it.

    The posterior alone would crown the stronger of two clear ridges, however slight its lead.
    """
    multiple = (60 * freqs / bpm.unsqueeze(-1)).round().clamp(min=1)
    apart = (60 * freqs - multiple * bpm.unsqueeze(-1)).abs() > LOBE_BPM
    scores = (evidence.snr * apart).log1p().mT
    return mean_around(scores, evidence.measured.unsqueeze(1), AROUND_WINDOWS).amax(1).expm1()


def believe(evidence: Evidence) -> Belief:
    freqs = rate_grid(evidence.snr)
    scores = _scores(evidence, freqs)
    costs = 1 - (1 - 2 * step_costs(freqs, HOP_S, STEP_BPM)).sqrt()
    bpm = peak_near(evidence.power, freqs, 60 * freqs[viterbi(scores, costs)])
    distance = (60 * freqs - bpm.unsqueeze(-1)).abs()
    snr, power, echo = (
        pick(values, distance.argmin(-1))
        for values in (evidence.snr, evidence.power, evidence.echo)
    )
    # A clear peak is placed exactly, so all that lies on its own lobe speaks for it.
    reach = RIGHT_BPM + (LOBE_BPM - RIGHT_BPM) * snr.square() / (snr.square() + CLEAR_SNR**2)
    reach = reach * max(WINDOW_S * CLOCK_FPS / evidence.pulse.shape[-1], 1)  # wider in a short clip
    near = (_posterior(scores, costs) * (distance <= reach.unsqueeze(-1))).sum(-1)
    around = mean_around(snr.log1p(), evidence.measured, AROUND_WINDOWS).expm1()
    doubts = (
        echo / (power + 1e-20),
        (_rival(evidence, freqs, bpm) - FAINT_SNR).relu() / (around + 1e-9),
    )
    genuine = 1 / (1 + doubts[0].square() + doubts[1].square())
    return Belief(bpm, near.logit(1e-4), genuine, around < FAINT_SNR)
