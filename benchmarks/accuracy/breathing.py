"""Fitting the confidence of breathing: python -m benchmarks.accuracy.breathing DATA CACHE

Pieces and smaller copies of the UBFC recordings are set against photographs and noise. The rates
that they are scored by are model-labelled.
"""

import sys
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression

import rppg_torch
import rppg_torch.functional as F
from benchmarks.accuracy import conditions, vitals
from rppg_torch._core.options import RELIABLE_CONFIDENCE
from rppg_torch.functional.vitals import breathing

RIGHT_PER_MIN = 2.5
PIECES_S = ((0, 35), (11, 46), (22, 57), (0, None))
NOISE_S, NOISE_FPS = (30, 35, 45, 60, 120), 10
ODDS_AGAINST = 1.5  # what does not breathe counts for more, since a false answer is the worse fault


class Row(NamedTuple):
    kind: str
    subject: int
    snr: float
    rival_snr: float
    seen_s: float
    error: float  # infinite where nothing breathes


def _evidence(function, *arguments, **options):
    """Return its result, and what it weighed for each whole: the SNR, the rival's, the length."""
    with patch.object(breathing, "_confidence", wraps=breathing._confidence) as spy:
        result = function(*arguments, **options)
    return result, torch.stack(spy.call_args_list[0].args, -1).tolist()


def rows(data, cache):
    for subject, per_min in vitals.UBFC_BREATHS.items():
        source = data / f"ubfc/subject{subject}/vid.mp4"
        for name, path in (
            ("original", source),
            ("half size", conditions.degraded(source, cache, "half size")),
        ):
            for start_s, stop_s in PIECES_S:
                found, [weighed] = _evidence(
                    rppg_torch.analyze, path, start_s=start_s, stop_s=stop_s
                )
                error = abs(float(found.breathing().windows.per_min.nanmedian()) - per_min)
                yield Row(name + ", 35 s" * bool(stop_s), subject, *weighed, error)
    for subject, _, path in vitals.photographs(data, cache):
        for roi in vitals.ROIS:
            yield Row(
                "photographs", subject, *_evidence(rppg_torch.analyze, path, roi=roi)[1][0], np.inf
            )
    steps = torch.randn(100, NOISE_FPS * max(NOISE_S), generator=torch.Generator().manual_seed(0))
    for signals in (steps, steps.cumsum(-1), steps.cumsum(-1).cumsum(-1)):
        for length_s in NOISE_S:
            _, weighed = _evidence(
                F.track_breathing, signals[:, : NOISE_FPS * length_s], fps=NOISE_FPS
            )
            yield from (Row("noise", 0, *each, np.inf) for each in weighed)


def fit(found):
    snr, _, seen_s = torch.tensor([row[2:5] for row in found]).T
    columns = (snr / breathing._chance_snr(seen_s) + 1e-6).log()[:, None].numpy()
    right = np.array([row.error <= RIGHT_PER_MIN for row in found])
    weight = np.where(right, 1, ODDS_AGAINST * right.sum() / (~right).sum())
    model = LogisticRegression(C=100).fit(columns, right, weight)
    return model.intercept_[0].item(), *model.coef_[0].tolist()


def main(data, cache):
    found = [*rows(data, cache)]
    print("BREATHING_WEIGHTS =", tuple(round(weight, 2) for weight in fit(found)))
    reliable = {}
    for subject in {row.subject for row in found}:  # by weights fitted to the others
        with patch.object(
            breathing,
            "BREATHING_WEIGHTS",
            fit([r for r in found if r.subject != subject or not subject]),
        ):
            for row in (row for row in found if row.subject == subject):
                reliable[row] = (
                    breathing._confidence(*torch.tensor(row[2:5])) >= RELIABLE_CONFIDENCE
                )
    for kind in dict.fromkeys(row.kind for row in found):
        own = [row for row in found if row.kind == kind]
        errors = [row.error for row in own if reliable[row]]
        worst = max(errors, default=0)
        print(f"{kind}: {len(errors)} of {len(own)} reliable, at most {worst:.2f} off")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:3]))
