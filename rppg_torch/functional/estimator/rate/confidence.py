"""Confidence: the probability that a rate is right, for each window and for the whole recording.

Each is a logistic model over a few measures of the evidence, which says whether the ridge is more
than noise. That is multiplied by the chance that such a ridge is a heart and not an artefact.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.options import RELIABLE_CONFIDENCE
from rppg_torch._core.series import mean_around, mean_of, median_of, moving_sum, pick
from rppg_torch.functional.estimator.rate.layout import LOBE_BPM, NO_POWER, lasting
from rppg_torch.functional.estimator.rate.ridge import Ridge
from rppg_torch.functional.estimator.rate.spectra import Spectra
from rppg_torch.functional.estimator.stack import Stack

RIGHT_BPM = 5  # Confidence is the probability of being within this of the truth.
EVIDENCE_WINDOWS = 10  # A window is judged together with those within this reach.
CHANCE_RIDGE_SNR = 4.0  # The best path through pure noise comes close to this.
SWING_BPM = 5.0  # If a rate swings this much about its trend, half its windows miss a sensor's.
# The weaker candidate's SNR counts within these shares of the other's. A codec may have left a
# pulse no colour; and with no colour at all, the two are the same evidence.
LESSER_SHARES = (1 / 6, 2 / 3)
POSTERIOR_LIMIT = 1e-4  # A posterior is not trusted nearer than this to 0 or 1.
LEAST_EFFECTIVE_WINDOWS = 0.1  # This keeps the logarithm of an empty recording's length finite.
MOST_RATIO = 1e3  # A ratio is cut here before it is raised to a power, so that nothing overflows.

# The weight of each measure of the `Evidence`, from `python -m benchmarks.accuracy.hard`.
Weights = Mapping[str, float]
WINDOW_WEIGHTS = {
    "intercept": -1.35,
    "log_odds": 0.66,
    "calm_log_odds": 0.52,
    "log_lesser_snr": 1.59,
    "log_length": -1.25,
}
WHOLE_WEIGHTS = {"intercept": -6.22, "log_odds": 0.9, "log_lesser_snr": 4.77, "log_length": 0.64}


class Evidence(NamedTuple):
    windows: dict[str, Tensor]  # each (B, windows), by its name in `WINDOW_WEIGHTS`
    whole: dict[str, Tensor]  # each (B,), by its name in `WHOLE_WEIGHTS`
    genuine: Tensor  # (B, windows), the chance that the ridge is no artefact and beats its rival
    unswung: Tensor  # (B, windows), the chance that the rate does not swing too fast for a window
    measured: Tensor  # (B, windows) bool


def surer_half(confidence: Tensor, measured: Tensor) -> Tensor:
    """Mark the windows that speak for the whole: the surer half, and every reliable one."""
    middle = median_of(confidence, measured).unsqueeze(-1)
    return measured & (confidence >= middle.clamp(max=RELIABLE_CONFIDENCE))


def _log_odds(posterior: Tensor, near: Tensor) -> Tensor:
    return (posterior * near).sum(-1).logit(POSTERIOR_LIMIT)


def _log_length(effective_windows: Tensor) -> Tensor:
    return effective_windows.clamp(min=LEAST_EFFECTIVE_WINDOWS).log()


def _rival_doubt(spectra: Spectra, freqs: Tensor, bpm: Tensor, snr: Tensor) -> Tensor:
    """Return the odds that the clearest other ridge is the heart, and not the one with this `snr`.

    The posterior would crown the stronger of two clear ridges, however slight its lead.
    """
    nearest_harmonic = (60 * freqs / bpm.unsqueeze(-1)).round().clamp(min=1) * bpm.unsqueeze(-1)
    is_rival = ((60 * freqs - nearest_harmonic).abs() > LOBE_BPM) & spectra.allowed
    rival_snr = lasting(spectra.snr * is_rival, spectra.measured, EVIDENCE_WINDOWS).amax(-1)
    return ((rival_snr - CHANCE_RIDGE_SNR).relu() / (snr + NO_POWER**0.5)).square()


def _swing_doubt(bpm: Tensor, trend_bpm: Tensor, measured: Tensor) -> Tensor:
    """Return the odds that a window's rate is off because the heart's swings about its trend."""
    variance = mean_around((bpm - trend_bpm).square(), measured, EVIDENCE_WINDOWS)
    return (variance / SWING_BPM**2).clamp(max=MOST_RATIO) ** 3


def gather_evidence(
    spectra: Spectra, freqs: Tensor, ridge: Ridge, doubt: Tensor, without: Collection[str] = ()
) -> Evidence:
    """Weigh a ridge. `doubt` is the odds, `(B, windows)`, that it is an artefact."""
    measured = spectra.measured
    distance_bpm = (60 * freqs - ridge.bpm.unsqueeze(-1)).abs()
    log_odds = _log_odds(ridge.posterior, distance_bpm <= RIGHT_BPM)
    snr = pick(spectra.snr, ridge.path)
    lesser_snr = pick(spectra.lesser_snr, ridge.path).clamp(*(x * snr for x in LESSER_SHARES))

    each = Stack(
        calm_log_odds=_log_odds(ridge.calm_posterior, distance_bpm <= LOBE_BPM),
        log_snr=snr.log1p(),
        log_lesser_snr=lesser_snr.log1p(),
        bpm=ridge.bpm,
    )
    local = each.unpack(mean_around(each.packed, measured.unsqueeze(1), EVIDENCE_WINDOWS))

    if "rival" not in without:
        doubt = doubt + _rival_doubt(spectra, freqs, ridge.bpm, local["log_snr"].expm1())
    unswung = torch.ones_like(snr)
    if "swing" not in without:
        unswung = 1 / (1 + _swing_doubt(ridge.bpm, local["bpm"], measured))

    # The longer the noise, the better its best ridge, so length counts too.
    local_length = moving_sum(ridge.effective_windows, EVIDENCE_WINDOWS).amax(-1, keepdim=True)
    return Evidence(
        windows={
            "log_odds": log_odds,
            "calm_log_odds": local["calm_log_odds"],
            "log_lesser_snr": local["log_lesser_snr"],
            "log_length": _log_length(local_length).expand_as(snr),
        },
        whole={
            "log_odds": mean_of(log_odds, measured),
            "log_lesser_snr": mean_of(local["log_lesser_snr"], measured),
            "log_length": _log_length(ridge.effective_windows.sum(-1)),
        },
        genuine=1 / (1 + doubt),
        unswung=unswung,
        measured=measured,
    )


def _logit(measures: dict[str, Tensor], weights: Weights) -> Tensor:
    terms = [weights[name] * values for name, values in measures.items()]
    return weights["intercept"] + torch.stack(terms, -1).sum(-1)


def confidences(
    evidence: Evidence,
    window_weights: Weights = WINDOW_WEIGHTS,
    whole_weights: Weights = WHOLE_WEIGHTS,
) -> tuple[Tensor, Tensor]:
    """Return each window's confidence, `(B, windows)`, and the whole's, `(B,)`."""
    logits = _logit(evidence.windows, window_weights)
    windows = logits.sigmoid() * evidence.genuine * evidence.measured

    # The whole's odds are at most its best window's, times the number of independent windows.
    best = torch.where(evidence.measured, logits, logits.amin(-1, keepdim=True)).amax(-1)
    whole = _logit(evidence.whole, whole_weights).minimum(best + evidence.whole["log_length"])
    genuine = mean_of(evidence.genuine, surer_half(windows, evidence.measured))
    return windows * evidence.unswung, whole.sigmoid() * genuine
