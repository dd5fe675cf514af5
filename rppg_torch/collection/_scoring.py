"""A reference's rate in each window, and the errors of estimates against it."""

import math
from typing import NamedTuple

import numpy as np
import torch

from rppg_torch.functional import bandpass, heart_rate, snr
from rppg_torch.pipeline.measurement import Measurement

REFERENCE_FPS = 60.0
REFERENCE_BAND_HZ = (0.65, 3.5)
AGREEMENT_BPM = 3.0  # between a reference's spectrum and its beats, for a window to be scored
MIN_BEATS = 4
NO_ESTIMATE_BPM = 30.0  # the error charged for a window with no estimate
LIMITS_SIGMAS = 1.96


class Comparison(NamedTuple):
    """One value for each window that has a trustworthy reference."""

    reference_bpm: np.ndarray
    bpm: np.ndarray
    """NaN where there was no estimate."""
    reliable: np.ndarray
    snr_db: np.ndarray


def reference_rates(
    time_s: np.ndarray, ppg: np.ndarray, centers_s: np.ndarray, window_s: float
) -> np.ndarray:
    """Return the spectral peak in each window, or NaN where the beats do not bear it out."""
    from scipy.signal import find_peaks

    clock = np.arange(0, max(time_s[-1], 0) + 1 / REFERENCE_FPS, 1 / REFERENCE_FPS)
    even = torch.from_numpy(np.interp(clock, time_s, ppg))
    wave = bandpass(even, fps=REFERENCE_FPS, band_hz=REFERENCE_BAND_HZ).numpy()
    beats = clock[find_peaks(wave, distance=0.3 * REFERENCE_FPS, prominence=0.5 * wave.std())[0]]
    rates = np.full(len(centers_s), np.nan)
    for index, start in enumerate(centers_s - window_s / 2):
        inside = beats[(beats >= start) & (beats < start + window_s)]
        covered = time_s[0] - 0.1 <= start and start + window_s <= time_s[-1] + 0.1
        if covered and len(inside) >= MIN_BEATS:
            window = torch.from_numpy(
                wave[round(start * REFERENCE_FPS) :][: round(window_s * REFERENCE_FPS)]
            )
            peak = float(heart_rate(window, fps=REFERENCE_FPS, band_hz=REFERENCE_BAND_HZ))
            if abs(60 / np.diff(inside).mean() - peak) <= AGREEMENT_BPM:
                rates[index] = peak
    return rates


def compare(measurement: Measurement, reference_bpm: np.ndarray) -> Comparison:
    scored, fps, windows = np.isfinite(reference_bpm), measurement.fps, measurement.windows
    length = min(round(measurement.window_s * fps), len(measurement.pulse))
    starts = (
        (windows.time_s * fps - length / 2).round().long().clamp(0, len(measurement.pulse) - length)
    )
    pieces = measurement.pulse.unfold(0, length, 1)[starts]
    ratio = snr(pieces, fps=fps, bpm=torch.from_numpy(np.nan_to_num(reference_bpm)))
    ratio = torch.where(windows.bpm.isfinite(), ratio, math.nan)
    found = (windows.bpm.double(), windows.reliable, ratio.double())
    return Comparison(reference_bpm[scored], *(values.numpy()[scored] for values in found))


def unmeasured(reference_bpm: np.ndarray) -> Comparison:
    known = reference_bpm[np.isfinite(reference_bpm)]
    return Comparison(known, known * np.nan, np.zeros(len(known), bool), known * np.nan)


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else math.nan


def metrics(found: Comparison) -> dict[str, float]:
    """MAE, RMSE and MAPE charge for missing estimates; the rest describe those that were made."""
    made = np.isfinite(found.bpm)
    error = np.where(made, np.abs(found.bpm - found.reference_bpm), NO_ESTIMATE_BPM)
    ours, theirs = found.bpm[made], found.reference_bpm[made]
    varies = len(ours) > 1 and ours.std() > 0 and theirs.std() > 0
    bias = _mean(ours - theirs)
    spread = LIMITS_SIGMAS * float((ours - theirs).std(ddof=1)) if len(ours) > 1 else math.nan
    return {
        "mae": _mean(error),
        "rmse": _mean(error**2) ** 0.5,
        "mape": 100 * _mean(error / found.reference_bpm),
        "pearson_r": float(np.corrcoef(ours, theirs)[0, 1]) if varies else math.nan,
        "snr_db": _mean(found.snr_db[made]),
        "bias": bias,
        "lower_limit": bias - spread,
        "upper_limit": bias + spread,
        "reliable": _mean(found.reliable),
    }
