"""The motion of the chest, the head and the camera, from small grey copies of a few frames.

A box's shift is the least-squares one (Lucas and Kanade 1981), beside a change of gain so that a
change of light is no motion. Only the sums of that fit are kept of the pixels.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.pixels import DARK, EMPTY
from rppg_torch._core.precision import like
from rppg_torch._core.series import median_of, ramp
from rppg_torch.functional.estimator import Clock

SAMPLE_S = 0.09  # at least, between the frames that are compared: every third at 30 fps
THUMBNAIL_PX = 60  # the shorter side. A breath then moves the shoulders by well under a pixel.
CELL_GRID = (6, 8)  # of the whole frame, among which the background is looked for
# Parts of a face's box, as in `methods.crop_boxes`.
CHEST, HEAD = (-0.8, 1.15, 1.8, 2.2), (0.0, 0.0, 1.0, 1.0)
MOMENTS = 9
# Texture is the root mean square slope of a thumbnail whose mean is 1.
NOISE_TEXTURE = 0.0015  # what a sensor's noise leaves; a box with no more is taken to be still
CLEAR_TEXTURE = 0.005  # from here on, a shift is measured at its full size
CAMERA_CELLS = 3.0  # of the stillest clear cells, whose mean is the camera's motion


class Body(NamedTuple):
    """Velocities `(B, 2, T)`, sideways then downwards, in the region's sides a second."""

    chest: Tensor  # the region itself, unless it is a face
    head: Tensor | None
    camera: Tensor
    chest_known: Tensor  # (B,), from 0 to 1: it is in view, and has a texture to follow
    camera_known: Tensor  # (B,), the same for the background


def block_side(height: int, width: int) -> int:
    """Return the side of the square of a frame's pixels that makes one of its thumbnail."""
    return max(min(height, width) // THUMBNAIL_PX, 1)


def cell_boxes(grid: tuple[int, int]) -> np.ndarray:
    """Return the cells of a thumbnail, `(cells, 4)`."""
    ys, xs = (np.linspace(0, size, count + 1) for size, count in zip(grid, CELL_GRID))
    corners = (*np.meshgrid(xs[:-1], ys[:-1]), *np.meshgrid(xs[1:], ys[1:]))
    return np.stack(corners, -1).reshape(-1, 4)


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


def shift_moments(thumbnails: Tensor, boxes: Tensor) -> Tensor:
    """The definition of `_kernels.cpu.motion.shift_moments`, for each step between thumbnails.

    Args:
        thumbnails: `(..., S + 1, rows, cols)`.
        boxes: `(..., S, N, 4)`, in their pixels.

    Returns:
        `(..., S, N, MOMENTS)`.
    """
    smooth = thumbnails / (thumbnails.mean((-2, -1), keepdim=True) + DARK)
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
    sums = torch.stack([(down @ product * across).sum(-1) for product in products], -1)
    return sums / ((right - left) * (bottom - top)).clamp(min=1).unsqueeze(-1)


def _solve(moments: Tensor, degrees: int) -> tuple[Tensor, Tensor]:
    """Return shifts `(..., 2, S)` across and down a turned body, and the squared texture down."""
    xx, xy, yy, xl, yl, ll, xc, yc, lc = moments.unbind(-1)
    # Take out what a change of gain explains.
    x_gain, y_gain = xl / (ll + EMPTY), yl / (ll + EMPTY)
    xx, xy, yy = xx - x_gain * xl, xy - x_gain * yl, yy - y_gain * yl
    xc, yc = xc - x_gain * lc, yc - y_gain * lc
    xx, yy = xx + NOISE_TEXTURE**2, yy + NOISE_TEXTURE**2
    determinant = (xx * yy - xy * xy).clamp(min=NOISE_TEXTURE**4)
    dx, dy = (xy * yc - yy * xc) / determinant, (xy * xc - xx * yc) / determinant
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    texture = determinant / (xx * cos**2 + 2 * xy * sin * cos + yy * sin**2)
    return torch.stack([cos * dx + sin * dy, cos * dy - sin * dx], -2), texture


def _clearness(texture: Tensor, counted: Tensor) -> Tensor:
    usual = (texture * counted).sum(-1) / counted.sum(-1).clamp(min=1)
    return 1 - 1 / (1 + (usual / CLEAR_TEXTURE**2) ** 3)


def _camera(cells: Tensor, degrees: int) -> tuple[Tensor, Tensor]:
    """Return the shifts of the stillest cells that have a texture, and how many of them do."""
    shifts, texture = _solve(cells, degrees)  # (B, cells, 2, S)
    order = shifts.select(-2, 1).abs().mean(-1).argsort(dim=-1, stable=True)
    clearness = _clearness(texture, torch.ones_like(texture)).gather(-1, order)
    taken = pad(clearness.cumsum(-1).clamp(max=CAMERA_CELLS), (1, 0))
    weights = torch.zeros_like(clearness).scatter(-1, order, taken.diff()) / CAMERA_CELLS
    return (weights[..., None, None] * shifts).sum(1), weights.sum(-1)


def gather_body(
    clock: Clock,
    frames: np.ndarray,
    *,
    parts: Tensor,
    cells: Tensor,
    side: Tensor,
    degrees: int = 0,
) -> Body:
    """Put the motion on the clock.

    Args:
        clock: Has a time for each of the video's frames.
        frames: `(S,)`, the numbers of those that were compared, each with the one before it here.
        parts: `(B, 1 or 2, S, MOMENTS)`, of the chest and any head; zeros where they are absent.
        cells: `(B, cells, S, MOMENTS)`, of `cell_boxes`.
        side: `(B, S)`, the region's height in a thumbnail's pixels; 0 where it is absent.
        degrees: By which the body has to be turned anticlockwise to be upright.
    """
    shifts, texture = _solve(parts, degrees)
    camera, camera_known = _camera(cells, degrees)
    seen = side > 0
    usual_side = median_of(side, seen).nan_to_num(1)[:, None, None, None]
    steps_s = np.diff(clock.time_s[frames], prepend=-np.inf).clip(min=SAMPLE_S)
    velocity = torch.cat([shifts, camera.unsqueeze(1)], 1) / (usual_side * like(steps_s, side))
    step_of_frame = np.searchsorted(frames, np.arange(len(clock.time_s))).clip(max=len(frames) - 1)
    on_frames = velocity.index_select(-1, like(step_of_frame, side).long())
    chest, *head, camera = clock.take(on_frames).unbind(1)
    chest_known = _clearness(texture.select(1, 0), seen)
    return Body(chest, head[0] if head else None, camera, chest_known, camera_known)
