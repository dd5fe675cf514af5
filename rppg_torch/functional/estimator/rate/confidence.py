"""Confidence: the probability that a rate is right, for each window and for the whole recording.

Each is a logistic model over a few measures of the evidence, which says whether the ridge is more
than noise. That is multiplied by the chance that such a ridge is a heart and not an artefact, whose
odds are a power of each guard's suspicion. All of that is fitted together.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.options import RELIABLE_CONFIDENCE
from rppg_torch._core.precision import constant, precise
from rppg_torch._core.series import mean_around, mean_of, median_of, moving_sum, pick, ramp
from rppg_torch.functional.estimator.rate.counting import Counted
from rppg_torch.functional.estimator.rate.layout import LOBE_BPM, NO_POWER, lasting
from rppg_torch.functional.estimator.rate.ridge import Ridge
from rppg_torch.functional.estimator.rate.spectra import ByStep, Spectra
from rppg_torch.functional.estimator.stack import Stack

RIGHT_BPM = 5  # Confidence is the probability of being within this of the truth.
EVIDENCE_WINDOWS = 10  # A window is judged together with those within this reach.
CHANCE_RIDGE_SNR = 4.0  # The best path through pure noise comes close to this.
SWING_BPM = 5.0  # If a rate swings this much about its trend, half its windows miss a sensor's.
# The weaker candidate's SNR counts within these shares of the other's. A codec may have left a
# pulse no colour; and with no colour at all, the two are the same evidence.
LESSER_SHARES = (1 / 6, 2 / 3)
SAME_COUNT_BPM = 4.0  # A ridge this near to the counted rate is the more precise of the two.
POSTERIOR_LIMIT = 1e-4  # A posterior is not trusted nearer than this to 0 or 1.
LEAST_EFFECTIVE_WINDOWS = 0.1  # This keeps the logarithm of an empty recording's length finite.
# A ratio is cut to these before it is raised to a power, so that its slope stays finite.
LEAST_RATIO, MOST_RATIO = 1e-6, 1e3

# The weight of each measure of the `Evidence`, from `python -m benchmarks.accuracy.hard`.
Weights = Mapping[str, float]
WINDOW_WEIGHTS = {
    "intercept": -0.02,
    "log_odds": 1.16,
    "calm_log_odds": 0.5,
    "log_lesser_snr": 0.81,
    "log_length": -1.15,
}
WHOLE_WEIGHTS = {"intercept": -5.26, "log_odds": 0.3, "log_lesser_snr": 5.79, "log_length": 0.28}

# For each suspicion, the logarithm of the odds against a rate where it is 1, and its power.
DoubtWeights = Mapping[str, tuple[float, float]]
DOUBT_WEIGHTS: DoubtWeights = {
    "band.faster": (1.17, 1.64),
    "band.skirt": (-0.29, 2.29),
    "band.subharmonic": (1.35, 1.9),
    "beats.alternation": (-0.57, 1.83),
    "beats.second_upstroke": (3.16, 1.57),
    "lamp.shared_with_hair": (-0.2, 1.82),
    "lamp.white_flicker": (0.04, 2.51),
    "rival": (1.06, 1.49),
    "swing": (-0.44, 1.94),
}
UNFITTED_DOUBT = (0.0, 2.0)
# The share of rates that are right, where they come from counting uneven beats. It stays a guess,
# since an early beat may be too weak to reach the skin.
COUNTED_CONFIDENCE = 0.8


class Evidence(NamedTuple):
    windows: dict[str, Tensor]  # each (B, windows), by its name in `WINDOW_WEIGHTS`
    whole: dict[str, Tensor]  # each (B,), by its name in `WHOLE_WEIGHTS`
    suspicions: dict[str, Tensor]  # each (B, windows), by its name in `DOUBT_WEIGHTS`
    is_uneven: Tensor  # (B, windows) bool: single beats are clear, and uneven
    is_counted: Tensor  # (B, windows) bool: their rate is not the ridge's, and replaces it
    measured: Tensor  # (B, windows) bool


def surer_half(confidence: Tensor, measured: Tensor) -> Tensor:
    """Mark the windows that speak for the whole: the surer half, and every reliable one."""
    middle = median_of(confidence, measured).unsqueeze(-1)
    return measured & (confidence >= middle.clamp(max=RELIABLE_CONFIDENCE))


def _log_odds(posterior: Tensor, near: Tensor) -> Tensor:
    return (posterior * near).sum(-1).logit(POSTERIOR_LIMIT)


def _log_length(effective_windows: Tensor) -> Tensor:
    return effective_windows.clamp(min=LEAST_EFFECTIVE_WINDOWS).log()


def _rival(spectra: Spectra, freqs: Tensor, bpm: Tensor, snr: Tensor) -> Tensor:
    """Suspect a ridge with this `snr` by how clear the clearest other one is.

    The posterior would crown the stronger of two clear ridges, however slight its lead.
    """
    nearest_harmonic = (60 * freqs / bpm.unsqueeze(-1)).round().clamp(min=1) * bpm.unsqueeze(-1)
    is_rival = ((60 * freqs - nearest_harmonic).abs() > LOBE_BPM) & spectra.allowed
    rival_snr = lasting(spectra.snr * is_rival, spectra.measured, EVIDENCE_WINDOWS).amax(-1)
    return (rival_snr - CHANCE_RIDGE_SNR).relu() / (snr + NO_POWER**0.5)


def _swing(bpm: Tensor, measured: Tensor) -> Tensor:
    """Suspect a window's rate by how much the heart's swings about its trend.

    The trend is a straight line through the windows nearby, so a steady rise is no swing.
    """
    bpm = precise(bpm)
    time = ramp(bpm.shape[-1], bpm).expand_as(bpm)
    moments = torch.stack([time, bpm, time * time, time * bpm])
    mean_time, mean_bpm, mean_square, mean_product = mean_around(
        moments, measured, EVIDENCE_WINDOWS
    )
    slope = (mean_product - mean_time * mean_bpm) / (mean_square - mean_time.square() + 1)
    swing_bpm = bpm - mean_bpm - slope * (time - mean_time)
    return mean_around(swing_bpm.square(), measured, EVIDENCE_WINDOWS) / SWING_BPM**2


def gather_evidence(
    spectra: Spectra,
    freqs: Tensor,
    ridge: Ridge,
    suspicions: ByStep,
    counted: Counted,
    without: Collection[str] = (),
) -> Evidence:
    """Weigh a ridge, of which the guards have these `(B, windows)` suspicions."""
    measured = spectra.measured
    distance_bpm = (60 * freqs - ridge.bpm.unsqueeze(-1)).abs()
    log_odds = _log_odds(ridge.posterior, distance_bpm <= RIGHT_BPM)
    snr = pick(spectra.snr, ridge.path)
    lesser_snr = pick(spectra.lesser_snr, ridge.path).clamp(*(x * snr for x in LESSER_SHARES))

    each = Stack(
        calm_log_odds=_log_odds(ridge.calm_posterior, distance_bpm <= LOBE_BPM),
        log_snr=snr.log1p(),
        log_lesser_snr=lesser_snr.log1p(),
    )
    local = each.unpack(mean_around(each.packed, measured.unsqueeze(1), EVIDENCE_WINDOWS))

    suspicions = dict(suspicions)
    if "rival" not in without:
        suspicions["rival"] = _rival(spectra, freqs, ridge.bpm, local["log_snr"].expm1())
    if "swing" not in without:
        suspicions["swing"] = _swing(ridge.bpm, measured).to(snr.dtype)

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
        suspicions=suspicions,
        is_uneven=counted.is_uneven,
        is_counted=counted.is_uneven & ((counted.bpm - ridge.bpm).abs() > SAME_COUNT_BPM),
        measured=measured,
    )


def logit(measures: dict[str, Tensor], weights: Weights) -> Tensor:
    terms = [weights[name] * values for name, values in measures.items()]
    return weights["intercept"] + torch.stack(terms, -1).sum(-1)


def unsuspected(suspicion: Tensor, log_odds: Tensor, power: Tensor) -> Tensor:
    """Return the chance that a rate is right in spite of a suspicion."""
    return torch.sigmoid(-log_odds - power * suspicion.clamp(LEAST_RATIO, MOST_RATIO).log())


def _in_spite_of(evidence: Evidence, weights: DoubtWeights) -> tuple[Tensor, Tensor, Tensor]:
    """Return the chances, each `(B, windows)`, in spite of the artefacts, a rival and a swing."""
    none = torch.zeros_like(evidence.windows["log_odds"])
    named = {"rival": none, "swing": none} | evidence.suspicions
    fitted = constant([weights.get(name, UNFITTED_DOUBT) for name in named], none)
    chances = unsuspected(torch.stack([*named.values()], -1), *fitted.T)
    return chances[..., 2:].prod(-1), chances[..., 0], chances[..., 1]


def _or_counted(
    confidence: Tensor, counted: Tensor, is_uneven: Tensor, is_counted: Tensor
) -> Tensor:
    return torch.where(is_counted, counted, confidence.maximum(counted * is_uneven))


def confidences(
    evidence: Evidence,
    window_weights: Weights = WINDOW_WEIGHTS,
    whole_weights: Weights = WHOLE_WEIGHTS,
    doubt_weights: DoubtWeights = DOUBT_WEIGHTS,
) -> tuple[Tensor, Tensor]:
    """Return each window's confidence, `(B, windows)`, and the whole's, `(B,)`."""
    measured, logits = evidence.measured, logit(evidence.windows, window_weights)
    no_artefact, no_rival, no_swing = _in_spite_of(evidence, doubt_weights)
    genuine = no_artefact * no_rival
    windows = logits.sigmoid() * genuine * measured

    # The whole's odds are at most its best window's, times the number of independent windows.
    best = torch.where(measured, logits, logits.amin(-1, keepdim=True)).amax(-1)
    whole = logit(evidence.whole, whole_weights).minimum(best + evidence.whole["log_length"])
    whole = whole.sigmoid() * mean_of(genuine, surer_half(windows, measured))
    windows = windows * no_swing

    counted = COUNTED_CONFIDENCE * no_artefact
    marks = torch.stack([evidence.is_uneven, evidence.is_counted])
    mostly = 2 * marks.sum(-1) > measured.sum(-1)
    return (
        _or_counted(windows, counted, *marks),
        _or_counted(whole, mean_of(counted, measured), *mostly),
    )
