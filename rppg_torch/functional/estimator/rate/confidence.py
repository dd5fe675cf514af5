"""Confidence: the probability that a rate is right, for each window and for the whole recording.

Each is a logistic model over a few measures of the evidence, which says whether the ridge is more
than noise. That is multiplied by the chance that such a ridge is a heart and not an artefact.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.options import RELIABLE_CONFIDENCE
from rppg_torch._core.precision import constant
from rppg_torch._core.series import mean_around, median_of, moving_sum, pick
from rppg_torch.functional.estimator.rate.layout import LOBE_BPM, lasting
from rppg_torch.functional.estimator.rate.noise_model import NO_POWER
from rppg_torch.functional.estimator.rate.ridge_path import Ridge
from rppg_torch.functional.estimator.rate.whitening import Spectra

RIGHT_BPM = 5  # confidence is the probability of being within this
AROUND_WINDOWS = 10
NOISE_SNR = 4.0  # the best path through pure noise comes close to this
SWING_BPM = 5.0  # about its trend within 20 s, at which half of a rate's windows miss a sensor's
# The weaker waveform's SNR counts within these shares of the other's. A codec may have left a pulse
# no colour; and with no colour at all, the two are the same evidence.
LESSER_SHARES = (1 / 6, 2 / 3)
SUREST = 1e-4  # a posterior is not trusted nearer than this to 0 or 1
LEAST_NEWS = 0.1
# The intercept, then a weight for each column of `Evidence`, from `benchmarks.accuracy.hard`.
WINDOW_WEIGHTS = (-1.35, 0.66, 0.52, 1.59, -1.25)
WHOLE_WEIGHTS = (-6.22, 0.9, 4.77, 0.64)


class Evidence(NamedTuple):
    windows: Tensor  # (B, windows, 4)
    whole: Tensor  # (B, 3)
    genuine: Tensor  # (B, windows), 1, less where the ridge may be an artefact or has a rival
    steady: Tensor  # (B, windows), 1, less where the rate swings too fast for a window
    measured: Tensor  # (B, windows) bool


def surer_half(confidence: Tensor, measured: Tensor) -> Tensor:
    """Mark the windows that speak for the whole: the surer half, and every reliable one."""
    middle = median_of(confidence, measured).unsqueeze(-1)
    return measured & (confidence >= middle.clamp(max=RELIABLE_CONFIDENCE))


def _mean_of(values: Tensor, counted: Tensor) -> Tensor:
    return (values * counted).sum(-1) / counted.sum(-1).clamp(min=1)


def _log_odds(posterior: Tensor, near: Tensor) -> Tensor:
    return (posterior * near).sum(-1).logit(SUREST)


def _rival_share(spectra: Spectra, freqs: Tensor, bpm: Tensor, snr: Tensor) -> Tensor:
    """Return the SNR of the clearest other ridge, over `snr`.

    The posterior would crown the stronger of two clear ridges, however slight its lead.
    """
    harmonic = (60 * freqs / bpm.unsqueeze(-1)).round().clamp(min=1) * bpm.unsqueeze(-1)
    rivals = ((60 * freqs - harmonic).abs() > LOBE_BPM) & spectra.allowed  # (B, windows, F)
    rival_snr = lasting(spectra.snr * rivals, spectra.measured, AROUND_WINDOWS).amax(-1)
    return (rival_snr - NOISE_SNR).relu() / (snr + NO_POWER**0.5)


def gather_evidence(spectra: Spectra, freqs: Tensor, ridge: Ridge, doubt: Tensor) -> Evidence:
    """Weigh a ridge. `doubt` is the odds, `(B, windows)`, that another rate has left it."""
    measured, distance = spectra.measured, (60 * freqs - ridge.bpm.unsqueeze(-1)).abs()
    on_ridge = (spectra.snr, spectra.lesser_snr, spectra.artefact_share)
    snr, lesser_snr, artefact_share = (pick(values, ridge.path) for values in on_ridge)
    lesser_snr = lesser_snr.clamp(*(share * snr for share in LESSER_SHARES))

    odds = _log_odds(ridge.rate_posterior, distance <= RIGHT_BPM)
    calm_odds = _log_odds(ridge.calm_posterior, distance <= LOBE_BPM)
    levels = torch.stack([calm_odds, snr.log1p(), lesser_snr.log1p(), ridge.bpm])
    calm, level, lesser_level, trend_bpm = mean_around(levels, measured, AROUND_WINDOWS)
    swing = mean_around((ridge.bpm - trend_bpm).square(), measured, AROUND_WINDOWS) / SWING_BPM**2
    rival_share = _rival_share(spectra, freqs, ridge.bpm, level.expm1())

    # The longer the noise, the better its best ridge, so length counts too.
    news_around = moving_sum(ridge.news, AROUND_WINDOWS).amax(-1, keepdim=True).expand_as(odds)
    length_around, length = (
        x.clamp(min=LEAST_NEWS).log() for x in (news_around, ridge.news.sum(-1))
    )
    means = _mean_of(torch.stack([odds, lesser_level]), measured)
    return Evidence(
        windows=torch.stack([odds, calm, lesser_level, length_around], -1),
        whole=torch.stack([*means, length], -1),
        # The artefact is already an upper bound, so a share well below 1 costs almost nothing.
        genuine=1 / (1 + artefact_share.clamp(max=1e3) ** 4 + rival_share.square() + doubt),
        steady=1 / (1 + swing.clamp(max=1e3) ** 3),
        measured=measured,
    )


def _logit(columns: Tensor, weights: tuple[float, ...]) -> Tensor:
    return weights[0] + (columns * constant(weights[1:], columns)).sum(-1)


def confidences(
    evidence: Evidence,
    window_weights: tuple[float, ...] = WINDOW_WEIGHTS,
    whole_weights: tuple[float, ...] = WHOLE_WEIGHTS,
) -> tuple[Tensor, Tensor]:
    """Return each window's confidence, `(B, windows)`, and the whole's, `(B,)`."""
    logits = _logit(evidence.windows, window_weights)
    windows = logits.sigmoid() * evidence.genuine * evidence.measured
    # The whole's odds are at most its best window's, times the number of independent windows.
    best = torch.where(evidence.measured, logits, logits.amin(-1, keepdim=True)).amax(-1)
    whole = _logit(evidence.whole, whole_weights).minimum(best + evidence.whole[:, -1])
    genuine = _mean_of(evidence.genuine, surer_half(windows, evidence.measured))
    return windows * evidence.steady, whole.sigmoid() * genuine
