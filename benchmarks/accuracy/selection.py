"""Each selector's hits on real faces: python -m benchmarks.accuracy.selection DATA"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch

import rppg_torch.functional as F
from benchmarks.accuracy import cases
from rppg_torch._core.series import pick, relative, zscore
from rppg_torch._core.timing import even
from rppg_torch.functional.estimator import CLOCK_FPS as FPS
from rppg_torch.functional.sources.fusion import fusion_features
from rppg_torch.pipeline.settings import Settings
from rppg_torch.pipeline.sources import read_source

LENGTH, HOP = round(10 * FPS), round(FPS)
RIGHT_BPM = 5
CLEAR_DB = -3  # at the true rate; noise alone seldom has this much
PENALTY = 1e-3  # on the weights' squares, for features of unit deviation


def recordings(data):
    """Yield `(person, RGB means, each window's true rate)`."""
    for video in sorted(data.glob("ubfc/*/vid.mp4")):
        traces = read_source(video, Settings(methods=("poh",))).regions[0].traces
        truth = cases.ubfc_rates(video, traces)
        yield video.parent.name, traces.cells["poh"][0, 0, 0], truth
    for case in cases.trace_cases(data, "face"):
        yield case.name[:2], case.traces.cells["auto"][0, 0, 0], case.truth


def trials(rgb, truth):
    """Return components `(N, 3, T)`, which of them peak at the true rate, and if one is clear.

    JADE sees each window twice: raw, as in `poh`, and band-passed. A trial counts if any component
    is right, which in poor video is often by chance.
    """
    views = (rgb, F.bandpass(relative(rgb), fps=FPS))
    windows = torch.cat([view.unfold(-1, LENGTH, HOP).transpose(0, 1) for view in views])
    sources, bpm = F.jade(zscore(windows)).sources, torch.tensor(np.tile(truth, 2)).float()[:, None]
    right = (F.heart_rate(sources, fps=FPS) - bpm).abs() <= RIGHT_BPM
    clear = F.snr(sources, fps=FPS, bpm=bpm.nan_to_num()).amax(-1) > CLEAR_DB
    return tuple(values[right.any(-1)] for values in (sources, right, clear))


def load(data):
    """Return each person's trials."""
    people = defaultdict(list)
    for person, rgb, truth in recordings(data):
        people[person].append(trials(rgb, truth))
    return {person: tuple(map(torch.cat, zip(*own))) for person, own in people.items()}


def fit_fusion(people):
    """Fit a softmax over the components to each person's `(features, right)`.

    A person counts by the root of their number of trials, since one has most of them.
    """
    features, right = map(torch.cat, zip(*people))
    shares = torch.cat([torch.full([len(own)], len(own) ** -0.5) for own, _ in people])
    scale = features.std((0, 1))
    weights = torch.zeros(len(scale), requires_grad=True)
    optimiser = torch.optim.LBFGS([weights], max_iter=50, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        chance = ((features / scale @ weights).softmax(-1) * right).sum(-1)
        value = -(chance.log() @ shares) / shares.sum() + PENALTY * weights.square().sum()
        value.backward()
        return value

    optimiser.step(loss)
    return weights.detach() / scale


def hits(people, selectors=(1, "peak", "snr", "mm1", "mm2", "mm3")):
    """Return each selector's hits for each person, and the fusion's weights on everyone."""
    fitted = {
        name: (fusion_features(x, even(FPS, x.shape[-1])), right)
        for name, (x, right, _) in people.items()
    }
    found = defaultdict(list)
    for person, (sources, right, _) in people.items():
        for by in selectors:
            found[by].append(pick(right, F.select_component(sources, fps=FPS, by=by)))
        weights = fit_fusion([pair for name, pair in fitted.items() if name != person])
        found["fusion"].append(pick(right, (fitted[person][0] @ weights).argmax(-1)))
    return found, fit_fusion(list(fitted.values()))


def percent(marks):
    return 100 * marks.float().mean().item()


def report(people):
    table, weights = hits(people)
    clear = torch.cat([own[2] for own in people.values()])
    ubfc = torch.cat([torch.full([len(own[2])], "subject" in name) for name, own in people.items()])
    print("FUSION_WEIGHTS =", tuple(round(weight, 2) for weight in weights.tolist()))
    print(
        f"\n| Selector | UBFC, {ubfc.sum()} | Traces, {(~ubfc).sum()} | Clear, {clear.sum()} ",
        end="",
    )
    print("| Mean of people |\n|---|---|---|---|---|")
    for selector, own in table.items():
        cells = [percent(torch.cat(own)[part]) for part in (ubfc, ~ubfc, clear)]
        cells.append(np.mean([percent(marks) for marks in own]))
        print(f"| {selector} |", " | ".join(f"{cell:.1f}" for cell in cells), "|")


if __name__ == "__main__":
    report(load(Path(sys.argv[1])))
