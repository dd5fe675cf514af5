"""Fitting the confidence to the cases of the harder benchmark, and judging it on others."""

import dataclasses
import multiprocessing
import pickle
from functools import partial

import numpy as np
import torch

from benchmarks.accuracy.cases import Case
from rppg_torch.functional import estimator
from rppg_torch.functional.estimator.rate import confidence
from rppg_torch.functional.estimator.rate.confidence import RIGHT_BPM, UNFITTED_DOUBT, Evidence

# The monkeys' reference lags its video by about 5 s, and the waveforms are only noise that we made.
NEVER_FITTED = ("monkey traces", "waveforms")
# A ridge through noise is right by luck this often, and a sensor's rate is itself this often wrong.
# A model that had to explain both would never be sure.
LUCK, BAD_REFERENCE = 0.02, 0.01
# Few recordings have each artefact, so each doubt is drawn towards even odds at a suspicion of 1,
# as if by so many of the windows.
DOUBT_PRIOR_SHARE = 2e-4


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


_SHARED = []  # Forked workers inherit the cases, which are too large to send.


def _track_shared(place, without):
    found = track(_SHARED[place], without)
    return pickle.dumps((found.bpm, found.evidence))


def track_each(cases, without=()):
    """Track many cases, on every core."""
    _SHARED[:] = cases
    with multiprocessing.get_context("fork").Pool() as pool:
        found = pool.map(partial(_track_shared, without=without), range(len(cases)))
    return [Tracked(case, *pickle.loads(each)) for case, each in zip(cases, found)]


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


def _minimised(loss, start):
    """Return the least of a loss of named numbers, or of pairs of them."""
    values = {
        name: torch.tensor(x, dtype=torch.float64, requires_grad=True) for name, x in start.items()
    }
    optimizer = torch.optim.LBFGS(values.values(), max_iter=200, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (value := loss(values)).backward()
        return value

    optimizer.step(closure)
    return {name: x.tolist() for name, x in values.items()}


def _log_loss(chance, right, weight, sources):
    """A source counts by the root of its total weight."""
    weight = weight / torch.bincount(sources, weight)[sources].sqrt()
    chance = LUCK + (1 - LUCK - BAD_REFERENCE) * chance
    return -(weight * torch.where(right, chance, 1 - chance).log()).sum() / weight.sum()


def _joined(parts):
    """Join named tensors end to end. One that a part lacks is zeros there."""
    names = dict.fromkeys(name for part in parts for name in part)
    zeros = [torch.zeros_like(next(iter(part.values()))) for part in parts]
    return {
        name: torch.cat([x.get(name, zero) for x, zero in zip(parts, zeros)]).double()
        for name in names
    }


def _sources(tracked):
    names = [*dict.fromkeys(each.case.source for each in tracked)]
    return torch.tensor([names.index(each.case.source) for each in tracked])


def is_ambiguous(each):
    """Nothing tells these two apart, so a rate that is right is so by luck, and counts as wrong."""
    return each.case.condition in ("alternans", "dicrotic")


def _fit_windows(tracked):
    """Fit the evidence and the doubts together, to every window whose rate is the ridge's."""
    kept = [
        np.flatnonzero(_scored(x) & ~x.evidence.is_counted[0, : len(x.bpm)].numpy())
        for x in tracked
    ]

    def of_kept(field):
        own = (getattr(each.evidence, field) for each in tracked)
        return _joined([{name: x[0, k] for name, x in each.items()} for each, k in zip(own, kept)])

    measures, suspicions = of_kept("windows"), of_kept("suspicions")
    errors = [np.abs(each.bpm - each.case.truth)[k] for each, k in zip(tracked, kept)]
    rights = [(x <= RIGHT_BPM) & (not is_ambiguous(each)) for x, each in zip(errors, tracked)]
    right = torch.from_numpy(np.concatenate(rights))
    sources = _sources(tracked).repeat_interleave(torch.tensor([*map(len, kept)]))

    def loss(weights):
        chance = confidence.logit(measures, weights).sigmoid()
        for name, suspicion in suspicions.items():
            chance = chance * confidence.unsuspected(suspicion, *weights[name])
        prior = torch.stack([weights[name] for name in suspicions]) - torch.tensor(UNFITTED_DOUBT)
        penalty = DOUBT_PRIOR_SHARE * prior.square().sum()
        return _log_loss(chance, right, torch.ones_like(chance), sources) + penalty

    names = ("intercept", *measures)
    found = _minimised(loss, dict.fromkeys(names, 0.0) | dict.fromkeys(suspicions, UNFITTED_DOUBT))
    return {name: found[name] for name in names}, {name: tuple(found[name]) for name in suspicions}


def _fit_wholes(tracked, window_weights, doubt_weights):
    """Fit the wholes under those doubts. Each counts by the root of its length."""
    tracked = [
        each for each in tracked if not (each.evidence.is_uneven.any() or is_ambiguous(each))
    ]
    weights = (window_weights, confidence.WHOLE_WEIGHTS, doubt_weights)
    right = torch.tensor([bool(judge(each, *weights).whole_error <= RIGHT_BPM) for each in tracked])
    # With evidence that leaves no doubt, what is left of the confidence is the doubts' doing.
    certain = (
        window_weights,
        dict.fromkeys(confidence.WHOLE_WEIGHTS, 0) | {"intercept": 20},
        doubt_weights,
    )
    genuine = torch.cat([confidence.confidences(x.evidence, *certain)[1] for x in tracked])
    measures = _joined([each.evidence.whole for each in tracked])

    def loss(weights):
        chance = confidence.logit(measures, weights).sigmoid() * genuine
        return _log_loss(chance, right, (measures["log_length"] / 2).exp(), _sources(tracked))

    return _minimised(loss, dict.fromkeys(("intercept", *measures), 0.0))


def fit(tracked):
    """Return the weights of the windows, of the wholes and of the doubts."""
    tracked = [each for each in tracked if each.case.source not in NEVER_FITTED]
    window_weights, doubt_weights = _fit_windows(tracked)
    return window_weights, _fit_wholes(tracked, window_weights, doubt_weights), doubt_weights


def held_out(tracked):
    """Judge each source by weights that were fitted to the other sources."""
    sources = {each.case.source for each in tracked}
    weights = {name: fit([t for t in tracked if t.case.source != name]) for name in sources}
    return [judge(each, *weights[each.case.source]) for each in tracked]
