"""Each selector's hits on real pulses among distractors: python -m benchmarks.selection DATA"""

import sys
from pathlib import Path

import numpy as np
import torch

import rppg_torch.functional as F
from benchmarks.fingertip import FPS, load
from rppg_torch._core.series import zscore
from rppg_torch.functional._selection import fusion_features

LENGTH = 10 * FPS
DISTRACTORS = ("drift", "noise", "bursts", "flicker")


def distractor(kind, rng):
    white, time_s = rng.standard_normal(LENGTH), np.arange(LENGTH) / FPS
    if kind == "bursts":
        envelope = sum(np.exp(-(((time_s - rng.uniform(0, 10)) / 0.4) ** 2)) for _ in range(3))
        return envelope * np.convolve(white, np.hanning(9), "same")
    if kind == "flicker":
        return np.sin(2 * np.pi * rng.uniform(0.7, 3) * time_s + 0.02 * white.cumsum())
    return white.cumsum() if kind == "drift" else white


def trials(pulse, rng, repeats):
    """Return `(N, 3, T)` components, the pulse's index, and the pulses as they were recorded.

    The pulse is at a random place, with a random sign, beside two distractors of different kinds.
    As after an imperfect separation, each component also carries white noise, 0 to 15 dB down.
    """
    clean = zscore(F.detrend(pulse, fps=FPS).unfold(0, LENGTH, 255)).repeat(repeats, 1)
    others = [[distractor(k, rng) for k in rng.choice(DISTRACTORS, 2, False)] for _ in clean]
    sources = torch.cat([clean.unsqueeze(1), zscore(torch.tensor(np.array(others)).float())], 1)
    levels = 10 ** (-rng.uniform(0, 15, (len(clean), 3, 1)) / 20)
    sources += torch.tensor(levels * rng.standard_normal(sources.shape))
    sources *= torch.tensor(rng.choice([-1, 1], (len(clean), 3, 1)))
    index = rng.integers(3, size=len(clean))
    return (
        zscore(torch.stack([s.roll(k, 0) for s, k in zip(sources, index.tolist())])),
        torch.tensor(index),
        clean,
    )


def fit_fusion(features, index):
    """Fit the weights of a softmax over the components."""
    weights = torch.zeros(features.shape[-1], requires_grad=True)
    optimiser = torch.optim.LBFGS([weights], max_iter=200, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = (
            torch.nn.functional.cross_entropy(features @ weights, index)
            + 1e-4 * weights.square().sum()
        )
        value.backward()
        return value

    optimiser.step(loss)
    return weights.detach()


def rates(data, repeats=10, refit=True):
    """Return each selector's hit rate for each subject, and the fusion's weights on all of them."""
    rng = np.random.default_rng(0)
    sources, index, clean = zip(*(trials(pulse, rng, repeats) for pulse, _ in load(data)))
    features = [fusion_features(own, FPS) for own in sources]
    found = {}
    for k, own in enumerate(sources):

        def others(parts, k=k):
            return torch.cat([*parts[:k], *parts[k + 1 :]])

        picks = {by: F.select_component(own, fps=FPS, by=by) for by in (1, "peak", "snr")}
        for model, band in [
            (m, b) for m in ("mm1", "mm2", "mm3") for b in ("wide", "narrow")
        ] * refit:
            matrix = F.fit_markov(others(clean)[::repeats], fps=FPS, model=model, band=band)
            for name, used in (("published", None), ("fitted", matrix)):
                picks[f"{model}, {band}, {name}"] = F.select_component(
                    own, fps=FPS, by=model, band=band, matrix=used
                )
        picks["fusion"] = (features[k] @ fit_fusion(others(features), others(index))).argmax(-1)
        for name, picked in picks.items():
            found.setdefault(name, []).append(100 * (picked == index[k]).float().mean().item())
    return found, fit_fusion(torch.cat(features), torch.cat(index))


if __name__ == "__main__":
    table, fitted = rates(Path(sys.argv[1]))
    print("FUSION_WEIGHTS =", tuple(round(weight, 2) for weight in fitted.tolist()))
    print("\n| Selector | Mean | Median | SD |\n|---|---|---|---|")
    for selector, hits in table.items():
        print(
            f"| {selector} | {np.mean(hits):.1f} | {np.median(hits):.1f} | "
            f"{np.std(hits, ddof=1):.1f} |"
        )
