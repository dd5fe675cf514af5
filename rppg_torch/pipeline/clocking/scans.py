"""Putting a scan's regions on the estimator's clock."""

import torch
from torch import Tensor

from rppg_torch._core.precision import like
from rppg_torch.functional import estimator, vitals
from rppg_torch.functional.estimator import Cells, Scene, TimedClock
from rppg_torch.functional.methods import poolings
from rppg_torch.functional.perfusion import search_odds
from rppg_torch.pipeline.clocking.result import Clocked, Footage
from rppg_torch.pipeline.limits import band_warnings, lost_warnings
from rppg_torch.pipeline.measurement import Origin
from rppg_torch.pipeline.scan.contents import Region, Scan
from rppg_torch.pipeline.settings import Settings


def _footage(
    scan: Scan, region: Region, clock: TimedClock, traces: estimator.Traces, is_lost: Tensor
) -> Footage:
    is_seen = region.boxes[:, 0].isfinite()[None]

    def on_clock(values: Tensor) -> Tensor:
        return clock.seen_to_samples(values[None], is_seen)[0]

    motion = vitals.Motion(
        frames=scan._compared[None],
        parts=region._motion.parts[None],
        cells=scan._cell_shifts[None],
        heights=region._motion.heights[None],
        degrees=like([region._motion.degrees], scan._cell_shifts),
    )
    return Footage(
        number=region._number,
        boxes=traces.boxes[0] if region._face_boxes is None else on_clock(region.boxes.T),
        body=vitals.gather_body(clock, motion),
        map=region._map and region._map.without(is_lost),
        other_faces=scan._other_faces(clock.read.fps) if region._is_face else 0,
        origin=Origin(scan._reading.start_s, scan._reading.rotate, scan._reading.fps),
        bits_per_pixel=scan._bits_per_pixel,
    )


@torch.no_grad()
def clock_scan(scan: Scan, settings: Settings) -> list[Clocked]:
    """Return each of its regions, with the cells of the methods in `settings`."""
    clock = TimedClock(
        scan.time_s.numpy(), scan._left_out_s, window_s=settings.window_s, hop_s=settings.hop_s
    )
    scene = Scene(scan._background[None], scan._frame_size)
    warnings = (*scan._warnings, *band_warnings(scan.source, clock, settings.band_bpm))

    def clocked(region: Region) -> Clocked:
        cells = {}
        for name, pooling in poolings(settings.named_methods, region.name).items():
            values = region._cells_by(pooling)
            assert values is not None
            cells[name] = Cells.with_gaps(values[None])
        lost = estimator.find_lost(clock, cells["auto"], scene)
        traces = estimator.gather_traces(
            clock,
            cells,
            boxes=region._tracked_boxes.T[None],
            scene=scene,
            is_face=region._is_face,
            lost=lost,
        )
        footage, odds = _footage(scan, region, clock, traces, lost.either()[0]), 1.0
        if (
            region.name == "skin"
        ):  # Nobody has said that it keeps still, and its box does not follow it.
            _, top, _, bottom = traces.boxes.unsqueeze(-2).unbind(1)
            traces = traces.moved(footage.body.chest * (bottom - top) / estimator.CLOCK_FPS)
            odds = float(search_odds(traces, scene))
        return Clocked(
            source=scan.source,
            kind="face" if region._is_face else "region",
            clock=clock,
            traces=traces,
            footage=footage,
            search_odds=odds,
            warnings=(*warnings, *lost_warnings(scan.source, clock, *lost)),
        )

    return [clocked(region) for region in scan.regions]
