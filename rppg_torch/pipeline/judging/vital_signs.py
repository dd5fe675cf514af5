"""A scan's breathing and variability as a user reads them: a figure, or the reason for none."""

import math

import torch

from rppg_torch._core.options import RELIABLE_CONFIDENCE, Band
from rppg_torch._core.results import (
    Breathing,
    BreathingRate,
    BreathingWindows,
    HeartRateVariability,
    JudgedVariability,
)
from rppg_torch.functional import vitals
from rppg_torch.functional.estimator import CLOCK_FPS, Tracked
from rppg_torch.pipeline.scan.result import Scan

VitalSigns = tuple[Breathing, HeartRateVariability]

FIGURES = ("mean_interval", "sdnn", "rmssd")
NEEDED_S = {
    "mean_interval_ms": vitals.MIN_MEAN_S,
    "sdnn_ms": vitals.MIN_VARIABILITY_S,
    "rmssd_ms": vitals.MIN_VARIABILITY_S,
    "lf_hf": vitals.MIN_LF_HF_S,
}


def _seen_s(scan: Scan) -> float:
    return int(scan.traces.present.sum()) / CLOCK_FPS


def _lacks(scan: Scan, needed_s: float) -> str:
    """Say that the scan is too short, if it is."""
    if vitals.lasts(_seen_s(scan), needed_s):
        return ""
    return f"it needs {needed_s:g} s in view, not {_seen_s(scan):.1f}"


def _breathing(scan: Scan, found: BreathingRate) -> Breathing:
    reliable, reason = bool(found.reliable), "no steady breathing stands out from the noise"
    if scan.kind == "face" and scan.body is not None and scan.body.chest_known < 0.5:
        reason += ", and the shoulders are not in view"
    return Breathing(
        reliable=reliable,
        reason="" if reliable else reason,
        per_min=float(found.per_min) if reliable else math.nan,
        confidence=float(found.confidence),
        windows=BreathingWindows(*(values[0] for values in vars(found.windows).values())),
        waveform=scan.clock.give(found.waveform[0], scan.traces.present[0], 0),
    )


def _reason(name: str, scan: Scan, has_pulse: bool) -> str:
    if short := _lacks(scan, NEEDED_S[name]):
        return short
    if not has_pulse:
        return "it needs a reliable pulse"
    if name in ("mean_interval_ms", "sdnn_ms"):
        return "the pulse is too noisy to follow its intervals"
    if scan.clock.video_fps < vitals.MIN_VARIABILITY_FPS:
        return f"{scan.clock.video_fps:.1f} frames a second are too few to time single beats"
    return "the pulse is too noisy to time single beats"


def _trusted_figures(judged: JudgedVariability) -> dict[str, float]:
    figures = {"lf_hf": float(judged.lf_hf)} if judged.lf_hf_reliable else {}
    for figure in FIGURES:
        if getattr(judged, f"{figure}_reliable"):
            names = (f"{figure}_ms", f"{figure}_error_ms")
            figures |= {name: float(getattr(judged, name)) for name in names}
    return figures


def _variability(
    scan: Scan, figures: dict[str, float], intervals_ms: torch.Tensor, has_pulse: bool
) -> HeartRateVariability:
    reasons = {name: _reason(name, scan, has_pulse) for name in NEEDED_S if name not in figures}
    missing = [name for name in ("rmssd_ms", "sdnn_ms", "mean_interval_ms") if name in reasons]
    if missing:
        return HeartRateVariability(
            False, reasons[missing[0]], intervals_ms[:0], **figures, reasons=reasons
        )
    last = int(intervals_ms.isfinite().nonzero().max())
    return HeartRateVariability(True, "", intervals_ms[: last + 1], **figures, reasons=reasons)


def vital_signs(scan: Scan, tracked: Tracked, band_bpm: Band) -> VitalSigns:
    """Judge both from `auto`'s track of the scan, which is on the CPU."""
    present, too_short = scan.traces.present, _lacks(scan, vitals.MIN_BREATHING_S)
    has_pulse = bool(tracked.whole_confidence >= RELIABLE_CONFIDENCE)
    breathing = Breathing(False, too_short, confidence=0.0)
    variability = _variability(scan, {}, tracked.pulse[0], has_pulse)
    if _lacks(scan, vitals.MIN_MEAN_S):
        return breathing, variability
    intervals = vitals.follow_intervals(tracked, present)
    if has_pulse:
        fps = scan.clock.video_fps
        judged, single = vitals.judge_variability(tracked, intervals, present, fps, band_bpm)
        variability = _variability(scan, _trusted_figures(judged), single[0], has_pulse)
    if not too_short:
        sources = vitals.gather_sources(scan.traces, tracked, intervals, scan.body)
        breathing = _breathing(scan, vitals.follow_breathing(sources, present))
    return breathing, variability
