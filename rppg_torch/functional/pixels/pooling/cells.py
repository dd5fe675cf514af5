"""From pixels to traces."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from rppg_torch._core.checks import check_choice, expands_to
from rppg_torch._core.pixels import EMPTY
from rppg_torch._core.precision import beside, constant
from rppg_torch._core.results import Pooled
from rppg_torch._core.timing import UNPADDED, Timing
from rppg_torch._kernels import dispatch
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.pixels.boxes import cell_crops, check_boxes, has_area, part_boxes
from rppg_torch.functional.pixels.color import (
    check_bounds,
    check_pixels,
    check_scale,
    working_dtype,
)
from rppg_torch.functional.pixels.pooling.definition import ByChunk, plain_sums
from rppg_torch.functional.pixels.pooling.fused import fused_sums, is_fusable

MAX_CELLS = 2**20  # in one box; 4K video at 4-pixel cells fits


def frame_boxes(video: Tensor, boxes: Tensor | None, timing: Timing = UNPADDED) -> Tensor:
    """Return `(..., T, R, 4 or 5)`, with no area for a box that is absent, inverted or padding."""
    dtype, (height, width) = working_dtype(video), video.shape[-2:]
    if boxes is None:
        boxes = constant([[[0, 0, width, height]]], video.new_empty(0, dtype=dtype))
    check_boxes(boxes, "T or 1", "R")
    frames = video.shape[:-3]
    if not expands_to(boxes.shape[:-2], frames):
        raise ValueError(
            f"expected boxes of shape (..., T or 1, R, 4) that fit {tuple(frames)} frames, "
            f"got {tuple(boxes.shape)}"
        )
    boxes = beside(boxes.to(dtype), video)
    boxes = boxes.where(has_area(boxes), 0).expand(*frames, -1, -1)
    return boxes if timing.is_full else timing.cut(boxes.movedim(-3, -1)).movedim(-1, -3)


def _frame_masks(video: Tensor, mask: Tensor | None) -> Tensor | None:
    """Return `(..., T, H, W)`."""
    if mask is None:
        return None
    if not isinstance(mask, Tensor):
        raise TypeError(f"mask must be a torch.Tensor, got {type(mask).__name__}")
    frames, size = video.shape[:-3], video.shape[-2:]
    if mask.shape[-2:] != size or not expands_to(mask.shape[:-2], frames):
        raise ValueError(
            f"expected mask of shape {(*frames, *size)}, or with 1 for any but the last two; "
            f"got {tuple(mask.shape)}"
        )
    return beside(mask, video).expand(*frames, -1, -1)


def _is_flat(values: Tensor, frame_dim: int) -> bool:
    """Say whether the dimension before the frames' merges with theirs without a copy."""
    return values.stride(frame_dim - 1) == values.stride(frame_dim) * values.shape[frame_dim]


def _sums(
    video: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    mask: Tensor | None,
    options: dict[str, Any],
) -> Tensor:
    transformed = dispatch.is_transformed()  # a compiler plans its own memory
    if video.ndim > 4 and video.numel() and not transformed:
        masks = [None] * len(video) if mask is None else mask
        if not _is_flat(video, -4) or (mask is not None and not _is_flat(mask, -3)):
            items = zip(video, boxes, masks)
            return torch.stack([_sums(item, own, bounds, m, options) for item, own, m in items])
    frames, flat_boxes = video.flatten(0, -4), boxes.flatten(0, -3)
    if mask is None and is_fusable(frames, flat_boxes, bounds):
        found = fused_sums(frames, flat_boxes, bounds, **options)
    else:
        plain: Callable[..., Tensor] = partial(plain_sums, **options)
        definition = plain if transformed else partial(ByChunk.apply, plain)
        found = definition(
            frames, flat_boxes, bounds, None if mask is None else mask.flatten(0, -3)
        )
    return found.unflatten(0, video.shape[:-3])


