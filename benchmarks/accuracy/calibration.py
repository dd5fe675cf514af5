"""Fitting the confidence to the cases of the harder benchmark, and judging it on others."""

import dataclasses
from collections import Counter

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks.accuracy.cases import Case
from rppg_torch.functional import estimator
from rppg_torch.functional.estimator.rate import confidence
from rppg_torch.functional.estimator.rate.confidence import RIGHT_BPM, Evidence

# The monkeys' reference lags its video by about 5 s, and the waveforms are only noise that we made.
NEVER_FITTED = ("monkey traces", "waveforms")
# A ridge through noise is right by luck this often, and a sensor's rate is itself this often wrong.
# A model that had to explain both would never be sure.
LUCK, BAD_REFERENCE = 0.05, 0.01
GENUINE = 0.8  # below this a ridge is taken for an artefact, which the weights do not judge


@dataclasses.dataclass
class Tracked:
    case: Case
    bpm: np.ndarray
    evidence: Evidence


@dataclasses.dataclass
class Judged:
    """A case's scored windows, and its whole."""

    case: Case
    error: np.ndarray
    confidence: np.ndarray
    whole_error: float
    whole_confidence: float


@torch.no_grad()
def track(case, without=()):
    traces = case.traces.part(0, case.traces.timing)  # which finds a grey case's skin again
    tracked = estimator.track(traces, case.band_bpm, without)
    return Tracked(case, tracked.bpm[0, : len(case.truth)].numpy(), tracked.evidence)


def _columns(measures):
    """Return the first item's measures of evidence, side by side."""
    return torch.stack([values[0] for values in measures.values()], -1).numpy()


def _scored(each):
    return np.isfinite(each.case.truth) & each.evidence.measured[0, : len(each.bpm)].numpy()


def judge(each, *weights):
    """Without `weights`, use the shipped ones."""
    windows, whole = confidence.confidences(each.evidence, *weights)
    count, truth, scored = len(each.bpm), each.case.truth, _scored(each)
    counted = confidence.surer_half(windows, each.evidence.measured)[0, :count].numpy()
    known = counted & scored if (counted & scored).any() else scored
    whole_error = abs(np.median(each.bpm[counted]) - np.median(truth[known]))
    error, chance = np.abs(each.bpm - truth), windows[0, :count].numpy()
    return Judged(each.case, error[scored], chance[scored], whole_error, whole.item())


def _fit(rows, names):
    """Fit `(source, columns, right, weight)` rows. A source counts by the root of its weight."""
    totals = Counter()
    for source, _, _, weight in rows:
        totals[source] += weight
    source, columns, right, weight = zip(*rows)
    weight = np.array(weight) / np.sqrt([totals[name] for name in source])
    design, right = np.column_stack([np.ones(len(right)), columns]), np.array(right)

    def loss(weights):
        chance = LUCK + (1 - LUCK - BAD_REFERENCE) * expit(design @ weights)
        return -np.average(np.log(np.where(right, chance, 1 - chance)), weights=weight)

    return dict(zip(("intercept", *names), minimize(loss, np.zeros(design.shape[1])).x.tolist()))


def fit(tracked):
    """Return the weights for windows, and for wholes, which count by the root of their length."""
    windows, wholes = [], []
    for each in tracked:
        source, count = each.case.source, len(each.bpm)
        if source in NEVER_FITTED:
            continue
        kept = _scored(each) & (each.evidence.genuine[0, :count].numpy() > GENUINE)
        right = np.abs(each.bpm - each.case.truth) <= RIGHT_BPM
        pairs = zip(_columns(each.evidence.windows)[:count][kept], right[kept])
        windows += [(source, *pair, 1) for pair in pairs]
        if kept.sum() > _scored(each).sum() / 2:
            is_right, whole = judge(each).whole_error <= RIGHT_BPM, each.evidence.whole
            wholes.append(
                (source, _columns(whole), is_right, np.exp(whole["log_length"].item() / 2))
            )
    evidence = tracked[0].evidence
    return _fit(windows, evidence.windows), _fit(wholes, evidence.whole)


def held_out(tracked):
    """Judge each source by weights that were fitted to the other sources."""
    sources = {each.case.source for each in tracked}
    weights = {name: fit([t for t in tracked if t.case.source != name]) for name in sources}
    return [judge(each, *weights[each.case.source]) for each in tracked]
