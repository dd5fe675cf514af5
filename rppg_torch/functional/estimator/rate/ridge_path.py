"""Ridge tracking: a hidden Markov model with a state for each rate. Its best path is the rate."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.options import Band
from rppg_torch._core.series import moving_sum, pick
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.rate.layout import HOP_S, WINDOW_S, lasting, rate_grid
from rppg_torch.functional.estimator.rate.phase import along_ridge, followed_rates
from rppg_torch.functional.estimator.rate.whitening import Spectra
from rppg_torch.functional.signals.ridge import peak_among, step_costs, viterbi

STEP_BPM = 2.0  # the usual change in a second; larger ones cost in proportion, not by their square
CALM_STEP_BPM = 1.0  # that of a heart at rest, which noise mimics less often
KNEE, GAIN = 6.0, 4.0  # the likelihood has Student's tails, so one burst cannot outvote a ridge
OVERLAP = 0.25  # each window brings about this share of an independent window's news
CLEAR_SNR, CLEAR_WINDOWS = 5.0, 5  # noise seldom keeps this up through a window's length
HARMONIC_CAP = 0.3  # of its own score, per unit of it, that a rate may gain from a harmonic
NEAR_BPM = 10  # of the path: a peak's lobe, and a resting heart's swing
PHASE_SNR = 2.0  # from here on, the phase tells the rate better than the posterior does
LEAST_LOG_CHANCE = -30.0  # keeps products of probabilities within float32's range


class Ridge(NamedTuple):
    """Each is `(B, windows)`, but the last three."""

    bpm: Tensor
    path: Tensor  # the best one, as indices of rates
    news: Tensor  # the share of an independent window's evidence that each brings
    carrier: Tensor  # (B, T), the rate at each sample
    rate_posterior: Tensor  # (B, windows, F), each rate's probability given all windows
    calm_posterior: Tensor  # the same, for a heart that changes slowly


def _score(snr: Tensor) -> Tensor:
    return GAIN * (snr / KNEE).log1p()


def _log_likelihood(spectra: Spectra, freqs: Tensor) -> Tensor:
    """Return that of a pulse at each rate against noise alone, `(B, windows, F)`."""
    own = _score(spectra.snr)
    above_noise = own - _score(torch.ones_like(freqs))
    multiples = torch.bucketize(torch.stack([2 * freqs, 3 * freqs]) - 1e-4, freqs)
    harmonics = pad(above_noise.relu(), (0, 1))[..., multiples]  # (B, windows, 2, F)
    # Only a clear rate gains from its harmonics, or half of every rate would gain from that rate.
    clearness = lasting(spectra.snr, spectra.measured, CLEAR_WINDOWS) ** 3
    gained = harmonics.minimum(HARMONIC_CAP * own.square().unsqueeze(-2)).sum(-2)
    return own + gained * clearness / (clearness + CLEAR_SNR**3)


def _news(measured: Tensor) -> Tensor:
    neighbours = moving_sum(measured, 1) - measured
    return measured * (1 - neighbours * (1 - OVERLAP) / 2)


def _log_transition(freqs: Tensor, step_bpm: float = STEP_BPM) -> Tensor:
    return 1 - (1 - 2 * step_costs(freqs, HOP_S, step_bpm)).sqrt()


def _moves(freqs: Tensor, step_bpm: float) -> Tensor:
    moves = _log_transition(freqs, step_bpm).clamp(min=LEAST_LOG_CHANCE).exp()  # (F, F)
    moves = moves / moves.sum(-1).max()
    return moves + torch.diag(1 - moves.sum(-1))  # symmetric, so the band's edges attract nothing


def _posteriors(log_likelihood: Tensor, freqs: Tensor) -> Tensor:
    """Return each rate's probability for a usual and a calm heart, by forward-backward."""
    moves = torch.stack([_moves(freqs, step_bpm) for step_bpm in (STEP_BPM, CALM_STEP_BPM)])
    relative = log_likelihood - log_likelihood.amax(-1, keepdim=True)
    likelihood = relative.clamp(min=LEAST_LOG_CHANCE).exp()
    # Both hearts and both directions run side by side, as (2, 2 * B, F).
    both_ways = torch.cat([likelihood, likelihood.flip(1)]).unbind(1)
    messages = [torch.ones_like(both_ways[0]).expand(2, -1, -1)]
    for window in both_ways[:-1]:
        message = torch.bmm(messages[-1] * window, moves)
        messages.append(message / message.sum(-1, keepdim=True))
    forward, backward = torch.stack(messages, 2).log().chunk(2, 1)
    return torch.softmax(forward + log_likelihood + backward.flip(2), -1)


def _mean_near(posterior: Tensor, freqs: Tensor, index: Tensor) -> Tensor:
    """Return the posterior's mean near a path, in bpm."""
    path_bpm = 60 * pick(freqs, index)
    offset = 60 * freqs - path_bpm.unsqueeze(-1)  # (B, windows, F)
    weights = (posterior + 1e-12) * (offset.abs() <= NEAR_BPM + 0.5)
    return path_bpm + (weights * offset).sum(-1) / weights.sum(-1)


def follow_ridge(spectra: Spectra, band_bpm: Band) -> Ridge:
    freqs = rate_grid(band_bpm, spectra.snr)
    news = _news(spectra.measured.to(freqs.dtype))
    log_likelihood = _log_likelihood(spectra, freqs) * news.unsqueeze(-1)
    log_likelihood = torch.where(spectra.allowed, log_likelihood, LEAST_LOG_CHANCE)
    index = viterbi(log_likelihood, _log_transition(freqs))
    posterior, calm_posterior = _posteriors(log_likelihood, freqs)
    mean_bpm = _mean_near(posterior, freqs, index)
    if spectra.wave.shape[-1] < WINDOW_S * CLOCK_FPS:  # the lobe is wider, and the floor tilts it
        near = (60 * freqs - mean_bpm.unsqueeze(-1)).abs() <= NEAR_BPM
        mean_bpm = 60 * peak_among(spectra.power, freqs, near, mean_bpm / 60)
    snr = pick(spectra.snr, index)
    bpm = mean_bpm.lerp(followed_rates(spectra.wave, mean_bpm), snr / (snr + PHASE_SNR))
    bpm = bpm.clamp(*band_bpm)
    carrier = along_ridge(bpm, spectra.wave.shape[-1])
    return Ridge(bpm, index, news, carrier, posterior, calm_posterior)
