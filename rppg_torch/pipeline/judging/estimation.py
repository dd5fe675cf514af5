"""From scans to measurements: the estimator's results, on each video's own clock."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.options import Band
from rppg_torch._core.results import Rate, Windows
from rppg_torch._core.series import moving_mean
from rppg_torch.functional import bandpass, estimator, pulsatility_map
from rppg_torch.functional.estimator import CLOCK_FPS, Hints
from rppg_torch.functional.methods import METHODS
from rppg_torch.pipeline.custom import CustomMethod, name_of
from rppg_torch.pipeline.judging.advice import advise
from rppg_torch.pipeline.judging.vital_signs import VitalSigns, vital_signs
from rppg_torch.pipeline.measurement import Measurement, PulseMap
from rppg_torch.pipeline.scan.result import Scan
from rppg_torch.pipeline.settings import Settings


def _map(
    scan: Scan, reference: Tensor | None, band_bpm: Band, device: torch.device
) -> PulseMap | None:
    if scan.greens is None or scan.picture is None:
        return None
    if reference is not None:  # at an even size, so that a burst of motion cannot draw the map
        reference = reference * (moving_mean(reference.square(), round(CLOCK_FPS)) + 1e-14).rsqrt()
    low_hz, high_hz = METHODS["grid"].band_for(band_bpm)
    band_hz = (low_hz, min(high_hz, scan.clock.top_hz))
    found = pulsatility_map(
        scan.greens.to(device), fps=CLOCK_FPS, band_hz=band_hz, reference=reference
    )
    pulse = scan.clock.give(found.pulse.cpu(), scan.traces.present[0], 0)
    return PulseMap(found.power.cpu(), found.phase.cpu(), found.level.cpu(), pulse, scan.picture)


def _at_frames(scan: Scan, method: CustomMethod) -> np.ndarray:
    pulse, fps = scan.waveforms[method.name], scan.clock.video_fps
    time_s = np.arange(max(round(scan.clock.duration_s * fps), 1)) / fps
    return np.interp(time_s, np.arange(len(pulse)) / method.fps, pulse)


def _measurement(
    scan: Scan,
    method: str | CustomMethod,
    rate: Rate,
    hints: Hints,
    signs: VitalSigns,
    settings: Settings,
    device: torch.device,
) -> Measurement:
    clock, present = scan.clock, scan.traces.present[0]
    pulse, reliable = rate.pulse[0].cpu(), bool(rate.reliable)
    boxes = scan.traces.boxes[0] if scan.boxes is None else scan.boxes
    window_s = settings.window_s or METHODS[method if isinstance(method, str) else "auto"].window_s
    return Measurement(
        bpm=float(rate.bpm),
        reliable=reliable,
        confidence=float(rate.confidence),
        source=scan.name,
        method=name_of(method),
        fps=float(clock.video_fps),
        window_s=min(float(window_s), clock.samples / CLOCK_FPS),
        band_bpm=settings.band_bpm,
        pulse=clock.give(pulse, present, 0),
        boxes=clock.give(boxes, present, math.nan).T.contiguous(),
        trace=clock.give(scan.traces.skin_trace()[0], present, math.nan),
        windows=Windows(*(values[0].cpu() for values in vars(rate.windows).values())),
        advice=() if reliable else advise(scan, hints, settings.band_bpm),
        warnings=tuple(scan.warnings),
        map=_map(scan, pulse if reliable else None, settings.band_bpm, device),
        _breathing=signs[0],
        _variability=signs[1],
        _unfiltered=None if isinstance(method, str) else _at_frames(scan, method),
    )


def _custom_rate(scan: Scan, method: CustomMethod, reading: dict[str, Any]) -> Rate:
    """Judge a custom method's waveform by itself, as `track_rate` does."""
    waveform = torch.from_numpy(scan.waveforms[method.name])[None]
    clock = scan.clock.with_frames(waveform.shape[-1], method.fps)
    traces = estimator.waveform_traces(clock, waveform.float(), waveform.isfinite())
    [([rate], _)] = estimator.estimate([traces], {"auto": METHODS["auto"]}, **reading)
    band_hz = METHODS["auto"].band_for(reading["band_bpm"])
    pulse = bandpass(rate.pulse.cpu(), fps=CLOCK_FPS, band_hz=band_hz)
    return replace(rate, pulse=pulse * traces.present)


@torch.no_grad()
def estimate(
    scans: list[Scan], settings: Settings, device: torch.device
) -> list[list[Measurement]]:
    """Return, for each scan, a measurement by each method of `settings`."""
    named = {name: METHODS[name] for name in settings.named_methods}
    reading: dict[str, Any] = {
        "device": device,
        "window_s": settings.window_s,
        "hop_s": settings.hop_s,
        "band_bpm": settings.band_bpm,
    }
    estimates = estimator.estimate(
        [scan.traces for scan in scans], named, options=settings.options, **reading
    )
    found = []
    for scan, (named_rates, tracked) in zip(scans, estimates):
        rates: dict[str | CustomMethod, Rate] = dict(zip(named, named_rates))
        rates |= {method: _custom_rate(scan, method, reading) for method in settings.custom_methods}
        shared = (tracked.hints, vital_signs(scan, tracked.cpu(), settings.band_bpm))
        found.append(
            [_measurement(scan, m, rates[m], *shared, settings, device) for m in settings.methods]
        )
    return found
