"""Breathing and variability for a measurement of format 1 or 2, which stores neither.

Such a file must give what it always gave, so no result here may change. For the same
reason it has its own copies of the limits.
"""

import math

import torch
from torch import Tensor

from rppg_torch._core.options import BREATHING_BAND_HZ, Band
from rppg_torch._core.pixels import DARK
from rppg_torch._core.results import Breathing, HeartRateVariability
from rppg_torch._core.series import is_peak, pick, runs
from rppg_torch.functional.signals.beats import beat_times, variability
from rppg_torch.functional.signals.periodogram import periodogram
from rppg_torch.functional.signals.rates import respiration_rate

MIN_BREATHING_S = 30.0
MIN_BREATHS = 4  # Fewer cannot be told from drift.
BREATHING_PROMINENCE = 20.0  # a peak's power over that of the higher of its two flanks
BREATHING_SPREAD = 0.1  # Breaths may vary by this share of their rate.
LOBE_BINS, FLANK_BINS = 2, 6  # in units of 1 / duration
MIN_BREATHING_DEPTH = 3e-4  # of the skin's brightness or the face's size
MIN_VARIABILITY_S = 30.0
MIN_LF_HF_S = 120.0  # Task Force of the ESC and NASPE, 1996
CLEAN_CORRELATION = 0.99  # Beats that are less alike jitter enough to add 10 ms to RMSSD.
CLEAN_SHARE = 0.8
MIN_VARIABILITY_FPS = 14.0


def _longest_run(marked: Tensor) -> slice:
    return slice(*max(runs(marked), key=lambda run: run[1] - run[0], default=[0, 0]))


def _breathing(signals: Tensor, fps: float) -> Breathing:
    """Take the most regular of `(N, T)` relative signals that breathing may move."""
    duration_s = signals.shape[-1] / fps
    if duration_s < MIN_BREATHING_S - 0.5 / fps:
        return Breathing(
            False, f"it needs {MIN_BREATHING_S:g} s without a break, not {duration_s:.1f}"
        )
    # Drift is a random walk, whose differences have a level spectrum, so only a rhythm stands out.
    differences, resolution = signals.diff(), 1 / duration_s
    freqs, power, _ = periodogram(differences, fps, (resolution, 2 * BREATHING_BAND_HZ[1]), "hann")
    possible = (freqs >= max(BREATHING_BAND_HZ[0], MIN_BREATHS * resolution)) & (
        freqs <= BREATHING_BAND_HZ[1]
    )
    depth = 4 * (power * differences.var(-1, keepdim=True)).sqrt() * fps / (2 * math.pi * freqs)
    possible = possible & is_peak(power) & (depth >= MIN_BREATHING_DEPTH)
    # Fast noise can outweigh a slow rhythm in the differences, and drift a fast one in the levels.
    index = torch.stack([power * possible, power * possible / freqs.square()]).argmax(-1)
    rates = freqs[index].unsqueeze(-1)
    beyond = (freqs - rates).abs() - (BREATHING_SPREAD * rates).clamp(min=LOBE_BINS * resolution)
    flanks = (beyond > 0) & (beyond <= FLANK_BINS * resolution)
    sides = torch.stack([flanks & (freqs < rates), flanks & (freqs > rates)])
    floor = ((power * sides).sum(-1) / sides.sum(-1).clamp(min=1)).amax(0)
    prominence = pick(power * possible, index) / (floor + 1e-20)
    if prominence.max() < BREATHING_PROMINENCE:
        return Breathing(False, "no steady breathing stands out from the noise")
    view, best = divmod(int(prominence.argmax()), len(signals))
    band = (float(rates[view, best]) - resolution, float(rates[view, best]) + resolution)
    return Breathing(
        True, per_min=float(respiration_rate(differences[best], fps=fps, band_hz=band))
    )


def version_2_breathing(green: Tensor, boxes: Tensor, fps: float) -> Breathing:
    """Return the rate at which the skin's brightness or the head's height swings."""
    run = _longest_run(boxes[:, 0].isfinite())
    _, top, _, bottom = boxes[run].T
    height = (top + bottom) / 2 / (bottom - top).mean()
    return _breathing(torch.stack([(green[run] + DARK).log(), height]), fps)


def version_2_variability(
    pulse: Tensor, fps: float, band_hz: Band, beats_s: Tensor, reliable: bool
) -> HeartRateVariability:
    found = variability(beats_s)
    alike = beat_times(pulse, fps=fps, band_hz=band_hz, min_correlation=CLEAN_CORRELATION)
    clean = alike.isfinite().sum()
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
    return HeartRateVariability(False, reason, pulse.new_empty(0))
