"""Putting a scan's regions on the estimator's clock."""

from collections import ChainMap, defaultdict
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from rppg_torch._core.precision import like
from rppg_torch._kernels.cpu.threads import side_by_side
from rppg_torch.functional import estimator, vitals
from rppg_torch.functional.estimator import Cells, Lost, Scene, TimedClock, Traces
from rppg_torch.functional.methods import poolings
from rppg_torch.functional.perfusion import search_odds
from rppg_torch.pipeline.clocking.result import BATCH_SAMPLES, Clocked, Footage
from rppg_torch.pipeline.limits import band_warnings, lost_warnings
from rppg_torch.pipeline.measurement import Origin
from rppg_torch.pipeline.scan.contents import Region, Scan
from rppg_torch.pipeline.settings import Settings


def _stacked(values: Iterable[Tensor | None]) -> Tensor:
    return torch.stack([each for each in values if each is not None])


def _bodies(scan: Scan, regions: list[Region], clock: TimedClock) -> vitals.Body:
    motion = vitals.Motion(
        frames=scan._compared.expand(len(regions), -1),
        parts=_stacked(region._motion.parts for region in regions),
        cells=scan._cell_shifts[None],
        heights=_stacked(region._motion.heights for region in regions),
        degrees=like([region._motion.degrees for region in regions], scan._cell_shifts),
    )
    return vitals.gather_body(clock, motion)


def _footage(
    scan: Scan, region: Region, clock: TimedClock, traces: Traces, body: vitals.Body, lost: Lost
) -> Footage:
    boxes = traces.boxes
    if region._face_boxes is not None:
        boxes = clock.seen_to_samples(region.boxes.T[None], region.boxes[:, 0].isfinite()[None])
    return Footage(
        name=region.name,
        number=region._number,
        boxes=boxes[0],
        body=body,
        map=region._map and region._map.without(lost.either()[0]),
        other_faces=scan._other_faces(clock.read.fps) if region._is_face else 0,
        origin=Origin(scan._reading.start_s, scan._reading.rotate, scan._reading.fps),
        bits_per_pixel=scan._bits_per_pixel,
    )


def _clock_batch(
    scan: Scan, regions: list[Region], clock: TimedClock, settings: Settings
) -> Iterator[Clocked]:
    """Clock regions that are pooled alike. They share the work on the light and the camera."""
    scene, first = Scene(scan._background[None], scan._frame_size), regions[0]
    warnings = (*scan._warnings, *band_warnings(scan.source, clock, settings.band_bpm))
    cells = {
        name: Cells.with_gaps(_stacked(region._cells_by(pooling) for region in regions))
        for name, pooling in poolings(settings.named_methods, first.name).items()
    }
    all_lost = estimator.find_lost(clock, cells["auto"], scene)
    boxes = _stacked(region._tracked_boxes.T for region in regions)
    batch = estimator.gather_traces(
        clock, cells, boxes=boxes, scene=scene, is_face=first._is_face, lost=all_lost
    )
    bodies = _bodies(scan, regions, clock)

    for row, region in enumerate(regions):
        traces, body, odds = batch.item(row), bodies.item(row), 1.0
        lost = Lost(*(marks[row : row + 1] for marks in all_lost))
        footage = _footage(scan, region, clock, traces, body, lost)
        if region.name == "skin":
            # Nobody has said that it keeps still, and its box does not follow it.
            _, top, _, bottom = traces.boxes.unsqueeze(-2).unbind(1)
            traces = traces.moved(body.chest * (bottom - top) / estimator.CLOCK_FPS)
            odds = float(search_odds(traces, scene))
        yield Clocked(
            source=scan.source,
            kind="face" if region._is_face else "region",
            clock=clock,
            traces=traces,
            footage=footage,
            search_odds=odds,
            warnings=(*warnings, *lost_warnings(scan.source, clock, *lost)),
        )


def clock_scan(scan: Scan, settings: Settings) -> list[Clocked]:
    """Return each of its regions, with the cells of the methods in `settings`."""
    clock = TimedClock(
        scan.time_s.numpy(), scan._left_out_s, window_s=settings.window_s, hop_s=settings.hop_s
    )
    kinds, size = defaultdict(list), max(BATCH_SAMPLES // clock.samples, 1)
    for region in scan.regions:
        kinds[region.name if region._is_face else ""].append(region)
    batches = [own[k : k + size] for own in kinds.values() for k in range(0, len(own), size)]

    def of_batch(regions: list[Region]) -> dict[Region, Clocked]:
        return dict(zip(regions, _clock_batch(scan, regions, clock, settings)))

    found = ChainMap(*side_by_side(of_batch, batches))
    return [found[region] for region in scan.regions]
