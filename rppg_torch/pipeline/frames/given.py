"""The regions that a user gave, which are pooled as one batch."""

from collections import defaultdict

import numpy as np

from rppg_torch.functional.methods import Pooling
from rppg_torch.pipeline.frames.motion import Places
from rppg_torch.pipeline.frames.pooling import needs_pixels, plain_cells
from rppg_torch.pipeline.frames.recorder import RegionRecorder
from rppg_torch.pipeline.rois import Outline, Shape, as_shape
from rppg_torch.video.chunk import Chunk


def _place(region: RegionRecorder, numbers: np.ndarray, chunk: Chunk, name: str) -> np.ndarray:
    shape, (height, width) = as_shape(region.roi), chunk.size
    boxes = shape.boxes(numbers, chunk.size)
    if not shape.per_frame and np.isnan(boxes[0, 0]):
        which = "is empty or" if isinstance(region.roi, Shape) else region.roi
        raise ValueError(f"the roi {which} lies outside {name}, which is {width}x{height}")
    return boxes


def _pooled_together(
    chunk: Chunk, places: Places
) -> dict[RegionRecorder, dict[Pooling, np.ndarray]]:
    """Pool all boxes in one call for each way of pooling. Tilted ones go apart."""
    groups = defaultdict(list)
    for region, boxes in places.items():
        for pooling in () if isinstance(region.roi, Outline) else region.poolings:
            if not needs_pixels(pooling):
                groups[pooling, boxes.shape[1]].append(region)
    found: dict[RegionRecorder, dict[Pooling, np.ndarray]] = defaultdict(dict)
    for (pooling, _), regions in groups.items():
        boxes = np.nan_to_num(np.stack([places[region] for region in regions], 1))
        cells = plain_cells(chunk, boxes, pooling).cpu().numpy()
        for place, region in enumerate(regions):
            found[region][pooling] = cells[:, place]
    return found


def add_given(
    regions: list[RegionRecorder], numbers: np.ndarray, chunk: Chunk, name: str
) -> Places:
    """Give the frames to each region that is in any of them, and return where those are."""
    places = {region: _place(region, numbers, chunk, name) for region in regions}
    places = {region: boxes for region, boxes in places.items() if not np.isnan(boxes).all()}
    cells = _pooled_together(chunk, places)
    for region, boxes in places.items():
        region.add(numbers, chunk, boxes, known=cells[region])
    return places
