"""Accuracy and confidence on hard video: python -m benchmarks.hard DATA CACHE [--ablate]

The first run writes the videos to CACHE, which takes about a quarter of an hour.
"""

import copy
import dataclasses
import multiprocessing
import sys
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import av
import cv2
import numpy as np
import torch
from sklearn.linear_model import LogisticRegression

from benchmarks import conditions
from rppg_torch._core.devices import CPU
from rppg_torch.collection._references import read_reference
from rppg_torch.collection._scoring import reference_rates
from rppg_torch.faces.template import Template
from rppg_torch.functional.estimator import (
    _cells,
    _confidence,
    _grid,
    _noise,
    _ridge,
    _skin,
    _spectra,
)
from rppg_torch.functional.estimator._windows import RELIABLE_CONFIDENCE
from rppg_torch.pipeline.scanning import scan_source
from rppg_torch.pipeline.settings import Settings

OFF = 1e6
# What is taken away: (module, constant, value), ...
ABLATIONS = {
    "Nothing": [],
    "Sub-pixel tracking": None,
    "Skin weights": [(_skin, "HUE_SIGMA", OFF), (_skin, "SHADE_SIGMA", OFF)],
    "Weights from each cell's noise": [(_cells, "FROZEN", OFF)],
    "Their change over time": [(_cells, "NOISE_S", OFF)],
    "A colour projection per cell": [(_cells, "SHRINKAGE", 1e3), (_cells, "FROZEN", 300)],
    "Cancelling the light": [(_spectra, "LIGHT_UNIT", OFF)],
    "Cancelling motion": [(_spectra, "MOTION_UNIT", OFF)],
    "Discounting what light and motion leave": [(_noise, "LEAK", 0), (_noise, "HARMONIC_LEAK", 0)],
    "Discounting the codec's rhythm": [(_noise, "CODEC_STEP", 0)],
    "The noise floor's slope": [(_cells, "TILT", 0), (_noise, "SHAPE_EXPONENT", 0)],
    "The second harmonic": [(_ridge, "HARMONIC", 0)],
    "Following a ridge": [(_ridge, "STEP_BPM", OFF)],
}


@dataclasses.dataclass
class Case:
    condition: str
    subject: str  # of the recording that it was made from, if any
    scan: object
    truth: np.ndarray  # for each window: NaN if there is no trusted reference, 0 for no pulse


def centers(scan):
    return _grid.centers_s(scan.traces.samples, _grid.WINDOW_S, _grid.HOP_S, torch.empty(0)).numpy()


def read(path):
    return scan_source(path, Settings(), threads=1)[0]


def real_cases(source, cache, seed):
    subject, reference = source.parent.name, read_reference(source.with_name("ground_truth.txt"))
    with av.open(str(source)) as container:
        time_s = np.arange(len(reference.ppg)) / float(container.streams.video[0].average_rate)
    cases = []
    for condition, path, start_s in conditions.real(source, cache):
        scan = read(path)
        truth = reference_rates(time_s, reference.ppg, centers(scan) + start_s, _grid.WINDOW_S)
        cases.append(Case(condition, subject, scan, truth))
    for condition, path in conditions.stills(source, cache, seed):
        scan = read(path)
        cases.append(Case(condition, subject, scan, 0 * centers(scan)))
    return cases


def synthetic_cases(cache):
    cases = []
    for condition, path, video in conditions.synthetic(cache):
        scan = read(path)
        truth = np.interp(centers(scan), video.time_s, video.bpm[0]) * ("no pulse" not in condition)
        cases.append(Case(condition, "", scan, truth))
    return cases


def cuts(case, condition):
    """Yield single windows of the case, each to be measured with no other."""
    for start in range(0, len(case.truth), 10):
        scan, part = copy.copy(case.scan), slice(30 * start, 30 * start + 300)
        names = ("present", "boxes", "light", "coding")
        cut = {name: getattr(scan.traces, name)[..., part] for name in names}
        cut["cells"] = {"auto": scan.traces.cells["auto"][..., part]}
        scan.traces = dataclasses.replace(scan.traces, **cut)
        yield Case(condition, case.subject, scan, case.truth[start : start + 1])


def _one_thread():
    torch.set_num_threads(1)
    cv2.setNumThreads(1)