def pool_widely(
    video: Tensor,
    boxes: Tensor | None,
    grid: tuple[int, int],
    color: str,
    skin: bool,
    softness: float = 0.0,
    bounds: Tensor | None = None,
    mask: Tensor | None = None,
    timing: Timing = UNPADDED,
) -> Pooled:
    """`pool`, with results that stay in float32 for half-precision video."""
    check_pixels(video)
    check_choice("color", color, ("rgb", "luv"))
    if len(grid) != 2 or min(grid) < 1 or grid[0] * grid[1] > MAX_CELLS:
        raise ValueError(f"grid must be (rows, cols) with 1 to {MAX_CELLS} cells, got {grid}")
    if skin or color == "luv":
        check_scale(video, timing)
        check_bounds(bounds)
    options: dict[str, Any] = {
        "grid": tuple(grid),
        "luv": color == "luv",
        "skin": skin,
        "softness": softness,
    }
    regions, masks = frame_boxes(video, boxes, timing), _frame_masks(video, mask)
    if regions.shape[-1] == 4:
        sums = _sums(video, regions, bounds, masks, options)
    else:  # each cell of a tilted grid is a box of its own
        cells = part_boxes(regions, cell_crops(options["grid"])) * has_area(regions).unsqueeze(-1)
        sums = _sums(video, cells.flatten(-3, -2), bounds, masks, options | {"grid": (1, 1)})
        sums = sums.reshape(*regions.shape[:-1], *grid, 4).movedim(-1, -3)
    colors, coverage = sums.split([3, 1], -3)
    if not skin and mask is None and (boxes is None or not dispatch.is_recorded(boxes)):
        coverage = coverage.detach()  # it is only the share of the cell that is in the picture
    traces = colors * ((coverage > EMPTY) / coverage.clamp(min=EMPTY))
    return Pooled(traces.movedim((-3, -5), (-2, -1)), coverage.squeeze(-3).movedim(-4, -1))


@operation("T", 3, "H", "W", pixels=True)
def pool(
    video: Tensor,
    *,
    boxes: Tensor | None = None,
    grid: tuple[int, int] = (1, 1),
    color: Literal["rgb", "luv"] = "rgb",
    skin: bool = False,
    skin_softness: float = 0.0,
    skin_bounds: Tensor | None = None,
    mask: Tensor | None = None,
) -> Pooled:
    """Average each cell of each box, counting a pixel by the share of it that is inside.

    Gradients reach the pixels, the boxes, the mask and the skin bounds, and the backward pass keeps
    no float copy of the video. Both passes take fused kernels, unless there is a `mask`, the boxes
    need a gradient, or the video is float64.

    Skin and L*u*v* need floats to be in 0-1. On the CPU, floats in 0-255 are an error; on a GPU
    they are not looked for, since that would stall it, and give almost no skin.

    Args:
        video: ``(..., T, 3, H, W)``; uint8, uint16, or float in 0-1. Any strides.
        boxes: ``(..., T or 1, R, 4)``: x1, y1, x2, y2 in pixels; NaN where a region is absent.
            By default, the whole frame. A fifth number tilts a box, in degrees anticlockwise about
            its centre: its cells then move with it, and each stays upright.
        grid: Rows and columns of cells in each box.
        color: Average RGB in 0-1, or L*u*v*.
        skin: Average only what `skin_mask` keeps.
        skin_softness: That mask's ``softness``.
        skin_bounds: That mask's ``bounds``.
        mask: ``(..., T or 1, H, W)``, each pixel's weight: booleans, or numbers from 0 up. It
            multiplies the skin mask.

    Example:
        >>> pool(torch.zeros(30, 3, 48, 64, dtype=torch.uint8), grid=(2, 4)).traces.shape
        torch.Size([1, 2, 4, 3, 30])
    """
    return pool_widely(video, boxes, grid, color, skin, skin_softness, skin_bounds, mask)
