"""Pooling a moving region of a chunk, as a method asks."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.pixels import EMPTY
from rppg_torch.functional import pool
from rppg_torch.functional.methods import Pooling
from rppg_torch.functional.pixels import cell_crops, part_boxes
from rppg_torch.pipeline.rois import Area
from rppg_torch.video.chunk import Chunk
from rppg_torch.video.hdr import as_sdr


def _masks(areas: Sequence[Area], left: int, top: int, size: tuple[int, int]) -> np.ndarray:
    areas = areas[:1] if all(area is areas[0] for area in areas) else areas
    masks = np.zeros((len(areas), *size), np.float32)
    for target, (box, mask) in zip(masks, areas):
        assert mask is not None
        target[int(box[1]) - top :, int(box[0]) - left :][: len(mask), : mask.shape[1]] = mask
    return masks


def pooled(
    chunk: Chunk,
    boxes: np.ndarray,
    pooling: Pooling,
    masked: Sequence[Area] = (),
    least_share: float = 0.0,
) -> Tensor:
    """Return the cells of the same crop of `(T, 4 or 5)` boxes, `(T, rows, cols, 3)`.

    RGB means come straight from the planes. A mask or L*u*v* needs pixels, so the part that holds
    all the cells is converted; one that then holds nothing is NaN, and so is one that holds less
    than `least_share` of what the fullest does.
    """
    cells = part_boxes(boxes, cell_crops(pooling.grid, pooling.crop))
    if not (masked or pooling.skin or pooling.color != "rgb"):
        return chunk.means(cells, (1, 1)).reshape(len(chunk), *pooling.grid, 3)
    corners, limits = cells.reshape(-1, 2).round(3), chunk.bounds[2:]
    left, top = (corners.min(0).clip(0, limits - 1) // 2 * 2).astype(int).tolist()
    right, bottom = np.ceil(corners.max(0).clip(1, limits)).astype(int).tolist()
    part = chunk.cropped(left, top, right, bottom)
    pixels = part.rgb()
    if chunk.transfer != "sdr":
        pixels = as_sdr(pixels.float() / torch.iinfo(pixels.dtype).max, chunk.transfer)
    traces, coverage = pool(
        pixels,
        boxes=chunk.beside(cells - [left, top] * 2),
        color=pooling.color,
        skin=pooling.skin,
        mask=chunk.beside(_masks(masked, left, top, part.size)) if masked else None,
    )
    least = (least_share * coverage.amax(0)).clamp(min=EMPTY) if least_share else EMPTY
    found = torch.where(coverage.unsqueeze(-2) > least, traces, torch.nan)
    return found.reshape(*pooling.grid, 3, -1).movedim(-1, 0)
