"""How gradients behave on real signals: python -m benchmarks.accuracy.gradients DATA"""

import sys
from pathlib import Path

import numpy as np
import torch

import rppg_torch.functional as F
from benchmarks.accuracy import fingertip
from rppg_torch.functional.methods import METHODS

FPS, WINDOW = 30, 300


def face_windows(data):
    """Return 10 s windows of RGB means, `(N, 3, T)`, 2 s apart."""
    windows = []
    for path in sorted(data.glob("traces/face/*.rgb.csv")):
        table = torch.from_numpy(np.genfromtxt(path, delimiter=",", skip_header=1))
        table = table[table.isfinite().all(1)]
        rgb = F.resample(table[:, 1:].T / 255, table[:, 0], fps=FPS)
        windows.append(rgb.unfold(-1, WINDOW, 2 * FPS).transpose(0, 1))
    return torch.cat(windows).float()


def pulse_of(method):
    def pulse(rgb):
        video = rgb.mT[..., None, None]
        if method == "wedekind":  # it separates three greens, for which the channels stand in
            video = rgb.mT[:, :, None, None].expand(-1, -1, 3, 1, -1)
        return F.extract_pulse(video, fps=FPS, method=method, skin=False)

    return pulse


def largest_over_median(function, windows):
    """Compare the windows by the norm of the gradient of a random projection of the result."""
    windows = windows.clone().requires_grad_()
    found = function(windows)
    direction = torch.randn(found.shape, generator=torch.Generator().manual_seed(0))
    norms = torch.autograd.grad(found, windows, direction)[0].flatten(1).norm(dim=1)
    return float(norms.max() / norms.median())


def soft_rate_errors(data):
    """Return the soft rate less the spectral peak, in windows 1 s apart."""
    references = sorted(data.glob("ubfc/*/ground_truth.txt"))
    sets = {
        "UBFC": [torch.from_numpy(np.loadtxt(path)[0]) for path in references],
        "phone": [pulse for pulse, _ in fingertip.load(data)],
    }
    errors = {}
    for name, signals in sets.items():
        windows = torch.cat([signal.unfold(0, WINDOW, FPS) for signal in signals])
        errors[name] = F.heart_rate(windows, fps=FPS, softness=0.5) - F.heart_rate(windows, fps=FPS)
    return errors


if __name__ == "__main__":
    data = Path(sys.argv[1])
    windows = face_windows(data)
    for name in METHODS:
        print(f"{name}: largest over median {largest_over_median(pulse_of(name), windows):.0f}")
    for name, errors in soft_rate_errors(data).items():
        print(f"soft rate, {name}: mean {errors.mean():.2f}, median {errors.median():.2f} bpm")
