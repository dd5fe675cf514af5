"""Confidence: the probability that a rate is right, for each window and for the whole recording.

Each is a logistic model over a few measures of the evidence, which says whether the ridge is more
than noise. That is multiplied by the chance that such a ridge is a heart and not an artefact.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.options import RELIABLE_CONFIDENCE
from rppg_torch._core.precision import like
from rppg_torch._core.series import mean_around, median_of, moving_sum, pick
from rppg_torch.functional.estimator.rate.layout import LOBE_BPM
from rppg_torch.functional.estimator.rate.noise_model import NO_POWER
from rppg_torch.functional.estimator.rate.ridge_path import Ridge, lasting, lead_of_path
from rppg_torch.functional.estimator.rate.whitening import Spectra

RIGHT_BPM = 5  # confidence is the probability of being within this
AROUND_WINDOWS, FAR_WINDOWS = 10, 30
NOISE_SNR = 4.0  # the best path through pure noise comes close to this
SUREST = 1e-4  # a posterior is not trusted nearer than this to 0 or 1
LEAST_NEWS = 0.1
# The intercept, then a weight for each column of `Evidence`, from `benchmarks.accuracy.hard`.
WINDOW_WEIGHTS = (0.52, 1.01, 0.34, 0.9, -1.0)
WHOLE_WEIGHTS = (-1.01, 0.8, 0.95, -0.86)


class Evidence(NamedTuple):
    windows: Tensor  # (B, windows, 4)
    whole: Tensor  # (B, 3)
    genuine: Tensor  # (B, windows), 1, less where the ridge may be an artefact or has a rival
    measured: Tensor  # (B, windows) bool


def surer_half(confidence: Tensor, measured: Tensor) -> Tensor:
    """Mark the windows that speak for the whole: the surer half, and every reliable one."""
    middle = median_of(confidence, measured).unsqueeze(-1)
    return measured & (confidence >= middle.clamp(max=RELIABLE_CONFIDENCE))


def _mean_of(values: Tensor, counted: Tensor) -> Tensor:
    return (values * counted).sum(-1) / counted.sum(-1).clamp(min=1)


def _log_odds(posterior: Tensor, near: Tensor) -> Tensor:
    return (posterior * near).sum(-1).logit(SUREST)


def _genuine(spectra: Spectra, ridge: Ridge, rivals: Tensor, outside_share: Tensor) -> Tensor:
    """Return the chance that a ridge which is more than noise is the heart."""
    snr, power, artefact = (
        pick(values, ridge.path) for values in (spectra.snr, spectra.power, spectra.artefact)
    )
    # The posterior would crown the stronger of two clear ridges, however slight its lead.
    own_snr = mean_around(snr.log1p(), spectra.measured, AROUND_WINDOWS).expm1()
    rival_snr = lasting(spectra.snr * rivals, spectra.measured, AROUND_WINDOWS).amax(-1)
    rival_share = (rival_snr - NOISE_SNR).relu() / (own_snr + 1e-9)
    # The artefact is already an upper bound, so a share well below 1 costs almost nothing.
    artefact_share = (artefact / (power + NO_POWER)).clamp(max=1e3)
    return 1 / (1 + artefact_share**4 + rival_share.square() + outside_share.square())


def gather_evidence(
    spectra: Spectra, freqs: Tensor, ridge: Ridge, outside_share: Tensor
) -> Evidence:
    measured, bpm = spectra.measured, ridge.bpm.unsqueeze(-1)
    distance = (60 * freqs - bpm).abs()  # (B, windows, F)
    harmonic = (60 * freqs / bpm).round().clamp(min=1) * bpm
    rivals = ((60 * freqs - harmonic).abs() > LOBE_BPM) & spectra.allowed

    odds = _log_odds(ridge.rate_posterior, distance <= RIGHT_BPM)
    calm_odds = _log_odds(ridge.calm_posterior, distance <= LOBE_BPM)
    # At one fixed rate noise averages out, however well a wandering path can fit it.
    steady = lasting(spectra.snr, measured, FAR_WINDOWS).log1p()
    steady_lead = (steady * (distance < RIGHT_BPM - 1)).amax(-1) - (steady * rivals).amax(-1)
    # The longer the noise, the better its best ridge, so length alone counts against.
    news_around = moving_sum(ridge.news, AROUND_WINDOWS).clamp(min=LEAST_NEWS)
    news = ridge.news.sum(-1).clamp(min=LEAST_NEWS)

    calm_around = mean_around(calm_odds, measured, AROUND_WINDOWS)
    path_lead = lead_of_path(ridge, freqs, rivals) / news.sqrt()
    return Evidence(
        windows=torch.stack([odds, calm_around, steady_lead, news_around.log()], -1),
        whole=torch.stack([_mean_of(calm_odds, measured), path_lead, news.log()], -1),
        genuine=_genuine(spectra, ridge, rivals, outside_share),
        measured=measured,
    )


def _logistic(columns: Tensor, weights: tuple[float, ...]) -> Tensor:
    return torch.sigmoid(weights[0] + (columns * like(weights[1:], columns)).sum(-1))


def confidences(
    evidence: Evidence,
    window_weights: tuple[float, ...] = WINDOW_WEIGHTS,
    whole_weights: tuple[float, ...] = WHOLE_WEIGHTS,
) -> tuple[Tensor, Tensor]:
    """Return each window's confidence, `(B, windows)`, and the whole's, `(B,)`."""
    windows = _logistic(evidence.windows, window_weights) * evidence.genuine * evidence.measured
    genuine = _mean_of(evidence.genuine, surer_half(windows, evidence.measured))
    return windows, _logistic(evidence.whole, whole_weights) * genuine
