"""Ridge tracking: a hidden Markov model with a state for each rate. Its best path is the rate."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.options import Band
from rppg_torch._core.precision import precise
from rppg_torch._core.series import moving_count, pick
from rppg_torch.functional.estimator.rate.layout import HOP_S, WINDOW_S, lasting, rate_grid
from rppg_torch.functional.estimator.rate.phase import follow_beats
from rppg_torch.functional.estimator.rate.spectra import Spectra
from rppg_torch.functional.signals.ridge import peak_among, step_costs, viterbi
from rppg_torch.functional.signals.spectrograms import Windowing

# A rate changes this much in a second. Larger changes cost in proportion, not by their square.
USUAL_CHANGE_BPM = 2.0
CALM_CHANGE_BPM = 1.0  # A heart at rest changes this much, which noise mimics less often.
# The likelihood has Student's tails from this SNR on, so that one burst cannot outvote a ridge.
STUDENT_SNR, STUDENT_GAIN = 6.0, 4.0
INDEPENDENT_SHARE = 0.25  # Windows overlap, so each counts as this share of an independent one.

# Noise seldom keeps up this SNR within this reach, which spans a window's length.
CLEAR_RATE_SNR, CLEAR_RATE_WINDOWS = 5.0, 5
HARMONIC_CAP = 0.3  # A rate gains from a harmonic at most this times its own score squared.

NEAR_BPM = 10  # Rates this near the path are in its lobe, or within a resting heart's swing.
PHASE_SNR = 2.0  # From here on, the phase tells the rate better than the posterior does.
LEAST_LOG_CHANCE = -30.0  # This keeps products of probabilities within float32's range.
RESCALE_WINDOWS = 10  # In float64, those products and their gradients last this long unscaled.


class Ridge(NamedTuple):
    bpm: Tensor  # (B, windows), like the next two
    path: Tensor  # the best one, as indices of rates
    effective_windows: Tensor  # how much of an independent window each one is worth
    posterior: Tensor  # (B, windows, F), each rate's probability given all windows
    calm_posterior: Tensor  # the same for a heart that changes slowly
    fundamental: Tensor  # (B, T), the part of the pulse that lies along it


def _score(snr: Tensor) -> Tensor:
    """Return the log-likelihood of a pulse against noise alone."""
    return STUDENT_GAIN * (snr / STUDENT_SNR).log1p()


def _harmonic_credit(score: Tensor, spectra: Spectra, freqs: Tensor) -> Tensor:
    """Return what each rate's `score`, `(B, windows, F)`, gains from its next two harmonics."""
    above_noise = (score - _score(torch.ones_like(freqs))).relu()
    multiples = torch.bucketize(torch.stack([2 * freqs, 3 * freqs]) - 1e-4, freqs)
    harmonics = pad(above_noise, (0, 1))[..., multiples]  # (B, windows, 2, F); 0 beyond the band
    credit = harmonics.minimum(HARMONIC_CAP * score.square().unsqueeze(-2)).sum(-2)
    # Only a clear rate gains from its harmonics, or half of every rate would gain from that rate.
    clearness = lasting(spectra.snr, spectra.measured, CLEAR_RATE_WINDOWS) ** 3
    return credit * clearness / (clearness + CLEAR_RATE_SNR**3)


def _effective_windows(measured: Tensor) -> Tensor:
    """A window with no measured neighbour counts fully, and one between two counts the least."""
    neighbours = moving_count(measured, 1) - measured
    return measured * (1 - neighbours * (1 - INDEPENDENT_SHARE) / 2)


def _log_transitions(freqs: Tensor, change_bpm: float) -> Tensor:
    """Return `(F, F)`: Gaussian for small changes of rate, and Laplacian for large ones."""
    return 1 - (1 - 2 * change_bpm**-2 * step_costs(freqs, HOP_S, 1)).sqrt()


