"""Breathing and heart rate variability, each with its own judgement of whether to believe it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rppg_torch.functional._beats import beat_times, variability
from rppg_torch.functional._spectral import BREATHING_BAND_HZ, periodogram, respiration_rate

MIN_BREATHING_S = 30.0
MIN_BREATHS = 3  # fewer cannot be told from drift
BREATHING_SHARE = 0.65  # of the slow power, at one rate
BREATHING_SPREAD = 0.1  # of that rate, by which breaths may vary
MIN_BREATHING_DEPTH = 3e-4  # of the skin's brightness or the face's size
MIN_VARIABILITY_S = 30.0
MIN_LF_HF_S = 120.0  # Task Force of the ESC and NASPE, 1996
CLEAN_CORRELATION = 0.97  # noise of a quarter of a beat's size moves it by about 10 ms
CLEAN_SHARE = 0.8
MIN_VARIABILITY_FPS = 14.0


@dataclass(frozen=True)
class Breathing:
    """The breathing rate. If it is not `reliable` it is NaN, and `reason` says why."""

    reliable: bool
    reason: str = ""
    per_min: float = math.nan


@dataclass(frozen=True, eq=False)
class HeartRateVariability:
    """As in `functional.variability`. If it is not `reliable` all is NaN, and `reason` says why.

    `lf_hf` is also NaN for less than two minutes of beats.
    """

    reliable: bool
    reason: str
    intervals_ms: Tensor
    mean_interval_ms: float = math.nan
    sdnn_ms: float = math.nan
    rmssd_ms: float = math.nan
    lf_hf: float = math.nan


def longest_run(marked: Tensor) -> slice:
    edges = torch.nn.functional.pad(marked.int(), (1, 1)).diff().nonzero().reshape(-1, 2)
    return slice(*edges[edges.diff().argmax()].tolist()) if len(edges) else slice(0, 0)


def breathing(signals: Tensor, fps: float) -> Breathing:
    """Take the most regular of `(N, T)` relative signals that breathing may move."""
    duration_s = signals.shape[-1] / fps
    if duration_s < MIN_BREATHING_S - 0.5 / fps:
        return Breathing(
            False, f"it needs {MIN_BREATHING_S:g} s without a break, not {duration_s:.1f}"
        )
    # Drift is a random walk, whose steps have a level spectrum: only a rhythm stands out in them.
    steps = signals.diff()
    freqs, power = periodogram(steps, fps, BREATHING_BAND_HZ, "hann")
    rates = respiration_rate(steps, fps=fps).unsqueeze(-1) / 60
    near = (freqs - rates).abs() <= (BREATHING_SPREAD * rates).clamp(min=1.5 / duration_s)
    at_rate = (power * near).sum(-1)
    depth = 4 * (power.amax(-1) * steps.var(-1)).sqrt() * fps / (2 * math.pi * rates[:, 0])
    possible = (depth >= MIN_BREATHING_DEPTH) & (rates[:, 0] * duration_s >= MIN_BREATHS)
    share = at_rate / (power.sum(-1) + 1e-20) * possible
    if share.max() < BREATHING_SHARE:
        return Breathing(False, "no steady breathing stands out from the noise")
    best = int(share.argmax())
    band = (float(rates[best]) - 1 / duration_s, float(rates[best]) + 1 / duration_s)
    return Breathing(True, per_min=float(respiration_rate(signals[best], fps=fps, band_hz=band)))


def heart_rate_variability(
    pulse: Tensor, fps: float, beats_s: Tensor, reliable: bool
) -> HeartRateVariability:
    found = variability(beats_s)
    clean = beat_times(pulse, fps=fps, min_correlation=CLEAN_CORRELATION).isfinite().sum()
    usable_s = float(found.intervals_ms.nansum()) / 1000
    if len(pulse) / fps < MIN_VARIABILITY_S:
        reason = f"it needs {MIN_VARIABILITY_S:g} s of video, not {len(pulse) / fps:.1f}"
    elif fps < MIN_VARIABILITY_FPS:
        reason = f"{fps:.1f} frames a second are too few to time single beats"
    elif (
        not reliable
        or clean < CLEAN_SHARE * len(beats_s)
        or usable_s < CLEAN_SHARE * MIN_VARIABILITY_S
    ):
        reason = "the pulse is too noisy to time single beats"
    else:
        mean, sdnn, rmssd, lf_hf = (float(value) for value in found[1:])
        long_enough = len(pulse) / fps >= MIN_LF_HF_S
        return HeartRateVariability(
            True, "", found.intervals_ms, mean, sdnn, rmssd, lf_hf if long_enough else math.nan
        )
    return HeartRateVariability(False, reason, torch.empty(0))
