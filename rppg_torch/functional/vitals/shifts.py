"""How the parts of a picture shift, from small grey copies of a few frames.

A box's shift is the least-squares one (Lucas and Kanade 1981), beside a change of gain so that a
change of light is no motion. Only the result of that fit is kept of the pixels.
"""

from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.pixels import EMPTY
from rppg_torch._core.precision import constant, like, without_autocast
from rppg_torch._core.series import ramp
from rppg_torch._kernels.buffers import Planes
from rppg_torch._kernels.dispatch import takes_kernel
from rppg_torch.functional.pixels import WHOLE, cell_crops, part_boxes, plane_means
from rppg_torch.functional.pixels.color import working_dtype

SAMPLE_S = 0.09  # The frames that are compared lie at least this far apart: every third at 30 fps.
THUMBNAIL_PX = 60  # With this shorter side, a breath moves the shoulders by well under a pixel.
BLOCK_ROWS = 4  # At least so many rows of the frame are read for each row of a thumbnail.
CELL_GRID = (6, 8)  # The background is looked for among these cells of the whole frame.
CHEST = (-0.8, 1.15, 1.8, 2.2)  # as a part of a face's box
MOMENTS = 9  # the sums that `defined_moments` lists
# Texture is the root mean square slope of a thumbnail whose mean is 1.
NOISE_TEXTURE = 0.0015  # A sensor's noise leaves this, so a box with no more is taken to be still.
CHUNK_THUMBNAILS = 128  # So many are compared at a time, which bounds the memory.


class Comparison(NamedTuple):
    """What S thumbnails show, each against the one before it.

    A fit has five numbers: the shift across and down in a thumbnail's pixels, and then the variance
    across, the covariance and the variance down. Those are 1, 0 and 1 in a box with no texture.
    """

    parts: Tensor  # (..., S, R, parts, 5), the fits of each region, or of a face's chest and head
    cells: Tensor  # (..., S, cells, 5), those of the whole frame's cells
    heights: Tensor  # (..., S, R), of each region in a thumbnail's pixels; 0 where it is absent


