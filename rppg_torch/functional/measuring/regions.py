"""From a video's boxes to the estimator's traces and the body's motion, as one flat batch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.precision import constant
from rppg_torch._core.series import median_of
from rppg_torch._core.timing import Timing, aligned, select
from rppg_torch.functional import estimator, vitals
from rppg_torch.functional._shared.nan import without_nan
from rppg_torch.functional.estimator import Clock, EvenClock, Scene, Traces
from rppg_torch.functional.measuring.pulse import pooled_cells
from rppg_torch.functional.methods import poolings
from rppg_torch.functional.pixels import crop_boxes
from rppg_torch.functional.pixels.color import check_scale
from rppg_torch.functional.pixels.pooling.cells import frame_boxes, pool_widely


class Regions(NamedTuple):
    traces: Traces
    clock: Clock
    batch: torch.Size  # the shape that was flattened, `(..., R)`
    boxes: Tensor  # (..., T, R, 4 or 5)
    spoilt: list[Tensor | None]  # marks of the regions that held a NaN


def _within_frame(boxes: Tensor, video: Tensor) -> Tensor:
    height, width = video.shape[-2:]
    corners = boxes[..., :4].clamp(min=0).minimum(constant((width, height) * 2, boxes))
    return torch.cat([corners, boxes[..., 4:]], -1)


def _scene(video: Tensor, clock: Clock, regions: int) -> Scene:
    step = estimator.background_row_step(video.shape[-2])
    rows = video[..., step // 2 :: step, :]  # the rows that are read of a file
    cells = pool_widely(rows, None, estimator.BACKGROUND_GRID, "rgb", False).traces
    copies = regions if len(clock.read.clocks) > 1 else 1
    for_each = cells.expand(*cells.shape[:-5], copies, *cells.shape[-4:]).flatten(0, -5)
    background, _ = without_nan(clock.read.cut(for_each), 4)
    return Scene(background, (video.shape[-2], video.shape[-1]))


def pool_regions(
    video: Tensor, boxes: Tensor | None, timing: Timing, method: str, is_face: bool
) -> Regions:
    """Pool faces by each method's own crop, and other boxes as far as they lie in the frame."""
    check_scale(video, timing)
    regions = frame_boxes(video, boxes, timing)
    regions = regions if is_face else _within_frame(regions, video)
    batch = torch.Size((*regions.shape[:-3], regions.shape[-2]))
    clock, cells, spoilt = EvenClock(timing.flat(batch[-1])), {}, []
    for name, pooling in poolings([method], "face" if is_face else "as_given").items():
        cropped = crop_boxes(regions, pooling.crop) if is_face else regions
        cells[name], marks = pooled_cells(video, cropped, timing, pooling)
        spoilt.append(marks if marks is None else marks.reshape(batch))
    traces = estimator.gather_traces(
        clock,
        cells,
        boxes=regions[..., :4].movedim(-3, -1).flatten(0, -3),
        scene=None if boxes is None else _scene(video, clock, batch[-1]),
        is_face=is_face,
    )
    return Regions(traces, clock, batch, regions, spoilt)


def _stride(fps: float, _: int) -> int:
    return math.ceil(vitals.SAMPLE_S * fps)


def follow_body(video: Tensor, regions: Regions, timing: Timing, is_face: bool) -> vitals.Body:
    # Each item compares its own frames, and repeats the last of them as padding.
    compared = timing.counting(lambda fps, count: -(-count // _stride(fps, count)))
    index = torch.arange(compared.width, device=video.device)
    frames = index.clamp(max=compared.lasts(index)) * timing.each(_stride, video, 1)
    shared_stride = math.gcd(*timing.values(_stride))
    small = vitals.thumbnails(video[..., ::shared_stride, 1, :, :])
    small = select(small.movedim(-3, -1), pad(frames, (1, 0)) // shared_stride).movedim(-1, -3)
    small, _ = without_nan(small, 3)  # (..., S + 1, rows, cols)

    boxes = select(regions.boxes.detach().movedim(-3, -1), frames)  # (..., R, 4 or 5, S)
    boxes = compared.cut(boxes)
    is_seen = boxes[..., 3, :] > boxes[..., 1, :]
    usual_tilt = median_of(boxes[..., 4:, :].sum(-2), is_seen).nan_to_num()  # (..., R)
    degrees = -90 * (usual_tilt / 90).round()  # A body stands or lies, whatever its head does.

    size = (video.shape[-2], video.shape[-1])
    found = vitals.compare_thumbnails(small, boxes.movedim(-1, -3), degrees, size, is_face)
    cells = found.cells.movedim(-3, -2).unsqueeze(-4)  # the same for each region
    motion = vitals.Motion(
        frames=aligned(frames, is_seen).flatten(0, -2),
        parts=found.parts.movedim(-4, -2).flatten(0, -4),
        cells=cells.expand(*degrees.shape, -1, -1, -1).flatten(0, -4),
        heights=found.heights.mT.flatten(0, -2),
        degrees=degrees.flatten(),
    )
    return vitals.gather_body(regions.clock, motion)
