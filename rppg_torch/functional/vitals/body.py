"""The motion of the chest, the head and the camera, from small grey copies of a few frames.

A box's shift is the least-squares one (Lucas and Kanade 1981), beside a change of gain so that a
change of light is no motion. Only the sums of that fit are kept of the pixels.
"""

import math
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.pixels import EMPTY
from rppg_torch._core.precision import constant, like, without_autocast
from rppg_torch._core.series import mean_of, median_of, padded_together, ramp
from rppg_torch._core.timing import select
from rppg_torch._kernels.buffers import Planes
from rppg_torch._kernels.dispatch import takes_kernel
from rppg_torch.functional.estimator import Clock
from rppg_torch.functional.estimator.stack import Stack
from rppg_torch.functional.pixels import WHOLE, cell_crops, plane_means
from rppg_torch.functional.pixels.color import working_dtype

SAMPLE_S = 0.09  # The frames that are compared lie at least this far apart: every third at 30 fps.
THUMBNAIL_PX = 60  # With this shorter side, a breath moves the shoulders by well under a pixel.
BLOCK_ROWS = 4  # At least so many rows of the frame are read for each row of a thumbnail.
CELL_GRID = (6, 8)  # The background is looked for among these cells of the whole frame.
CHEST = (-0.8, 1.15, 1.8, 2.2)  # as a part of a face's box
MOMENTS = 9  # the sums that `defined_moments` lists
# Texture is the root mean square slope of a thumbnail whose mean is 1.
NOISE_TEXTURE = 0.0015  # A sensor's noise leaves this, so a box with no more is taken to be still.
CLEAR_TEXTURE = 0.005  # From here on, a shift is measured at its full size.
CAMERA_CELLS = 3.0  # The camera's motion is the mean of so many of the stillest clear cells.


class Body(NamedTuple):
    """Velocities `(B, 2, T)`, sideways then downwards, in the region's sides a second."""

    chest: Tensor  # the region itself, unless it is a face
    head: Tensor | None
    camera: Tensor
    chest_known: Tensor  # (B,), from 0 to 1: it is in view, and has a texture to follow
    camera_known: Tensor  # (B,), the same for the background


def joined_bodies(bodies: Sequence[Body], device: torch.device) -> Body:
    """Make one padded batch on `device`. All must have a head, or none."""
    fields: list[Any] = [
        None if parts[0] is None else padded_together(parts).to(device) for parts in zip(*bodies)
    ]
    return Body(*fields)