def load(data, cache):
    sources = sorted(data.glob("ubfc/*/vid.mp4"))
    with multiprocessing.get_context("fork").Pool(initializer=_one_thread) as pool:
        drawn = pool.apply_async(synthetic_cases, [cache])
        real = pool.starmap(real_cases, [(s, cache, k) for k, s in enumerate(sources)], 1)
        cases = [case for group in (*real, drawn.get()) for case in group]
    for case in list(cases):
        if case.condition == "original" or "no pulse" in case.condition:
            cases += cuts(
                case, "10 s alone" if case.condition == "original" else "no pulse, 10 s alone"
            )
    return cases


def windows(cases):
    """Return a column for each property of every scored window."""
    rows = []
    for case in cases:
        spectra = _spectra.rate_spectra([case.scan.traces], CPU)
        ridge = _ridge.follow_ridge(spectra)
        support = _confidence.ridge_support(spectra, ridge)
        columns = (values[0].tolist() for values in (ridge.bpm, *support, support.confidence()))
        rows += [(case.condition, case.subject, *row) for row in zip(case.truth, *columns)]
    table = np.rec.fromrecords(
        rows, names="condition,subject,truth,bpm,odds,genuine,faint,confidence"
    )
    return table[np.isfinite(table.truth)]


def fit(table):
    right = np.abs(table.bpm - table.truth) <= _confidence.RIGHT_BPM
    model = LogisticRegression().fit(table.odds[:, None], right, table.genuine)
    return model.intercept_[0], model.coef_[0, 0]


def held_out_confidence(table):
    """Calibrate without each subject in turn; the drawn faces count as one more."""
    confidence = np.empty(len(table))
    for subject in set(table.subject):
        own = table.subject == subject
        columns = (torch.tensor(table[name][own]) for name in ("odds", "genuine", "faint"))
        confidence[own] = _confidence.Support(*columns).confidence(fit(table[~own]))
    return confidence


def share(marks):
    return f"{marks.mean():.1%}" if len(marks) else "-"


def report(table):
    error, confidence = np.abs(table.bpm - table.truth), held_out_confidence(table)
    right, reliable = error <= _confidence.RIGHT_BPM, confidence >= RELIABLE_CONFIDENCE
    print("CALIBRATION = ({:.2f}, {:.2f})\n".format(*fit(table)))
    print(
        "| Condition | Windows | MAE | Worst | Reliable | Of those, within 5 |\n"
        "|---|---|---|---|---|---|"
    )
    for condition in sorted(dict.fromkeys(table.condition), key=lambda name: "no pulse" in name):
        own = table.condition == condition
        errors = (
            "- | -"
            if "no pulse" in condition
            else f"{error[own].mean():.1f} | {error[own].max():.1f}"
        )
        print(
            f"| {condition} | {own.sum()} | {errors} | {share(reliable[own])} | "
            f"{share(right[own & reliable])} |"
        )
    print("\n| Confidence | Windows | Mean | Within 5 |\n|---|---|---|---|")
    for low, high in ((0, 0.3), (0.3, 0.5), (0.5, 0.7), (0.7, 0.9), (0.9, 0.97), (0.97, 1)):
        own = (confidence >= low) & (confidence < high)
        print(f"| {low} to {high} | {own.sum()} | {share(confidence[own])} | {share(right[own])} |")


def ablate(cases, data, cache):
    print(
        "\n| Without | MAE, original | MAE, degraded | Right, degraded | "
        "MAE, synthetic | No pulse, reliable |"
    )
    print("|---|---|---|---|---|---|")
    for name, changes in ABLATIONS.items():
        with ExitStack() as patches:
            for change in changes or ():
                patches.enter_context(patch.object(*change))
            if changes is None:  # the box then moves only when the detector says so
                follow = Template.align
                patches.enter_context(
                    patch.object(
                        Template,
                        "align",
                        lambda self, frame, box, f=follow: f(self, frame, box.copy()),
                    )
                )
            table = windows(load(data, cache) if changes is None else cases)
        error, pulse = np.abs(table.bpm - table.truth), table.truth > 0
        original, drawn = table.condition == "original", pulse & (table.subject == "")
        degraded, false = (
            pulse & ~original & ~drawn,
            table.confidence[~pulse] >= RELIABLE_CONFIDENCE,
        )
        print(
            f"| {name} | {error[original].mean():.1f} | {error[degraded].mean():.1f} | "
            f"{share(error[degraded] <= 5)} | {error[drawn].mean():.1f} | {share(false)} |",
            flush=True,
        )


if __name__ == "__main__":
    _one_thread()
    folders = [Path(argument) for argument in sys.argv[1:3]]
    loaded = load(*folders)
    report(windows(loaded))
    if "--ablate" in sys.argv:
        ablate(loaded, *folders)
