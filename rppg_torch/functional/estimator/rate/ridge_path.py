"""Ridge tracking: a hidden Markov model with a state for each rate. Its best path is the rate."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.options import Band
from rppg_torch._core.precision import constant, precise
from rppg_torch._core.series import moving_sum, pick
from rppg_torch.functional.estimator.rate.layout import HOP_S, WINDOW_S, lasting, rate_grid
from rppg_torch.functional.estimator.rate.phase import followed_rates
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
LEVEL_EVERY = 10  # windows, through which float64 holds them and their gradients with no scaling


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


def _log_transitions(freqs: Tensor) -> Tensor:
    """Return `(2, F, F)`, for a usual and a calm heart."""
    steps = constant([[[STEP_BPM**-2]], [[CALM_STEP_BPM**-2]]], freqs)
    return 1 - (1 - 2 * steps * step_costs(freqs, HOP_S, 1)).sqrt()


def _posteriors(log_likelihood: Tensor, log_transitions: Tensor) -> Tensor:
    """Return each rate's probability for a usual and a calm heart, by forward-backward."""
    moves = precise(log_transitions).clamp(min=LEAST_LOG_CHANCE).exp()
    moves = moves / moves.sum(-1, keepdim=True).amax(1, keepdim=True)
    moves = moves + torch.diag_embed(1 - moves.sum(-1))  # symmetric, so the edges attract nothing
    relative = precise(log_likelihood - log_likelihood.amax(-1, keepdim=True))
    likelihood = relative.clamp(min=LEAST_LOG_CHANCE).exp()
    # Both hearts and both directions run side by side, as (2, 2 * B, F).
    both_ways = torch.cat([likelihood, likelihood.flip(1)]).unbind(1)
    messages = [torch.ones_like(both_ways[0]).expand(2, -1, -1)]
    level_every = LEVEL_EVERY if moves.dtype == torch.float64 else 1
    for step, window in enumerate(both_ways[:-1], 1):
        message = torch.bmm(messages[-1] * window, moves)
        messages.append(message if step % level_every else message / message.sum(-1, keepdim=True))
    logs = torch.stack(messages, 2).log()
    forward, backward = (logs - logs.amax(-1, keepdim=True)).to(log_likelihood.dtype).chunk(2, 1)
    return torch.softmax(forward + log_likelihood + backward.flip(2), -1)


def _mean_near(posterior: Tensor, freqs: Tensor, index: Tensor) -> Tensor:
    """Return the posterior's mean near a path, in bpm."""
    path_bpm = 60 * pick(freqs, index)
    offset = 60 * freqs - path_bpm.unsqueeze(-1)  # (B, windows, F)
    weights = (posterior + 1e-12) * (offset.abs() <= NEAR_BPM + 0.5)
    return path_bpm + (weights * offset).sum(-1) / weights.sum(-1)


def follow_ridge(spectra: Spectra, band_bpm: Band) -> Ridge:
    freqs, windowing = rate_grid(band_bpm, spectra.snr), spectra.windowing
    news = _news(spectra.measured.to(freqs.dtype))
    log_likelihood = _log_likelihood(spectra, freqs) * news.unsqueeze(-1)
    log_likelihood = torch.where(spectra.allowed, log_likelihood, LEAST_LOG_CHANCE)
    log_likelihood = windowing.windows.cut(log_likelihood.mT).mT  # padding tells nothing
    log_transitions = _log_transitions(freqs)
    index = viterbi(log_likelihood, log_transitions[0])
    posterior, calm_posterior = _posteriors(log_likelihood, log_transitions)
    mean_bpm = _mean_near(posterior, freqs, index)
    are_short = windowing.timing.values(lambda fps, count: count < WINDOW_S * fps)
    if any(are_short):  # the lobe is wider, and the floor tilts it
        near = (60 * freqs - mean_bpm.unsqueeze(-1)).abs() <= NEAR_BPM
        near = near & windowing.timing.spread(are_short, near)
        mean_bpm = 60 * peak_among(spectra.power, freqs, near, mean_bpm / 60)
    snr = pick(spectra.snr, index)
    bpm = mean_bpm.lerp(followed_rates(spectra.wave, windowing, mean_bpm), snr / (snr + PHASE_SNR))
    bpm = bpm.clamp(*band_bpm)
    return Ridge(bpm, index, news, windowing.along(bpm), posterior, calm_posterior)