def _block_side(height: int, width: int) -> int:
    """Return the side of the square of a frame's pixels that makes one of its thumbnail."""
    return max(min(height, width) // THUMBNAIL_PX, 1)


def thumbnails(planes: Planes) -> Tensor:
    """Shrink `(..., S, H, W)` by its `_block_side`."""
    side = _block_side(*planes.shape[-2:])
    rows, cols = (size // side for size in planes.shape[-2:])
    whole: Any = np.array([[0, 0, cols * side, rows * side]])
    if isinstance(planes, Tensor):
        whole = constant(whole, planes.new_empty(0, dtype=working_dtype(planes)))
    return plane_means(planes, whole, (rows, cols), max(side // BLOCK_ROWS, 1))[..., 0, :, :]


def _neighbours(pictures: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Return the pixels before and after each along `dim`. The edge continues."""
    index = torch.arange(pictures.shape[dim], device=pictures.device)
    before, after = (index - 1).clamp(min=0), (index + 1).clamp(max=len(index) - 1)
    return pictures.index_select(dim, before), pictures.index_select(dim, after)


def _inside(low: Tensor, high: Tensor, pixels: int) -> Tensor:
    """Mark the pixels of a span, `(..., pixels)`, but for the picture's outermost."""
    index = ramp(pixels, low)
    low, high = low.clamp(min=1).unsqueeze(-1), high.clamp(max=pixels - 1).unsqueeze(-1)
    return ((index >= low) & (index < high)).to(low.dtype)


def defined_moments(small: Tensor, boxes: Tensor) -> Tensor:
    """Return `(..., S, N, MOMENTS)`, the sums for each thumbnail and the next."""
    smooth = small / (small.mean((-2, -1), keepdim=True) + EMPTY)
    for dim in (-2, -1):
        before, after = _neighbours(smooth, dim)
        smooth = (before + 2 * smooth + after) / 4
    change = smooth.diff(dim=-3)
    level = smooth.narrow(-3, 1, change.shape[-3]) - change / 2
    x, y = ((after - before) / 2 for before, after in (_neighbours(level, d) for d in (-1, -2)))
    products = [x * x, x * y, y * y, x * level, y * level, level * level]
    products += [x * change, y * change, level * change]

    left, top, right, bottom = (boxes.detach() + 0.5).floor().unbind(-1)
    down, across = _inside(top, bottom, level.shape[-2]), _inside(left, right, level.shape[-1])
    with without_autocast(small):
        sums = (down.unsqueeze(-3) @ torch.stack(products, -3) * across.unsqueeze(-3)).sum(-1).mT
    return sums / ((right - left) * (bottom - top)).clamp(min=1).unsqueeze(-1)


def shift_moments(small: Tensor, boxes: Tensor) -> Tensor:
    """Return `defined_moments` of `(..., S + 1, rows, cols)`, in `(..., S, N, 4)` boxes."""
    if not takes_kernel(small, boxes):
        return defined_moments(small, boxes)
    sums = small.new_empty(*boxes.shape[:-1], MOMENTS)
    given = [x.contiguous().view(-1, *x.shape[-3:]).numpy() for x in (small, boxes, sums)]
    import_module("rppg_torch._kernels.cpu.motion").shift_moments(*given, EMPTY)
    return sums


def _fit(moments: Tensor) -> Tensor:
    """Solve the normal equations of `(..., MOMENTS)` sums."""
    # The products of the slopes across (x) and down (y), the level (l) and its change (c).
    xx, xy, yy, xl, yl, ll, xc, yc, lc = moments.unbind(-1)
    # Take out what a change of gain explains.
    x_gain, y_gain = xl / (ll + EMPTY), yl / (ll + EMPTY)
    xx, xy, yy = xx - x_gain * xl, xy - x_gain * yl, yy - y_gain * yl
    xc, yc = xc - x_gain * lc, yc - y_gain * lc

    noise = NOISE_TEXTURE**2
    xx, yy = xx + noise, yy + noise
    determinant = (xx * yy - xy * xy).clamp(min=noise**2)
    cofactors = [xy * yc - yy * xc, xy * xc - xx * yc, noise * yy, -noise * xy, noise * xx]
    return torch.stack(cofactors, -1) / determinant.unsqueeze(-1)


def box_shifts(small: Tensor, boxes: Tensor) -> Tensor:
    """Return `(N, 2, S)` shifts across and down, of `(N, 4)` boxes in `(S + 1, rows, cols)`."""
    moments = shift_moments(small, boxes.expand(len(small) - 1, -1, -1))
    return _fit(moments)[..., :2].permute(1, 2, 0)


def compare_thumbnails(
    small: Tensor, boxes: Tensor, degrees: Tensor, frame_size: tuple[int, int], is_face: bool
) -> Comparison:
    """Fit the shifts of regions and of the whole frame. Files and tensors both come this way.

    Args:
        small: `(..., S + 1, rows, cols)`, from `thumbnails`.
        boxes: `(..., S, R, 4 or 5)` in the frame's pixels, on any device; zeros where absent.
        degrees: `(..., R)`, by which each body has to be turned anticlockwise to be upright.
        frame_size: The frame's height and width.
        is_face: Whether the boxes are faces, below which a chest is followed too.
    """
    side, crops = _block_side(*frame_size), np.array([CHEST, WHOLE] if is_face else [WHOLE])
    if is_face:  # A chest does not tilt with its head.
        tilt = -degrees[..., None, :, None].expand(*boxes.shape[:-1], 1)
        boxes = torch.cat([boxes[..., :4], tilt], -1)
    parts = like(part_boxes(boxes.detach(), crops) / side, small).flatten(-3, -2)
    cells = constant(cell_crops(CELL_GRID, (0, 0, small.shape[-1], small.shape[-2])), parts)
    followed = torch.cat([parts, cells.expand(*parts.shape[:-2], -1, -1)], -2)

    moments = [
        shift_moments(small.narrow(-3, count * CHUNK_THUMBNAILS, chunk.shape[-3] + 1), chunk)
        for count, chunk in enumerate(followed.split(CHUNK_THUMBNAILS, -3))
    ]
    of_parts, of_cells = _fit(torch.cat(moments, -3)).tensor_split([parts.shape[-2]], -2)
    _, top, _, bottom = boxes[..., :4].unbind(-1)
    of_parts = of_parts.unflatten(-2, (boxes.shape[-2], len(crops)))
    return Comparison(of_parts, of_cells, (bottom - top) / side)
