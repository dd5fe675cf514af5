"""From scans to measurements: the estimator's results, on each video's own clock."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.options import Band
from rppg_torch._core.results import Rate
from rppg_torch._core.series import moving_mean
from rppg_torch.functional import bandpass, estimator, pulsatility_map
from rppg_torch.functional.estimator import CLOCK_FPS, Signs, Traces, Tracked
from rppg_torch.functional.methods import METHODS
from rppg_torch.pipeline.custom import CustomMethod, name_of
from rppg_torch.pipeline.judging.advice import advise
from rppg_torch.pipeline.judging.batching import batches, item_of, on_host, row_of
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
    pulse = scan.clock.to_frames(found.pulse.cpu(), scan.traces.present[0], 0)
    return PulseMap(found.power.cpu(), found.phase.cpu(), found.level.cpu(), pulse, scan.picture)


def _at_frames(scan: Scan, method: CustomMethod) -> np.ndarray:
    pulse, fps = scan.waveforms[method.name], scan.clock.video_fps
    time_s = np.arange(max(round(scan.clock.duration_s * fps), 1)) / fps
    return np.interp(time_s, np.arange(len(pulse)) / method.fps, pulse)


def _measurement(
    scan: Scan,
    method: str | CustomMethod,
    rate: Rate,
    signs: Signs,
    vitals: VitalSigns,
    settings: Settings,
    device: torch.device,
) -> Measurement:
    clock, present = scan.clock, scan.traces.present[0]
    pulse, reliable = rate.pulse, bool(rate.reliable)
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
        pulse=clock.to_frames(pulse, present, 0),
        boxes=clock.to_frames(boxes, present, math.nan).T.contiguous(),
        trace=clock.to_frames(scan.traces.skin_trace()[0], present, math.nan),
        windows=rate.windows,
        advice=() if reliable else advise(scan, signs, settings.band_bpm),
        warnings=tuple(scan.warnings),
        map=_map(scan, pulse if reliable else None, settings.band_bpm, device),
        _breathing=vitals[0],
        _variability=vitals[1],
        _unfiltered=None if isinstance(method, str) else _at_frames(scan, method),
    )


def _custom_rate(
    scan: Scan, method: CustomMethod, settings: Settings, device: torch.device
) -> Rate:
    """Judge a custom method's waveform by itself, as `track_rate` does."""
    waveform = torch.from_numpy(scan.waveforms[method.name])[None]
    clock = scan.clock.with_frames(waveform.shape[-1], method.fps)
    own = estimator.waveform_traces(clock, waveform.float(), waveform.isfinite())
    traces = estimator.joined([own], device)
    rate = _read(traces, estimator.track(traces, settings.band_bpm), "auto", settings)
    pulse = bandpass(rate.pulse, fps=CLOCK_FPS, band_hz=METHODS["auto"].band_for(settings.band_bpm))
    return item_of(replace(rate, pulse=pulse * own.present), 0, clock.samples)


def _read(traces: Traces, tracked: Tracked, name: str, settings: Settings) -> Rate:
    rate = estimator.read_rate(
        traces,
        tracked,
        name,
        METHODS[name],
        window_s=settings.window_s,
        hop_s=settings.hop_s,
        band_bpm=settings.band_bpm,
        options=settings.options,
    )
    return on_host(rate)


def _estimate_batch(
    scans: list[Scan], settings: Settings, device: torch.device
) -> Iterator[list[Measurement]]:
    traces = estimator.joined([scan.traces for scan in scans], device)
    tracked = estimator.track(traces, settings.band_bpm)
    named = {name: _read(traces, tracked, name, settings) for name in settings.named_methods}
    vitals, signs = vital_signs(scans, traces, tracked, settings.band_bpm), on_host(tracked.signs)
    for row, scan in enumerate(scans):
        rates = [
            item_of(named[method], row, scan.clock.samples)
            if isinstance(method, str)
            else _custom_rate(scan, method, settings, device)
            for method in settings.methods
        ]
        shared = (row_of(signs, row), vitals[row], settings, device)
        yield [_measurement(scan, m, rate, *shared) for m, rate in zip(settings.methods, rates)]


@torch.no_grad()
def estimate(
    scans: list[Scan], settings: Settings, device: torch.device
) -> list[list[Measurement]]:
    """Return, for each scan, a measurement by each method of `settings`."""
    found: dict[int, list[Measurement]] = {}
    for places in batches(scans, device):
        found |= zip(places, _estimate_batch([scans[k] for k in places], settings, device))
    return [found[place] for place in range(len(scans))]
