"""The sums of polygons on CUDA, and their gradient. It has never run on a GPU."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from rppg_torch._kernels import outlines
from rppg_torch._kernels.cuda.jit import kernel
from rppg_torch._kernels.cuda.skin_luv import load_color, peak_of

TILE = {"TILE_H": 16, "TILE_W": 32}
LEAST_EDGE_PX = tl.constexpr(outlines.LEAST_EDGE_PX)
LEAST_PIXEL_SHARE = tl.constexpr(outlines.LEAST_PIXEL_SHARE)


@triton.jit
def _unit(value: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(value, 0.0), 1.0)


@triton.jit
def _shares(polygon: tl.tensor, corners: tl.int32, y: tl.tensor, x: tl.tensor) -> tl.tensor:
    """Return `polygon_shares` in a tile."""
    winding = 0.0 * (y + x)
    x0, y0 = tl.load(polygon + 2 * corners - 2), tl.load(polygon + 2 * corners - 1)
    corner = 0
    while corner < corners:
        x1, y1 = tl.load(polygon + 2 * corner), tl.load(polygon + 2 * corner + 1)
        slope = (x1 - x0) / tl.where(y1 == y0, 1.0, y1 - y0)
        start, end = _unit(y0 - y), _unit(y1 - y)
        entry = x0 + slope * (start - (y0 - y))
        run = slope * (end - start)
        wide = tl.maximum(tl.abs(run), LEAST_EDGE_PX)
        least = x + 1 - (entry + tl.maximum(run, 0.0))
        beyond, short = _unit(-least / wide), _unit((1 - least) / wide)
        partly = (short - beyond) * (_unit(least) + _unit(least + wide)) / 2
        winding += (end - start) * (partly + 1 - short)
        x0, y0 = x1, y1
        corner += 1
    share = tl.abs(winding - 2 * tl.floor(winding / 2 + 0.5))
    return tl.where(share > LEAST_PIXEL_SHARE, share, 0.0)


@kernel
def polygon_sums_kernel(
    frames: tl.tensor,
    polygons: tl.tensor,
    extents: tl.tensor,
    out: tl.tensor,
    frame_stride: tl.int64,
    channel_stride: tl.int64,
    row_stride: tl.int64,
    col_stride: tl.int64,
    count: tl.int32,
    corners: tl.int32,
    PEAK: tl.constexpr,
    LUV: tl.constexpr,
    TILE_H: tl.constexpr,
    TILE_W: tl.constexpr,
) -> None:
    """One program sums one polygon of one frame."""
    program = tl.program_id(0).to(tl.int64)
    frame = frames + program // count * frame_stride
    left, y0 = tl.load(extents + 4 * program), tl.load(extents + 4 * program + 1)
    right, bottom = tl.load(extents + 4 * program + 2), tl.load(extents + 4 * program + 3)
    first = tl.zeros((TILE_H, TILE_W), tl.float32)
    second, third, area = first, first, first
    while y0 < bottom:
        y = y0 + tl.arange(0, TILE_H)[:, None]
        x0 = left
        while x0 < right:
            x = x0 + tl.arange(0, TILE_W)[None, :]
            share = _shares(polygons + 2 * corners * program, corners, y, x)
            share = tl.where((y < bottom) & (x < right), share, 0.0)
            pixel = frame + y.to(tl.int64) * row_stride + x.to(tl.int64) * col_stride
            a, b, c = load_color(pixel, channel_stride, share > 0, PEAK, LUV)
            first, second, third = first + share * a, second + share * b, third + share * c
            area += share
            x0 += TILE_W
        y0 += TILE_H
    tl.store(out + 4 * program, tl.sum(first))
    tl.store(out + 4 * program + 1, tl.sum(second))
    tl.store(out + 4 * program + 2, tl.sum(third))
    tl.store(out + 4 * program + 3, tl.sum(area))


@kernel
def polygon_spread_kernel(
    values: tl.tensor,
    polygons: tl.tensor,
    extents: tl.tensor,
    out: tl.tensor,
    height: tl.int32,
    width: tl.int32,
    count: tl.int32,
    corners: tl.int32,
    TILE_H: tl.constexpr,
    TILE_W: tl.constexpr,
) -> None:
    """One program writes one tile of one frame, so nothing is added twice or atomically."""
    program = tl.program_id(0).to(tl.int64)
    tiles_across, tiles_down = tl.cdiv(width, TILE_W), tl.cdiv(height, TILE_H)
    frame = program // tiles_across // tiles_down
    y0, x0 = program // tiles_across % tiles_down * TILE_H, program % tiles_across * TILE_W
    y, x = y0 + tl.arange(0, TILE_H)[:, None], x0 + tl.arange(0, TILE_W)[None, :]
    first = tl.zeros((TILE_H, TILE_W), tl.float32)
    second, third = first, first
    polygon = frame * count
    while polygon < (frame + 1) * count:
        extent = extents + 4 * polygon
        is_across = (tl.load(extent) < x0 + TILE_W) & (tl.load(extent + 2) > x0)
        if is_across & (tl.load(extent + 1) < y0 + TILE_H) & (tl.load(extent + 3) > y0):
            share = _shares(polygons + 2 * corners * polygon, corners, y, x)
            first += tl.where(share > 0, share * tl.load(values + 3 * polygon), 0.0)
            second += tl.where(share > 0, share * tl.load(values + 3 * polygon + 1), 0.0)
            third += tl.where(share > 0, share * tl.load(values + 3 * polygon + 2), 0.0)
        polygon += 1
    target, inside = out + (3 * frame * height + y) * width + x, (y < height) & (x < width)
    tl.store(target, first, inside)
    tl.store(target + height * width, second, inside)
    tl.store(target + 2 * height * width, third, inside)


def _extents(polygons: Tensor, height: int, width: int) -> Tensor:
    """Return the whole pixels of the frame that each polygon touches, `(N, count, 4)`."""
    x1, y1 = polygons.amin(-2).floor().unbind(-1)
    x2, y2 = polygons.amax(-2).ceil().unbind(-1)
    sides = zip((x1, y1, x2, y2), (width, height) * 2)
    return torch.stack([side.clamp(0, limit) for side, limit in sides], -1).int()


def sums(frames: Tensor, polygons: Tensor, count: int, luv: bool) -> Tensor:
    """Sum `(N, 3, H, W)` frames in `(N, count, corners, 2)`, into `(N, count, 4)`."""
    out, extents = polygons.new_empty(len(frames), count, 4), _extents(polygons, *frames.shape[-2:])
    sizes = (*frames.stride(), *polygons.shape[1:3])
    with torch.cuda.device_of(frames):
        launch = polygon_sums_kernel[(len(frames) * count,)]
        launch(frames, polygons.contiguous(), extents, out, *sizes, peak_of(frames), luv, **TILE)
    return out


def spread(values: Tensor, polygons: Tensor, size: tuple[int, int]) -> Tensor:
    """Give each pixel its share of each polygon's `(N, count, 3)` values, as `(N, 3, H, W)`."""
    out = values.new_empty(len(values), 3, *size)
    tiles = triton.cdiv(size[0], TILE["TILE_H"]) * triton.cdiv(size[1], TILE["TILE_W"])
    tensors = (values.contiguous(), polygons.contiguous(), _extents(polygons, *size), out)
    with torch.cuda.device_of(values):
        launch = polygon_spread_kernel[(len(values) * tiles,)]
        launch(*tensors, *size, *polygons.shape[1:3], **TILE)
    return out
