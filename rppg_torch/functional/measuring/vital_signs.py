"""Breathing and variability with their judgements, from pixels or from any waveform."""

from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from rppg_torch._core.checks import check_choice, parse_band
from rppg_torch._core.options import PULSE_BAND_BPM, Band, Fps, Lengths
from rppg_torch._core.precision import TINY
from rppg_torch._core.results import BreathingRate, JudgedVariability
from rppg_torch._core.series import differences
from rppg_torch.functional import estimator, vitals
from rppg_torch.functional._shared.batches import in_shape, timing_of, video_timing
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional._shared.nan import with_nan
from rppg_torch.functional.estimator import CLOCK_FPS, Clock, EvenClock
from rppg_torch.functional.measuring.regions import follow_body, pool_regions
from rppg_torch.functional.vitals.breath_signals import BreathSignals, gated_signal

USUAL_SPEED = 0.02  # a waveform has no unit, so it is given that of real shoulders


def _breathing(
    signals: BreathSignals, present: Tensor, clock: Clock, batch: torch.Size
) -> BreathingRate:
    found = vitals.follow_breathing(signals, present, clock.timing)
    return in_shape(replace(found, waveform=clock.to_frames(found.waveform, present, 0)), batch)


@operation("T", own_clocks="host")
def track_breathing(signal: Tensor, *, fps: Fps, lengths: Lengths | None = None) -> BreathingRate:
    """Track the breathing rate of any waveform, at 5 to 50 a minute, and say how far to trust it.

    The waveform is all the evidence, so any steady rhythm in it passes as breathing.

    Args:
        signal: ``(..., T)``, in any unit and not band-passed: a belt, a chest's height or a
            network's output. Under 30 s it has a best guess and no confidence.
        fps: Samples a second.
        lengths: Each item's samples before its padding.

    Returns:
        A `BreathingRate` of shape ``(...)``, whose ``waveform`` is the signal less its drift.

    Example:
        >>> found = track_breathing(torch.sin(2 * torch.pi * torch.arange(400) / 40), fps=10)
        >>> found.per_min.round(), found.reliable
        (tensor(15.), tensor(True))
    """
    clock = EvenClock(timing_of(fps, lengths, signal).flat())
    levels = clock.to_samples(signal.reshape(-1, signal.shape[-1]))
    present = clock.timing.cut(torch.ones_like(levels, dtype=torch.bool), False)
    velocity = CLOCK_FPS * differences(levels, present)
    unit = clock.timing.mean(velocity.abs()) / USUAL_SPEED + TINY**0.5
    breath = gated_signal(velocity / unit, present, clock.timing)
    found = _breathing({"given": breath}, present, clock, signal.shape[:-1])
    return replace(found, waveform=found.waveform * unit.view(*signal.shape[:-1], 1))


@operation("T", 3, "H", "W", others={"boxes": ("T", "R", 4)}, pixels=True, own_clocks="host")
def measure_breathing(
    video: Tensor,
    *,
    fps: Fps,
    boxes: Tensor | None = None,
    lengths: Lengths | None = None,
    region: Literal["face", "chest"] = "face",
) -> BreathingRate:
    """Measure breathing from the chest, the head and the pulse, as `analyze` does.

    Gradients reach the pixels from the waveform, the rates and the confidences.

    Args:
        video: ``(..., T, 3, H, W)``; uint8, uint16, or float in 0-1. Under 30 s it has a best
            guess and no confidence.
        fps: Frames a second.
        boxes: As in `pool`. By default the whole frame is taken for a chest.
        lengths: Each item's frames before its padding.
        region: What the boxes hold: faces, below which the shoulders are looked for, or chests.

    Returns:
        A `BreathingRate` of shape ``(..., R)``.
    """
    check_choice("region", region, ("face", "chest"))
    is_face, timing = boxes is not None and region == "face", video_timing(fps, lengths, video)
    found = pool_regions(video, boxes, timing, "auto", is_face)
    tracked = estimator.track(found.traces)
    intervals = vitals.follow_intervals(found.traces, tracked)
    body = follow_body(video, found, timing, is_face)
    signals = vitals.gather_breath_signals(found.traces, tracked, intervals, body)
    breathing = _breathing(signals, found.traces.present, found.clock, found.batch)
    return with_nan(breathing, *found.spoilt)


@operation("T", own_clocks="host")
def track_variability(
    signal: Tensor, *, fps: Fps, lengths: Lengths | None = None, band_bpm: Band = PULSE_BAND_BPM
) -> JudgedVariability:
    """Measure the mean interval, SDNN and RMSSD of any pulse, each with its error.

    The first two come from the pulse's phase, and survive much noise. RMSSD needs single beats.

    Args:
        signal: ``(..., T)``, in any unit, with the sign of a contact PPG. The mean interval needs
            10 s, and the others 30.
        fps: Samples a second.
        lengths: Each item's samples before its padding.
        band_bpm: The lowest and the highest rate to look for.

    Example:
        >>> found = track_variability(torch.sin(2 * torch.pi * torch.arange(1200) / 24), fps=30)
        >>> found.mean_interval_ms.round(), found.reliable
        (tensor(800.), tensor(True))
    """
    band_bpm, clock = parse_band(band_bpm), EvenClock(timing_of(fps, lengths, signal).flat())
    traces = estimator.waveform_traces(clock, signal.reshape(-1, signal.shape[-1]))
    tracked = estimator.track(traces, band_bpm)
    intervals = vitals.follow_intervals(traces, tracked)
    judged, _ = vitals.judge_variability(traces, tracked, intervals, band_bpm)
    return in_shape(judged, signal.shape[:-1])