def _posteriors(log_likelihood: Tensor, log_transitions: Tensor) -> Tensor:
    """Return each rate's probability, `(models, B, windows, F)`, by the forward-backward method.

    `log_transitions` is `(models, F, F)`.
    """
    moves = precise(log_transitions).clamp(min=LEAST_LOG_CHANCE).exp()
    moves = moves / moves.sum(-1, keepdim=True).amax(1, keepdim=True)
    # What a row lacks goes to staying put. The matrix is then symmetric, so no edge attracts.
    moves = moves + torch.diag_embed(1 - moves.sum(-1))
    relative = precise(log_likelihood - log_likelihood.amax(-1, keepdim=True))
    likelihood = relative.clamp(min=LEAST_LOG_CHANCE).exp()

    # All models and both directions run side by side, so that a message is (models, 2 * B, F).
    both_ways = torch.cat([likelihood, likelihood.flip(1)]).unbind(1)
    messages = [torch.ones_like(both_ways[0]).expand(len(moves), -1, -1)]
    rescale_every = RESCALE_WINDOWS if moves.dtype == torch.float64 else 1
    for count, window in enumerate(both_ways[:-1], 1):
        message = torch.bmm(messages[-1] * window, moves)
        if count % rescale_every == 0:
            message = message / message.sum(-1, keepdim=True)
        messages.append(message)
    logs = torch.stack(messages, 2).log()
    forward, backward = (logs - logs.amax(-1, keepdim=True)).to(log_likelihood.dtype).chunk(2, 1)
    return torch.softmax(forward + log_likelihood + backward.flip(2), -1)


def _mean_near(posterior: Tensor, freqs: Tensor, path: Tensor) -> Tensor:
    """Return the posterior's mean near a path, in bpm."""
    path_bpm = 60 * pick(freqs, path)
    offset = 60 * freqs - path_bpm.unsqueeze(-1)  # (B, windows, F)
    weights = (posterior + 1e-12) * (offset.abs() <= NEAR_BPM + 0.5)
    return path_bpm + (weights * offset).sum(-1) / weights.sum(-1)


def _peak_if_short(bpm: Tensor, power: Tensor, freqs: Tensor, windowing: Windowing) -> Tensor:
    """Move the rate of an item that is shorter than a window to the nearest peak of its power.

    Its lobe is wider, so the slope of the floor would pull the peak of its SNR aside.
    """
    are_short = windowing.timing.values(lambda fps, count: count < WINDOW_S * fps)
    if not any(are_short):
        return bpm
    near = (60 * freqs - bpm.unsqueeze(-1)).abs() <= NEAR_BPM
    near = near & windowing.timing.spread(are_short, near)
    return 60 * peak_among(power, freqs, near, bpm / 60)


def follow_ridge(
    spectra: Spectra,
    pulse: Tensor,
    windowing: Windowing,
    band_bpm: Band,
    without: Collection[str] = (),
) -> Ridge:
    """Track the rate through the `spectra` of a `(B, T)` pulse."""
    freqs = rate_grid(band_bpm, spectra.snr)
    score = _score(spectra.snr)
    if "harmonics" not in without:
        score = score + _harmonic_credit(score, spectra, freqs)
    effective_windows = _effective_windows(spectra.measured.to(freqs.dtype))
    log_likelihood = score * effective_windows.unsqueeze(-1)
    log_likelihood = torch.where(spectra.allowed, log_likelihood, LEAST_LOG_CHANCE)
    log_likelihood = windowing.windows.cut(log_likelihood.mT).mT  # Padding tells nothing.

    usual, calm = (_log_transitions(freqs, x) for x in (USUAL_CHANGE_BPM, CALM_CHANGE_BPM))
    path = viterbi(log_likelihood, usual)
    posterior, calm_posterior = _posteriors(log_likelihood, torch.stack([usual, calm]))

    bpm = _peak_if_short(_mean_near(posterior, freqs, path), spectra.power, freqs, windowing)
    beats_bpm, fundamental = follow_beats(pulse, windowing, bpm)
    if "phase" not in without:
        snr = pick(spectra.snr, path)
        bpm = bpm.lerp(beats_bpm, snr / (snr + PHASE_SNR))
    bpm = bpm.clamp(*band_bpm)
    return Ridge(bpm, path, effective_windows, posterior, calm_posterior, fundamental)
