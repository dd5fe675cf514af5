"""The sums of labels and polygons in plain torch: the definition that the kernels must match.

`shapes` are whole-number labels `(N, H, W)`, or finite polygons `(N, count, corners, 2)`.
"""

import math

import torch
from torch import Tensor

from rppg_torch._core.precision import exact_einsum
from rppg_torch._core.series import ramp
from rppg_torch._kernels.outlines import LEAST_EDGE_PX, LEAST_PIXEL_SHARE
from rppg_torch.functional.pixels.color import rgb_to_luv, to_unit

SHARES_AT_ONCE = 2**22  # pixels times edges, which bounds the memory


def polygon_shares(polygons: Tensor, size: tuple[int, int]) -> Tensor:
    """Return the share of each pixel that `(..., corners, 2)` polygons cover, `(..., H, W)`.

    Each edge covers what lies to its right, with the sign of its direction. Outside a polygon those
    cancel, and where it winds round twice they count as outside too.
    """
    x0, y0 = polygons[..., None, None].unbind(-3)  # (..., corners, 1, 1)
    x1, y1 = x0.roll(-1, -3), y0.roll(-1, -3)
    y, x = ramp(size[0], polygons).unsqueeze(-1), ramp(size[1], polygons)

    # The piece of each edge within each row, (..., corners, H, 1).
    slope = (x1 - x0) / torch.where(y1 == y0, 1, y1 - y0)
    start, end = (y0 - y).clamp(0, 1), (y1 - y).clamp(0, 1)
    entry, run = x0 + slope * (start - (y0 - y)), slope * (end - start)
    wide = run.abs().clamp(min=LEAST_EDGE_PX)

    # Along that piece, the width of a pixel that lies to its right runs from `least` to `most`.
    least = x + 1 - (entry + (run + wide) / 2)
    most = least + wide
    beyond, short = (-least / wide).clamp(0, 1), ((1 - least) / wide).clamp(0, 1)
    partly = (short - beyond) * (least.clamp(0, 1) + most.clamp(0, 1)) / 2
    winding = ((end - start) * (partly + 1 - short)).sum(-3)

    share = (winding - 2 * (winding / 2).round()).abs()
    return share * (share > LEAST_PIXEL_SHARE)


def _polygon_sums(colors: Tensor, polygons: Tensor) -> Tensor:
    size, is_finite = (colors.shape[-2], colors.shape[-1]), colors.isfinite()
    # A NaN pixel is counted apart, or its weight of 0 would carry it into every polygon.
    planes = torch.cat([colors.where(is_finite, 0), (~is_finite).to(colors.dtype)], 1)
    at_once = max(SHARES_AT_ONCE // (math.prod(size) * polygons.shape[-2] * max(len(colors), 1)), 1)
    parts = [
        exact_einsum("nrhw,nchw->nrch", polygon_shares(part, size), planes).sum(-1)
        for part in polygons.split(at_once, 1)
    ]
    sums, spoilt = torch.cat(parts, 1).chunk(2, -1)
    return sums.masked_fill(spoilt > 0, math.nan)


def _label_sums(colors: Tensor, labels: Tensor, count: int) -> Tensor:
    index = labels.long().unsqueeze(1)
    index = index.where((index >= 0) & (index < count), count).expand_as(colors)
    if count > colors.shape[-1]:  # Such regions are small, and a sum for each row would be large.
        colors, index = colors.flatten(-2).unsqueeze(-2), index.flatten(-2).unsqueeze(-2)
    # One float32 sum of a whole region would round off more than a pulse, so each row has its own.
    rows = colors.new_zeros(*colors.shape[:-1], count + 1).scatter_add(-1, index, colors)
    return rows.sum(-2)[..., :count].mT


def plain_sums(frames: Tensor, shapes: Tensor, *, count: int, luv: bool) -> Tensor:
    """Return each region's summed colour and its area in pixels, `(N, count, 4)`."""
    pixels = to_unit(frames)
    colors = torch.cat([rgb_to_luv(pixels) if luv else pixels, torch.ones_like(pixels[:, :1])], 1)
    if shapes.is_floating_point():
        return _polygon_sums(colors, shapes)
    return _label_sums(colors, shapes, count)


def plain_spread(values: Tensor, shapes: Tensor, size: tuple[int, int]) -> Tensor:
    """Spread `(N, count, 3)` values over `(N, 3, H, W)` pixels: the adjoint of the RGB sums."""

    def sums(frames: Tensor) -> Tensor:
        return plain_sums(frames, shapes, count=values.shape[1], luv=False)[..., :3]

    return torch.func.vjp(sums, values.new_zeros(len(values), 3, *size))[1](values)[0]
