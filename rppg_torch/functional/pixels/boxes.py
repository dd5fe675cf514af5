"""Boxes and their parts. A fifth number tilts a box, in degrees anticlockwise about its centre."""

import math
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.checks import check_shape
from rppg_torch._core.precision import TINY, constant

Array = TypeVar("Array", Tensor, np.ndarray)
Crop = tuple[float, float, float, float]  # x1, y1, x2, y2 as shares of a box
WHOLE: Crop = (0.0, 0.0, 1.0, 1.0)


def check_boxes(boxes: Tensor, *dims: str) -> None:
    is_tilted = isinstance(boxes, Tensor) and boxes.shape[-1:] == (5,)
    check_shape("boxes", boxes, *dims, 4 + is_tilted)


def has_area(boxes: Tensor) -> Tensor:
    """Mark the boxes, `(..., 1)`, that are neither absent nor inverted."""
    return (boxes[..., 2:4] > boxes[..., :2]).all(-1, True) & (boxes.abs() < math.inf).all(-1, True)


def cell_crops(grid: tuple[int, int], crop: Crop = WHOLE) -> np.ndarray:
    """Return the cells of a crop, `(rows * cols, 4)`, row by row, as crops themselves."""
    rows, cols = np.divmod(np.arange(grid[0] * grid[1]), grid[1])
    shares = np.column_stack([cols, rows, cols + 1, rows + 1]) / (grid[::-1] * 2)
    return crop[:2] * 2 + shares * ((crop[2] - crop[0], crop[3] - crop[1]) * 2)


def part_boxes(boxes: Array, crops: np.ndarray) -> Array:
    """Return `(N, 4)` crops of each box as upright boxes, `(..., N, 4)`.

    A tilt moves each part's centre. The part stays upright, with the spread that it would have
    along each axis, so that it is pooled from whole rows of pixels.
    """
    shares: Any = np.hstack([crops[:, :2] + crops[:, 2:] - 1, crops[:, 2:] - crops[:, :2]]).T / 2
    library: Any = np  # which is several times as quick with the host's few boxes
    if isinstance(boxes, Tensor):
        shares, library = constant(shares, boxes), torch
    x, y, half_wide, half_high = shares
    first, last = boxes[..., :2, None], boxes[..., 2:4, None]
    angle = library.deg2rad(boxes[..., 4:].sum(-1))[..., None, None]
    cos, sin, size = library.cos(angle), library.sin(angle), last - first
    across = size[..., :1, :] * library.concatenate([cos, -sin], -2)  # the top edge, (..., 2, 1)
    down = size[..., 1:, :] * library.concatenate([sin, cos], -2)
    centers = (first + last) / 2 + across * x + down * y  # (..., 2, N)
    reach = ((across * half_wide) ** 2 + (down * half_high) ** 2 + TINY) ** 0.5
    return library.concatenate([centers - reach, centers + reach], -2).swapaxes(-1, -2)


def upright(boxes: Array, crop: Crop = WHOLE) -> Array:
    """Return the four numbers that come nearest to the same part of each box."""
    return part_boxes(boxes, np.array([crop]))[..., 0, :]


def crop_boxes(boxes: Tensor, crop: Crop) -> Tensor:
    """Return the same part of each box, with its tilt."""
    size = boxes[..., 2:4] - boxes[..., :2]
    if boxes.shape[-1] == 4:
        return (
            boxes[..., None, :2] + size[..., None, :] * constant([crop[:2], crop[2:]], boxes)
        ).flatten(-2)
    center = upright(boxes, crop).unflatten(-1, (2, 2)).mean(-2)
    reach = size * constant(np.subtract(crop[2:], crop[:2]) / 2, boxes)
    return torch.cat([center - reach, center + reach, boxes[..., 4:]], -1)
