"""From regions to measurements: the estimator's results, on each video's own clock."""

import math
from collections.abc import Iterator, Mapping, Sequence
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
from rppg_torch.pipeline.clocking.result import Clocked
from rppg_torch.pipeline.custom import CustomMethod, name_of
from rppg_torch.pipeline.judging.advice import advise
from rppg_torch.pipeline.judging.batching import batches, item_of, on_host, row_of
from rppg_torch.pipeline.judging.vital_signs import VitalSigns, vital_signs
from rppg_torch.pipeline.measurement import Measurement, PulseMap
from rppg_torch.pipeline.settings import Settings

CustomPulses = Mapping[str, np.ndarray]  # one region's, by method, each at its method's frame rate


def _map(
    region: Clocked, reference: Tensor | None, band_bpm: Band, device: torch.device
) -> PulseMap | None:
    if not (region.footage and region.footage.map):
        return None
    greens, picture = region.footage.map
    if reference is not None:  # at an even size, so that a burst of motion cannot draw the map
        reference = reference * (moving_mean(reference.square(), round(CLOCK_FPS)) + 1e-14).rsqrt()
    low_hz, high_hz = METHODS["grid"].band_for(band_bpm)
    band_hz = (low_hz, min(high_hz, region.clock.top_hz))
    found = pulsatility_map(greens.to(device), fps=CLOCK_FPS, band_hz=band_hz, reference=reference)
    pulse = region.clock.to_frames(found.pulse.cpu(), region.traces.present[0], 0)
    return PulseMap(found.power.cpu(), found.phase.cpu(), found.level.cpu(), pulse, picture)


def _at_frames(region: Clocked, method: CustomMethod, pulse: np.ndarray) -> np.ndarray:
    fps = region.clock.video_fps
    time_s = np.arange(max(round(region.clock.duration_s * fps), 1)) / fps
    return np.interp(time_s, np.arange(len(pulse)) / method.fps, pulse)


def _measurement(
    region: Clocked,
    method: str | CustomMethod,
    rate: Rate,
    signs: Signs,
    vitals: VitalSigns,
    settings: Settings,
    device: torch.device,
) -> Measurement:
    clock, present = region.clock, region.traces.present[0]
    pulse, reliable = rate.pulse, bool(rate.reliable)
    boxes = region.footage.boxes if region.footage else region.traces.boxes[0]
    window_s = settings.window_s or METHODS[method if isinstance(method, str) else "auto"].window_s
    return Measurement(
        bpm=float(rate.bpm),
        reliable=reliable,
        confidence=float(rate.confidence),
        source=region.source,
        method=name_of(method),
        fps=float(clock.video_fps),
        window_s=min(float(window_s), clock.samples / CLOCK_FPS),
        band_bpm=settings.band_bpm,
        pulse=clock.to_frames(pulse, present, 0),
        boxes=clock.to_frames(boxes, present, math.nan).T.contiguous(),
        trace=clock.to_frames(region.traces.skin_trace()[0], present, math.nan),
        windows=clock.with_pauses(rate.windows, settings.hop_s),
        advice=() if reliable else advise(region, signs, settings.band_bpm),
        warnings=region.warnings,
        map=_map(region, pulse if reliable else None, settings.band_bpm, device),
        _breathing=vitals[0],
        _variability=vitals[1],
    )


def _custom_rate(
    region: Clocked,
    method: CustomMethod,
    pulse: np.ndarray,
    settings: Settings,
    device: torch.device,
) -> Rate:
    """Judge a custom method's waveform by itself, as `track_rate` does."""
    waveform = torch.from_numpy(pulse[region.clock.pauses.kept(len(pulse), method.fps)])[None]
    clock = region.clock.with_frames(waveform.shape[-1], method.fps)
    own = estimator.waveform_traces(clock, waveform.float(), waveform.isfinite())
    traces = estimator.joined([own], device)
    rate = _read(traces, estimator.track(traces, settings.band_bpm), "auto", settings)
    filtered = bandpass(
        rate.pulse, fps=CLOCK_FPS, band_hz=METHODS["auto"].band_for(settings.band_bpm)
    )
    return item_of(replace(rate, pulse=filtered * own.present), 0, clock.samples)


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
    regions: list[Clocked], pulses: list[CustomPulses], settings: Settings, device: torch.device
) -> Iterator[list[Measurement]]:
    traces = estimator.joined([region.traces for region in regions], device)
    tracked = estimator.track(traces, settings.band_bpm)
    named = {name: _read(traces, tracked, name, settings) for name in settings.named_methods}
    vitals, signs = vital_signs(regions, traces, tracked, settings.band_bpm), on_host(tracked.signs)
    for row, region in enumerate(regions):
        shared = (row_of(signs, row), vitals[row], settings, device)
        by_method = []
        for method in settings.methods:
            if isinstance(method, str):
                rate = item_of(named[method], row, region.clock.samples)
                by_method.append(_measurement(region, method, rate, *shared))
            else:
                pulse = pulses[row][method.name]
                rate = _custom_rate(region, method, pulse, settings, device)
                found = _measurement(region, method, rate, *shared)
                by_method.append(replace(found, _unfiltered=_at_frames(region, method, pulse)))
        yield by_method


@torch.no_grad()
def estimate(
    regions: list[Clocked],
    settings: Settings,
    device: torch.device,
    custom_pulses: Sequence[CustomPulses] = (),
) -> list[list[Measurement]]:
    """Return, for each region, a measurement by each method of `settings`."""
    found: dict[int, list[Measurement]] = {}
    for places in batches(regions, device):
        pulses = [custom_pulses[place] if custom_pulses else {} for place in places]
        found |= zip(
            places, _estimate_batch([regions[k] for k in places], pulses, settings, device)
        )
    return [found[place] for place in range(len(regions))]