def block_side(height: int, width: int) -> int:
    """Return the side of the square of a frame's pixels that makes one of its thumbnail."""
    return max(min(height, width) // THUMBNAIL_PX, 1)


def thumbnails(planes: Planes) -> Tensor:
    """Shrink `(..., S, H, W)` by its `block_side`."""
    side = block_side(*planes.shape[-2:])
    rows, cols = (size // side for size in planes.shape[-2:])
    whole: Any = np.array([[0, 0, cols * side, rows * side]])
    if isinstance(planes, Tensor):
        whole = constant(whole, planes.new_empty(0, dtype=working_dtype(planes)))
    return plane_means(planes, whole, (rows, cols), max(side // BLOCK_ROWS, 1))[..., 0, :, :]


def part_crops(is_face: bool) -> np.ndarray:
    """Return the parts that are followed: the region itself, or the chest and head of a face."""
    return np.array([CHEST, WHOLE] if is_face else [WHOLE])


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


def shift_moments(small: Tensor, parts: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sums, `(..., S, N, MOMENTS)`, of the parts and of the whole frame's cells.

    Args:
        small: `(..., S + 1, rows, cols)`, thumbnails.
        parts: `(..., S, N, 4)`, in their pixels.
    """
    cells = constant(cell_crops(CELL_GRID, (0, 0, small.shape[-1], small.shape[-2])), parts)
    boxes = torch.cat([parts.detach(), cells.expand(*parts.shape[:-2], -1, -1)], -2)
    if takes_kernel(small, boxes):
        sums = small.new_empty(*boxes.shape[:-1], MOMENTS)
        given = [x.contiguous().view(-1, *x.shape[-3:]).numpy() for x in (small, boxes, sums)]
        import_module("rppg_torch._kernels.cpu.motion").shift_moments(*given, EMPTY)
    else:
        sums = defined_moments(small, boxes)
    return sums[..., : -len(cells), :], sums[..., -len(cells) :, :]


def _solve(moments: Tensor, degrees: Tensor) -> tuple[Tensor, Tensor]:
    """Return shifts `(..., 2, S)` across and down a turned body, and the squared texture down."""
    # The products of the slopes across (x) and down (y), the level (l) and its change (c).
    xx, xy, yy, xl, yl, ll, xc, yc, lc = moments.unbind(-1)
    # Take out what a change of gain explains.
    x_gain, y_gain = xl / (ll + EMPTY), yl / (ll + EMPTY)
    xx, xy, yy = xx - x_gain * xl, xy - x_gain * yl, yy - y_gain * yl
    xc, yc = xc - x_gain * lc, yc - y_gain * lc
    xx, yy = xx + NOISE_TEXTURE**2, yy + NOISE_TEXTURE**2
    # Solve the normal equations, and turn the shift as the body is turned.
    determinant = (xx * yy - xy * xy).clamp(min=NOISE_TEXTURE**4)
    dx, dy = (xy * yc - yy * xc) / determinant, (xy * xc - xx * yc) / determinant
    angle = degrees.deg2rad()[:, None, None]
    cos, sin = angle.cos(), angle.sin()
    texture = determinant / (xx * cos**2 + 2 * xy * sin * cos + yy * sin**2)
    return torch.stack([cos * dx + sin * dy, cos * dy - sin * dx], -2), texture


def _clearness(texture: Tensor, counted: Tensor) -> Tensor:
    """Return from 0 to 1 how well a box with this squared texture can be followed."""
    return 1 - 1 / (1 + (mean_of(texture, counted) / CLEAR_TEXTURE**2) ** 3)


def _camera(cells: Tensor, is_compared: Tensor, degrees: Tensor) -> tuple[Tensor, Tensor]:
    """Return the shifts of the stillest cells that have a texture, and how many of them do."""
    shifts, texture = _solve(cells, degrees)  # (B, cells, 2, S)
    _, down = shifts.unbind(-2)
    order = down.abs().mean(-1).argsort(dim=-1, stable=True)
    clearness = _clearness(texture, is_compared.unsqueeze(-2)).gather(-1, order)
    # The cells are taken in that order, each by its clearness, until there are enough.
    taken = pad(clearness.cumsum(-1).clamp(max=CAMERA_CELLS), (1, 0))
    weights = torch.zeros_like(clearness).scatter(-1, order, taken.diff()) / CAMERA_CELLS
    return (weights[..., None, None] * shifts).sum(1), weights.sum(-1)


def gather_body(
    clock: Clock,
    frames: Tensor,
    *,
    parts: Tensor,
    cells: Tensor,
    side: Tensor,
    degrees: Tensor,
) -> Body:
    """Put the motion on the clock.

    Args:
        clock: Has a time for each of the video's frames.
        frames: `(B, S)`, the numbers of those that were compared, each with the one before it here.
            The last is repeated as padding.
        parts: `(B, 1 or 2, S, MOMENTS)`, of the chest and any head; zeros where they are absent.
        cells: `(B, cells, S, MOMENTS)`, of the whole frame.
        side: `(B, S)`, the region's height in a thumbnail's pixels; 0 where it is absent.
        degrees: `(B,)`, by which the body has to be turned anticlockwise to be upright.
    """
    shifts, texture = _solve(parts, degrees)
    camera, camera_known = _camera(cells, frames.diff(prepend=frames[:, :1] - 1) > 0, degrees)
    seen = side > 0
    usual_side = median_of(side, seen).nan_to_num(1)[:, None, None, None]
    time_s = clock.frame_times(side).expand(len(side), -1)
    intervals_s = pad(time_s.gather(-1, frames).diff(), (1, 0), value=math.inf).clamp(min=SAMPLE_S)
    unit = usual_side * like(intervals_s, side)[:, None, None]
    # Each frame gets the velocity of the comparison that spans it.
    numbers = torch.arange(clock.read.width, device=frames.device).minimum(frames[:, -1:])
    comparison = torch.searchsorted(frames.contiguous(), numbers)
    moving = Stack(parts=shifts, camera=camera.unsqueeze(1))
    velocity = moving.unpack(clock.to_samples(select(moving.packed / unit, comparison)))
    chest, *head = velocity["parts"].unbind(1)
    chest_texture, *_ = texture.unbind(1)
    return Body(
        chest=chest,
        head=head[0] if head else None,
        camera=velocity["camera"].squeeze(1),
        chest_known=_clearness(chest_texture, seen),
        camera_known=camera_known,
    )
