"""A region's breathing and variability as a user reads them: a figure, or the reason for none."""

import math

import torch

from rppg_torch._core.options import RELIABLE_CONFIDENCE, Band
from rppg_torch._core.results import (
    Breathing,
    BreathingRate,
    HeartRateVariability,
    JudgedVariability,
)
from rppg_torch.functional import vitals
from rppg_torch.functional.estimator import CLOCK_FPS, Traces, Tracked
from rppg_torch.pipeline.clocking.result import Clocked
from rppg_torch.pipeline.judging.batching import item_of, on_host

VitalSigns = tuple[Breathing, HeartRateVariability]

FIGURES = ("mean_interval", "sdnn", "rmssd")
NEEDED_S = {
    "mean_interval_ms": vitals.MIN_MEAN_S,
    "sdnn_ms": vitals.MIN_VARIABILITY_S,
    "rmssd_ms": vitals.MIN_VARIABILITY_S,
    "lf_hf": vitals.MIN_LF_HF_S,
}


def _seen_s(region: Clocked) -> float:
    return int(region.traces.present.sum()) / CLOCK_FPS


def _lacks(region: Clocked, needed_s: float) -> str:
    """Say that the region is too short, if it is."""
    if vitals.lasts(_seen_s(region), needed_s):
        return ""
    return f"it needs {needed_s:g} s in view, not {_seen_s(region):.1f}"


def _breathing(region: Clocked, found: BreathingRate) -> Breathing:
    reliable, reason = bool(found.reliable), "no steady breathing stands out from the noise"
    if region.kind == "face" and region.footage and region.footage.body.chest_known < 0.5:
        reason += ", and the shoulders are not in view"
    return Breathing(
        reliable=reliable,
        reason="" if reliable else reason,
        per_min=float(found.per_min) if reliable else math.nan,
        confidence=float(found.confidence),
        windows=region.clock.with_pauses(found.windows, 1),
        waveform=region.clock.to_frames(found.waveform, region.traces.present[0], 0),
    )


def _reason(name: str, region: Clocked, has_pulse: bool) -> str:
    if short := _lacks(region, NEEDED_S[name]):
        return short
    if not has_pulse:
        return "it needs a reliable pulse"
    if name in ("mean_interval_ms", "sdnn_ms"):
        return "the pulse is too noisy to follow its intervals"
    if region.clock.video_fps < vitals.MIN_VARIABILITY_FPS:
        return f"{region.clock.video_fps:.1f} frames a second are too few to time single beats"
    return "the pulse is too noisy to time single beats"


def _trusted_figures(judged: JudgedVariability, row: int) -> dict[str, float]:
    figures = {"lf_hf": float(judged.lf_hf[row])} if judged.lf_hf_reliable[row] else {}
    for figure in FIGURES:
        if getattr(judged, f"{figure}_reliable")[row]:
            names = (f"{figure}_ms", f"{figure}_error_ms")
            figures |= {name: float(getattr(judged, name)[row]) for name in names}
    return figures


def _variability(
    region: Clocked, figures: dict[str, float], intervals_ms: torch.Tensor, has_pulse: bool
) -> HeartRateVariability:
    reasons = {name: _reason(name, region, has_pulse) for name in NEEDED_S if name not in figures}
    missing = [name for name in ("rmssd_ms", "sdnn_ms", "mean_interval_ms") if name in reasons]
    if missing:
        return HeartRateVariability(
            False, reasons[missing[0]], intervals_ms[:0], **figures, reasons=reasons
        )
    last = int(intervals_ms.isfinite().nonzero().max())
    return HeartRateVariability(
        True, "", intervals_ms[: last + 1].clone(), **figures, reasons=reasons
    )


def vital_signs(
    regions: list[Clocked], traces: Traces, tracked: Tracked, band_bpm: Band
) -> list[VitalSigns]:
    """Judge both from `auto`'s track of the regions' joined traces, on its device."""
    has_pulse = (tracked.whole_confidence >= RELIABLE_CONFIDENCE).tolist()
    breathing = [
        Breathing(False, _lacks(x, vitals.MIN_BREATHING_S), confidence=0.0) for x in regions
    ]
    none = tracked.pulse.new_empty(0, device="cpu")
    variability = [_variability(region, {}, none, own) for region, own in zip(regions, has_pulse)]
    timed = [k for k, x in enumerate(regions) if has_pulse[k] and not _lacks(x, vitals.MIN_MEAN_S)]
    long_enough = [row for row, each in enumerate(breathing) if not each.reason]
    if timed or long_enough:
        intervals = vitals.follow_intervals(traces, tracked)
    if timed:
        judged, single = vitals.judge_variability(traces, tracked, intervals, band_bpm)
        judged, single = on_host(judged), single.cpu()
        for row in timed:
            figures = _trusted_figures(judged, row)
            variability[row] = _variability(regions[row], figures, single[row], True)
    if long_enough:
        bodies = [region.footage.body for region in regions if region.footage]
        body = vitals.joined_bodies(bodies, traces.present.device) if bodies else None
        signals = vitals.gather_breath_signals(traces, tracked, intervals, body)
        found = on_host(vitals.follow_breathing(signals, traces.present, traces.timing))
        for row in long_enough:
            breathing[row] = _breathing(
                regions[row], item_of(found, row, regions[row].clock.samples)
            )
    return list(zip(breathing, variability))
