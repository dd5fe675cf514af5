"""From pixels to the traces of labelled regions, or of polygons."""

from functools import partial
from typing import Literal

import torch
from torch import Tensor

from rppg_torch._core.checks import check_choice, check_shape, expands_to
from rppg_torch._core.precision import beside
from rppg_torch._core.results import Pooled
from rppg_torch._core.series import hold_gaps
from rppg_torch._kernels import dispatch
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.pixels.color import check_pixels, check_scale, working_dtype
from rppg_torch.functional.pixels.pooling.cells import frame_planes, mean_colors, over_frames
from rppg_torch.functional.pixels.pooling.definition import by_chunk
from rppg_torch.functional.pixels.pooling.fused import is_fusable
from rppg_torch.functional.pixels.shapes.definition import plain_sums
from rppg_torch.functional.pixels.shapes.fused import fused_sums

LEAST_AREA_PX = 1e-3  # A region that covers less has no mean.
MAX_LABELS = 2**20


def _pooled(video: Tensor, shapes: Tensor, count: int, color: str) -> Pooled:
    check_pixels(video)
    check_choice("color", color, ("rgb", "luv"))
    if luv := color == "luv":
        check_scale(video)

    def sums(frames: Tensor, own: Tensor) -> Tensor:
        if is_fusable(frames, own):
            return fused_sums(frames, own, count, luv)
        return by_chunk(partial(plain_sums, count=count, luv=luv), frames, own)

    colors, area = over_frames(sums, video, shapes).split([3, 1], -1)  # (..., T, R, 3 or 1)
    area = area if dispatch.is_recorded(shapes) else area.detach()
    traces = mean_colors(colors, area, LEAST_AREA_PX).movedim(-3, -1)
    coverage = area * (area > LEAST_AREA_PX) / (video.shape[-2] * video.shape[-1])
    return Pooled(traces[..., None, None, :, :], coverage.movedim(-3, -1).unsqueeze(-2))


@operation("T", 3, "H", "W", pixels=True, keep_precision="autocast")
def pool_labels(
    video: Tensor, labels: Tensor, *, count: int, color: Literal["rgb", "luv"] = "rgb"
) -> Pooled:
    """Average each region of a label map, such as a face parser's, reading each pixel once.

    The gradient reaches the pixels. A label that is missing from a frame gives a black sample
    there, which `fill_gaps` mends.

    Args:
        video: ``(..., T, 3, H, W)``; uint8, uint16, or float in 0-1. Any strides.
        labels: ``(..., T or 1, H, W)`` integers.
        count: There is a region for each of 0 to ``count - 1``. Any other label is no region.
        color: Average RGB in 0-1, or L*u*v*.

    Returns:
        A grid of one cell for each region. Its ``coverage`` is its share of the frame.

    Example:
        >>> video = torch.tensor([0.25, 0.75, 1.0, 0.0]).expand(1, 3, 1, 4)
        >>> pool_labels(video, torch.tensor([[0, 0, 1, 255]]), count=2).traces[:, 0, 0, 0, 0]
        tensor([0.5000, 1.0000])
    """
    if isinstance(labels, Tensor) and (labels.is_floating_point() or labels.is_complex()):
        raise TypeError(
            f"labels must be integers, got {labels.dtype}; take the argmax of a parser's scores, "
            "or give weights to pool as its mask"
        )
    if not 0 < count <= MAX_LABELS:
        raise ValueError(f"count must be 1 to {MAX_LABELS}, got {count}")
    if isinstance(labels, Tensor) and labels.dtype == torch.bool:
        labels = labels.byte()
    return _pooled(video, frame_planes("labels", labels, video), count, color)


def _without_padding(polygons: Tensor) -> Tensor:
    """Put the corner before it in place of each that is NaN. Such an edge has no length."""
    if dispatch.is_free_to_read(polygons) and polygons.sum().isfinite():
        return polygons
    is_corner = polygons.isfinite().all(-1, True)
    return hold_gaps(polygons.where(is_corner, 0).mT, is_corner.mT).mT


@operation("T", 3, "H", "W", pixels=True, keep_precision="autocast")
def pool_polygons(
    video: Tensor, polygons: Tensor, *, color: Literal["rgb", "luv"] = "rgb"
) -> Pooled:
    """Average each polygon, counting a pixel by the share of it that is covered.

    Polygons may overlap, be concave, and run either way round. Of one that crosses itself, what it
    winds round an odd number of times is inside, and only a pixel that holds a crossing is not
    exact. What lies outside the frame is left out. One with no area in the frame, or under three
    corners, gives a black sample with no coverage, which `fill_gaps` mends.

    Gradients reach the pixels, and polygons that ask for one. Those take plain torch, which visits
    the whole frame for each edge, so crop the video first.

    Args:
        video: ``(..., T, 3, H, W)``; uint8, uint16, or float in 0-1. Any strides.
        polygons: ``(..., T or 1, R, N, 2)``: the x and y of each corner, in pixels. As for a box,
            the first pixel runs from 0 to 1. A corner with a NaN is padding.
        color: Average RGB in 0-1, or L*u*v*.

    Returns:
        A grid of one cell for each polygon. Its ``coverage`` is its share of the frame.

    Example:
        >>> triangle = torch.tensor([[[0.0, 0], [8, 0], [0, 6]]])
        >>> pool_polygons(torch.rand(2, 3, 6, 8), triangle[None]).coverage.flatten()
        tensor([0.5000, 0.5000])
    """
    check_shape("polygons", polygons, "T or 1", "R", "N", 2)
    frames = video.shape[:-3]
    if not expands_to(polygons.shape[:-3], frames):
        raise ValueError(
            f"expected polygons of shape (..., T or 1, R, N, 2) that fit {tuple(frames)} frames, "
            f"got {tuple(polygons.shape)}"
        )
    corners = _without_padding(beside(polygons.to(working_dtype(video)), video))
    return _pooled(video, corners.expand(*frames, -1, -1, -1), polygons.shape[-3], color)
