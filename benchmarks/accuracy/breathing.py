"""Fitting the confidence of breathing: python -m benchmarks.accuracy.breathing DATA CACHE

Patients' finger PPGs, with their marked breaths, and pieces and smaller copies of the UBFC
recordings, whose rates are model-labelled, are set against photographs, noise and drawn pulses that
do not breathe.
"""

import sys
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.stats import hmean

import rppg_torch.functional as F
from benchmarks.accuracy import conditions, vitals
from rppg_torch import analyze, analyze_traces
from rppg_torch._core.options import RELIABLE_CONFIDENCE
from rppg_torch._core.series import median_of
from rppg_torch.functional.estimator.rate.confidence import surer_half
from rppg_torch.functional.vitals import breathing
from rppg_torch.synthetic import Face, Video

RIGHT_PER_MIN, PPG_FPS = 2.0, 30
PIECES_S = ((0, 35), (11, 46), (22, 57), (0, None))
NOISE_S, NOISE_FPS = (30, 35, 45, 60, 120), 10
ODDS_AGAINST = 1.5  # what does not breathe counts for more, since a false answer is the worse fault
LUCK = 0.2  # A blind guess is right so often, since breathing rates span about 20 a minute.


class Row(NamedTuple):
    kind: str
    subject: int | str  # empty for what is drawn, which is never held out
    snr: float
    rival_snr: float
    seen_s: float
    error: float  # infinite where nothing breathes


def _evidence(function, *arguments, **options):
    """Return its result, and what it weighed for each whole: the SNR, the rival's, the length."""
    with patch.object(breathing, "_confidence", wraps=breathing._confidence) as spy:
        result = function(*arguments, **options)
    return result, torch.stack(spy.call_args_list[0].args, -1).tolist()


def patient_minutes(data):
    """Yield each minute that has one rate: the patient's number, the PPG and that rate."""
    stored = np.load(data / "patients/breathing.npz")
    for patient, (ppg, breaths_s) in enumerate(zip(stored["ppg"], stored["breaths_s"])):
        for minute, piece in enumerate(ppg.reshape(-1, 60 * PPG_FPS)):
            rates = 60 / np.diff(breaths_s[breaths_s // 60 == minute])
            if len(rates) > 3 and abs(hmean(rates) - np.median(rates)) <= RIGHT_PER_MIN:
                yield patient, piece, hmean(rates)


def breathless_pulses(count):
    """Yield drawn pulses of 30 or 60 s, in white noise or in drift."""
    generator = np.random.default_rng(0)
    for k in range(count):
        pulse = Video(Face(bpm=50 + 70 * k / count), duration_s=(30, 60)[k % 2], seed=k).pulse[0]
        noise = generator.standard_normal(len(pulse))
        yield pulse + (0.02, 0.1, 0.4)[k % 3] * (noise if k % 4 < 2 else noise.cumsum() / 8)


def _row(kind, subject, per_min, function, *arguments, **options):
    found, [weighed] = _evidence(function, *arguments, **options)
    windows = found.breathing().windows
    guess = median_of(windows.per_min, surer_half(windows.confidence, windows.per_min.isfinite()))
    return Row(kind, subject, *weighed, abs(float(guess) - per_min))


def rows(data, cache):
    for patient, ppg, per_min in patient_minutes(data):
        yield _row("patients", f"patient {patient}", per_min, analyze_traces, ppg, fps=PPG_FPS)
    for pulse in breathless_pulses(120):
        yield _row("drawn pulses", "", np.inf, analyze_traces, pulse, fps=PPG_FPS)
    for subject, per_min in vitals.UBFC_BREATHS.items():
        source = data / f"ubfc/subject{subject}/vid.mp4"
        for name, path in (
            ("original", source),
            ("half size", conditions.degraded(source, cache, "half size")),
        ):
            for start_s, stop_s in PIECES_S:
                kind = name + ", 35 s" * bool(stop_s)
                yield _row(kind, subject, per_min, analyze, path, start_s=start_s, stop_s=stop_s)
    for subject, _, path in vitals.photographs(data, cache):
        for roi in vitals.ROIS:
            yield _row("photographs", subject, np.inf, analyze, path, roi=roi)
    steps = torch.randn(100, NOISE_FPS * max(NOISE_S), generator=torch.Generator().manual_seed(0))
    for signals in (steps, steps.cumsum(-1), steps.cumsum(-1).cumsum(-1)):
        for length_s in NOISE_S:
            _, weighed = _evidence(
                F.track_breathing, signals[:, : NOISE_FPS * length_s], fps=NOISE_FPS
            )
            yield from (Row("noise", "", *each, np.inf) for each in weighed)


def fit(found):
    """Return the weights under which the rows' outcomes are likeliest."""
    weighed = torch.tensor([row[2:5] for row in found], dtype=torch.float64).T
    errors = np.array([row.error for row in found])
    right, luck = errors <= RIGHT_PER_MIN, LUCK * np.isfinite(errors)
    weight = np.where(right, 1, ODDS_AGAINST * right.sum() / (~right).sum())

    def cost(weights):
        sure = breathing._confidence(*weighed, weights).numpy()
        chance = sure + (1 - sure) * luck
        return -weight @ np.log(np.where(right, chance, 1 - chance) + 1e-6)

    return tuple(minimize(cost, (0, 3), method="Nelder-Mead").x.tolist())


def main(data, cache):
    found = [*rows(data, cache)]
    print("BREATHING_WEIGHTS =", tuple(round(weight, 2) for weight in fit(found)))
    reliable = {}
    for subject in {row.subject for row in found}:  # by weights fitted to the others
        weights = fit([row for row in found if row.subject != subject or not subject])
        for row in (row for row in found if row.subject == subject):
            sure = breathing._confidence(*torch.tensor(row[2:5]), weights)
            reliable[row] = sure >= RELIABLE_CONFIDENCE
    for kind in dict.fromkeys(row.kind for row in found):
        own = [row for row in found if row.kind == kind]
        errors = np.array([row.error for row in own if reliable[row]])
        print(
            f"{kind}: {len(errors)} of {len(own)} reliable, {sum(errors <= RIGHT_PER_MIN)} of them "
            f"right, at most {max(errors, default=0):.2f} off"
        )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:3]))
