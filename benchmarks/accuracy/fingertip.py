"""The fingertip recordings, and their beats against a chest strap."""

import numpy as np
import torch

import rppg_torch.functional as F

FPS = 30


def load(data):
    """Yield each subject's pulse at `FPS`, and the strap's intervals in ms."""
    for folder in sorted(data.glob("fingertip/subject_*")):
        table = torch.from_numpy(np.loadtxt(folder / "PPG.csv", delimiter=",", skiprows=1))
        red = F.resample(table[:, 1], table[:, 0] / 1000, fps=FPS)
        yield -red.float(), np.loadtxt(folder / "RR.txt")


def without_drift(pulse):
    """Return the pulse at an amplitude of about 1, with the finger's slips limited."""
    wave = F.bandpass(pulse, fps=FPS, band_hz=(0.6, 8))
    return (wave / (2**0.5 * wave.abs().median())).clamp(-3, 3).numpy()


def beat_errors(data):
    """Return the medians over subjects of the errors in the mean interval and in RMSSD, in ms."""
    errors = []
    for pulse, strap in load(data):
        found = F.variability(F.beat_times(pulse, fps=FPS))
        rmssd = np.sqrt(np.mean(np.diff(strap) ** 2))
        errors.append((found.mean_interval_ms.item() - strap.mean(), found.rmssd_ms.item() - rmssd))
    return np.median(np.abs(errors), 0)
