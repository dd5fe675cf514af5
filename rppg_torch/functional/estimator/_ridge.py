"""Ridge tracking: a hidden Markov model with a state for each rate. Its best path is the rate."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.series import moving_sum
from rppg_torch.functional._ridge import peak_among, step_costs, viterbi
from rppg_torch.functional.estimator._grid import HOP_S, rate_grid
from rppg_torch.functional.estimator._spectra import Spectra

STEP_BPM = 1.7  # the usual change in a second; larger ones cost in proportion, not by their square
KNEE, GAIN = 4.0, 3.0  # the likelihood has Student's tails, so one burst cannot outvote a ridge
OVERLAP = 0.25  # each window brings about this share of an independent window's news
HARMONIC = 0.3  # of its own score, per unit of it, that a rate may gain from its second harmonic
SNAP_BPM = 4  # the path moves to a spectral peak that is this near
LEAST_LOG_CHANCE = -30.0  # keeps products of probabilities within float32's range


class Ridge(NamedTuple):
    bpm: Tensor  # (B, windows)
    rate_posterior: Tensor  # (B, windows, F), each rate's probability given all windows


def _log_likelihood(spectra: Spectra, freqs: Tensor) -> Tensor:
    """Return that of a pulse at each rate against noise alone, `(B, windows, F)`."""
    own = GAIN * (spectra.snr / KNEE).log1p()
    at_double = pad(own, (0, 1))[..., torch.bucketize(2 * freqs - 1e-4, freqs)]
    # Only a clear rate gains from its harmonic, or half of every rate would gain from that rate.
    own = own + torch.minimum(HARMONIC * own.square(), at_double)
    measured = spectra.measured.to(own.dtype)
    neighbours = moving_sum(measured, 1) - measured
    news = measured * (1 - neighbours * (1 - OVERLAP) / 2)  # (B, windows)
    return own * news.unsqueeze(-1)


def _forward_backward(log_likelihood: Tensor, log_transition: Tensor) -> Tensor:
    moves = log_transition.clamp(min=LEAST_LOG_CHANCE).exp()  # (F, F)
    moves = moves / moves.sum(-1).max()
    moves = moves + torch.diag(1 - moves.sum(-1))  # symmetric, so the band's edges attract nothing
    relative = log_likelihood - log_likelihood.amax(-1, keepdim=True)
    likelihood = relative.clamp(min=LEAST_LOG_CHANCE).exp()
    # The two directions run side by side, as (2, B, F).
    messages = [torch.ones_like(likelihood[:, 0]).expand(2, -1, -1)]
    for both in torch.stack([likelihood, likelihood.flip(1)]).unbind(2)[:-1]:
        message = messages[-1] * both @ moves
        messages.append(message / message.sum(-1, keepdim=True))
    forward, backward = torch.stack(messages, 2).log()
    return torch.softmax(forward + log_likelihood + backward.flip(1), -1)


def peak_near(power: Tensor, freqs: Tensor, bpm: Tensor) -> Tensor:
    """Move each rate to the strongest peak within `SNAP_BPM`, if there is one."""
    near = (60 * freqs - bpm.unsqueeze(-1)).abs() <= SNAP_BPM + 1e-3
    return 60 * peak_among(power, freqs, near, bpm / 60)


def follow_ridge(spectra: Spectra) -> Ridge:
    freqs = rate_grid(spectra.snr)
    log_likelihood = _log_likelihood(spectra, freqs)
    log_transition = 1 - (1 - 2 * step_costs(freqs, HOP_S, STEP_BPM)).sqrt()
    path = viterbi(log_likelihood, log_transition)
    bpm = peak_near(spectra.power, freqs, 60 * freqs[path])
    return Ridge(bpm, _forward_backward(log_likelihood, log_transition))
