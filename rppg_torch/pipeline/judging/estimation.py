"""From regions to measurements: the estimator's results, on each video's own clock."""

import math
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.options import Band
from rppg_torch._core.results import Rate
from rppg_torch._kernels.cpu.threads import side_by_side
from rppg_torch.functional import bandpass, estimator
from rppg_torch.functional.estimator import CLOCK_FPS, Signs, Traces, Tracked
from rppg_torch.functional.methods import METHODS
from rppg_torch.functional.perfusion import after_search, map_cells, reference_pulse
from rppg_torch.pipeline.clocking.result import Clocked
from rppg_torch.pipeline.custom import CustomMethod, name_of
from rppg_torch.pipeline.judging.advice import advise
from rppg_torch.pipeline.judging.batching import batches, item_of, on_host, row_of
from rppg_torch.pipeline.judging.vital_signs import VitalSigns, vital_signs
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.pulse_map import PulseMap, blank_map, measured_map
from rppg_torch.pipeline.settings import Settings

CustomPulses = Mapping[str, np.ndarray]  # one region's, by method, each at its method's frame rate


class AutoPulse(NamedTuple):
    """One region's pulse by `auto`, on the host. Maps and amplitudes use it for every method."""

    pulse: Tensor  # (samples,)
    reference: Tensor  # its fundamental, with zeros where no pulse was found


def _map(
    region: Clocked, auto: AutoPulse, is_reliable: bool, band_hz: Band, device: torch.device
) -> PulseMap | None:
    if not (region.footage and region.footage.map):
        return None
    clock, present = region.clock, region.traces.present[0]
    greens, picture, areas = region.footage.map
    seen = areas[:, 0].isfinite()
    areas = clock.to_frames(clock.seen_to_samples(areas.T[None], seen[None])[0], present, math.nan)
    shown = clock.to_frames(auto.pulse, present, 0), picture, areas.T.contiguous()
    if not is_reliable:
        return blank_map(greens.shape[:2], *shown)
    cells = map_cells(greens, seen, picture / 255, clock, auto.reference.to(device), band_hz)
    return measured_map(cells, *shown)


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
    auto: AutoPulse,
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
        map=_map(region, auto, reliable, settings.band_hz, device),
        other_faces=region.footage.other_faces if region.footage else 0,
        _breathing=vitals[0],
        _variability=vitals[1],
        _reference=clock.to_frames(auto.reference, present, 0),
        _has_level=region.kind != "waveform",
        _origin=region.footage.origin if region.footage else None,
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


def _allowing_for_search(tracked: Tracked, regions: list[Clocked]) -> Tracked:
    """No window of a place that was searched for is surer than that it is skin at all."""
    if all(region.search_odds == 1 for region in regions):
        return tracked
    whole = tracked.whole_confidence
    odds = whole.new_tensor([region.search_odds for region in regions])
    ceiling = after_search(whole, odds).where(odds > 1, 1)
    return tracked._replace(
        confidence=tracked.confidence.minimum(ceiling.unsqueeze(-1)),
        whole_confidence=whole.minimum(ceiling),
    )


def _estimate_batch(
    regions: list[Clocked], pulses: list[CustomPulses], settings: Settings, device: torch.device
) -> Iterator[list[Measurement]]:
    traces = estimator.joined([region.traces for region in regions], device)
    tracked = _allowing_for_search(estimator.track(traces, settings.band_bpm), regions)
    named = {name: _read(traces, tracked, name, settings) for name in settings.named_methods}
    vitals, signs = vital_signs(regions, traces, tracked, settings.band_bpm), on_host(tracked.signs)
    autos = torch.stack(
        [tracked.pulse, reference_pulse(tracked, traces, settings.band_hz)], 1
    ).cpu()
    for row, region in enumerate(regions):
        auto = AutoPulse(*autos[row, :, : region.clock.samples])
        shared = (row_of(signs, row), vitals[row], auto, settings, device)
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

    def of_batch(places: list[int]) -> dict[int, list[Measurement]]:
        pulses = [custom_pulses[place] if custom_pulses else {} for place in places]
        own = [regions[place] for place in places]
        return dict(zip(places, _estimate_batch(own, pulses, settings, device)))

    each = side_by_side if device.type == "cpu" else map
    found = ChainMap(*each(of_batch, [*batches(regions, device)]))
    return [found[place] for place in range(len(regions))]
