"""From pixels to traces."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from itertools import repeat
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.checks import check_choice, check_shape, expands_to
from rppg_torch._core.pixels import EMPTY
from rppg_torch._core.precision import beside, constant
from rppg_torch._core.results import Pooled
from rppg_torch._core.series import hold_gaps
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
from rppg_torch.functional.pixels.pooling.definition import by_chunk, plain_sums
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


def frame_planes(name: str, planes: Tensor, video: Tensor) -> Tensor:
    """Return a mask or labels as `(..., T, H, W)`."""
    if not isinstance(planes, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(planes).__name__}")
    frames, size = video.shape[:-3], video.shape[-2:]
    if planes.shape[-2:] != size or not expands_to(planes.shape[:-2], frames):
        raise ValueError(
            f"expected {name} of shape {(*frames, *size)}, or with 1 for any but the last two; "
            f"got {tuple(planes.shape)}"
        )
    return beside(planes, video).expand(*frames, -1, -1)


def _is_label_map(mask: Tensor) -> bool:
    """Say whether it holds only whole numbers, and several besides 0."""
    is_read = mask.dtype not in (torch.bool, torch.bfloat16) and dispatch.is_plain_cpu(mask)
    if not is_read or not mask.numel():
        return False
    distinct = mask[tuple(slice(None if stride else 1) for stride in mask.stride())].numpy()
    if not (top := distinct.max()) > 1:
        return False
    planes = [distinct[index] for index in np.ndindex(distinct.shape[:-2])]
    has_several = any(np.count_nonzero(x) > np.count_nonzero(x == top) for x in planes)
    return has_several and not (mask.is_floating_point() and any((x % 1).any() for x in planes))


def over_frames(sums: Callable[..., Tensor], video: Tensor, *others: Any) -> Tensor:
    """Call `sums` on flat frames, and on any `others` that have the same leading dimensions.

    Items that could only be flattened by a copy of their pixels are taken one by one.
    """
    time_dim = video.ndim - 4
    if time_dim and not dispatch.is_transformed():  # a compiler plans its own memory
        large = (x for x in (video, *others) if x is not None and x.shape[-2:] == video.shape[-2:])
        if not all(_is_flat(x, time_dim) for x in large):
            items = zip(*(repeat(None) if x is None else x for x in (video, *others)))
            return torch.stack([over_frames(sums, *item) for item in items])
    flat = (None if x is None else x.flatten(0, time_dim) for x in (video, *others))
    return sums(*flat).unflatten(0, video.shape[:-3])


def _is_flat(values: Tensor, time_dim: int) -> bool:
    """Say whether the dimension before time merges with it without a copy."""
    return values.stride(time_dim - 1) == values.stride(time_dim) * values.shape[time_dim]


def mean_colors(sums: Tensor, area: Tensor, least: float) -> Tensor:
    """Divide, giving 0 for an area of up to `least`. A NaN stays, but reaches no gradient."""
    if not dispatch.is_recorded(area):
        return sums * ((area > least) / area.clamp(min=least))
    is_known = (sums + area).isfinite()
    means = sums.where(is_known, 0) * (area > least) / area.nan_to_num().clamp(min=least)
    return means.where(is_known, math.nan)


def _sums(
    video: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    mask: Tensor | None,
    options: dict[str, Any],
) -> Tensor:
    def sums(frames: Tensor, own_boxes: Tensor, own_mask: "Tensor | None") -> Tensor:
        if is_fusable(frames, own_boxes, own_mask, learnt=bounds):
            return fused_sums(frames, own_boxes, bounds, own_mask, **options)
        return by_chunk(partial(plain_sums, **options), frames, own_boxes, bounds, own_mask)

    return over_frames(sums, video, boxes, mask)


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
    regions = frame_boxes(video, boxes, timing)
    masks = None if mask is None else frame_planes("mask", mask, video)
    if regions.shape[-1] == 4:
        sums = _sums(video, regions, bounds, masks, options)
    else:  # each cell of a tilted grid is a box of its own
        cells = part_boxes(regions, cell_crops(options["grid"])) * has_area(regions).unsqueeze(-1)
        sums = _sums(video, cells.flatten(-3, -2), bounds, masks, options | {"grid": (1, 1)})
        sums = sums.reshape(*regions.shape[:-1], *grid, 4).movedim(-1, -3)
    colors, coverage = sums.split([3, 1], -3)
    if not skin and not any(x is not None and dispatch.is_recorded(x) for x in (boxes, mask)):
        coverage = coverage.detach()  # The pixels do not decide it.
    traces = mean_colors(colors, coverage, EMPTY)
    return Pooled(traces.movedim((-3, -5), (-2, -1)), coverage.squeeze(-3).movedim(-4, -1))


@operation("T", 3, "H", "W", pixels=True, keep_precision="autocast")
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
    no float copy of the video. Both passes take fused kernels, unless the boxes or the mask
    need a gradient, or the video is float64.

    An absent box gives a black sample, which would pass for a huge beat: mend it with `fill_gaps`
    before filtering. Half precision is too coarse for a pulse, so under autocast the results are
    float32.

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
            multiplies the skin mask. For a label map, use `pool_labels`.

    Example:
        >>> pool(torch.zeros(30, 3, 48, 64, dtype=torch.uint8), grid=(2, 4)).traces.shape
        torch.Size([1, 2, 4, 3, 30])
    """
    if isinstance(mask, Tensor) and _is_label_map(mask):
        warnings.warn(
            "the mask has several whole numbers besides 0, which are taken as weights; for a "
            "region for each label use pool_labels, or else scale the weights to floats in 0-1",
            stacklevel=5,
        )
    return pool_widely(video, boxes, grid, color, skin, skin_softness, skin_bounds, mask)


@operation("T", own_nan=True)
def fill_gaps(traces: Tensor, present: Tensor) -> Tensor:
    """Keep each trace at its last value while its region is absent, as `extract_pulse` does.

    A gap at the start takes the first value, and a region that is never present gives zeros.

    Args:
        traces: ``(..., T)``, such as those of `pool`.
        present: ``(..., T)`` booleans, or the ``coverage`` that came with the traces. It aligns
            with their first dimensions, so ``(R, T)`` serves ``(R, rows, cols, 3, T)``.

    Example:
        >>> fill_gaps(torch.tensor([0.0, 5, 0, 7]), torch.tensor([False, True, False, True]))
        tensor([5., 5., 5., 7.])
    """
    check_shape("present", present, traces.shape[-1])
    between = [1] * (traces.ndim - present.ndim)
    shape = (*present.shape[:-1], *between, traces.shape[-1])
    if not expands_to(shape, traces.shape):
        raise ValueError(
            f"expected present with the first dimensions and the last of {tuple(traces.shape)}, "
            f"got {tuple(present.shape)}"
        )
    is_present = ~(beside(present, traces).view(shape) <= EMPTY)  # NaN is no gap
    return hold_gaps(traces.where(is_present, 0), is_present)
