"""Pooling the moving regions of a chunk, as a method asks."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.pixels import EMPTY
from rppg_torch._core.precision import sent
from rppg_torch.functional import pool
from rppg_torch.functional.methods import Pooling
from rppg_torch.functional.pixels import cell_crops, part_boxes, upright
from rppg_torch.pipeline.rois import Outline
from rppg_torch.video.chunk import Chunk
from rppg_torch.video.hdr import as_sdr


class Masking(NamedTuple):
    """A polygon or a mask, at a chunk's frames."""

    outline: Outline
    numbers: np.ndarray  # of those frames in the video

    def part(self, frames: slice) -> "Masking":
        return Masking(self.outline, self.numbers[frames])


def needs_pixels(pooling: Pooling) -> bool:
    return pooling.skin or pooling.color != "rgb"


def _grids(boxes: np.ndarray, pooling: Pooling) -> tuple[np.ndarray, tuple[int, int]]:
    """Return upright boxes `(T, N, 4)`, and the grid on each. A tilted cell is a box of its own."""
    if boxes.shape[-1] == 5:
        cells = part_boxes(boxes, cell_crops(pooling.grid, pooling.crop))
        return cells.reshape(len(boxes), -1, 4), (1, 1)
    return upright(boxes, pooling.crop).reshape(len(boxes), -1, 4), pooling.grid


def plain_cells(chunk: Chunk, boxes: np.ndarray, pooling: Pooling) -> Tensor:
    """Return `(T, R, rows, cols, 3)` RGB of `(T, R, 4 or 5)` boxes, straight from the planes."""
    means = chunk.means(*_grids(boxes, pooling))
    return means.movedim(2, -1).reshape(*boxes.shape[:2], *pooling.grid, 3)


def pooled(
    chunk: Chunk,
    boxes: np.ndarray,
    pooling: Pooling,
    masking: Masking | None = None,
    least_share: float = 0.0,
) -> Tensor:
    """Return the cells of the same crop of `(T, 4 or 5)` boxes, `(T, rows, cols, 3)`.

    A mask or L*u*v* needs pixels, so the part that holds all the cells is converted. A cell that
    then holds nothing is NaN, and so is one with less than `least_share` of what the fullest holds.
    """
    if not (masking or needs_pixels(pooling)):
        return plain_cells(chunk, boxes[:, None], pooling)[:, 0]
    if masking:
        boxes = boxes + masking.outline.margin_px * np.array([-1, -1, 1, 1])
    parts, grid = _grids(boxes, pooling)
    corners, limits = parts.reshape(-1, 2).round(3), chunk.bounds[2:]
    left, top = (corners.min(0).clip(0, limits - 1) // 2 * 2).astype(int).tolist()
    right, bottom = np.ceil(corners.max(0)).clip((left + 1, top + 1), limits).astype(int).tolist()
    pixels, mask = chunk.cropped(left, top, right, bottom).rgb(), None
    if chunk.transfer != "sdr":
        pixels = as_sdr(pixels.float() / torch.iinfo(pixels.dtype).max, chunk.transfer)
    if masking:
        weights = masking.outline.weights(masking.numbers, (left, top, right, bottom), chunk.size)
        mask = sent(torch.from_numpy(weights), chunk.device)
    traces, coverage = pool(
        pixels,
        boxes=chunk.beside(parts - [left, top] * 2),
        grid=grid,
        color=pooling.color,
        skin=pooling.skin,
        mask=mask,
    )
    least = (least_share * coverage.amax((0, 1, 2))).clamp(min=EMPTY) if least_share else EMPTY
    found = torch.where(coverage.unsqueeze(-2) > least, traces, torch.nan)
    return found.reshape(*pooling.grid, 3, -1).movedim(-1, 0)
