"""The sums of polygons, and their gradient, each in one threaded pass.

Each edge covers the pixels to its right, with the sign of its direction, as in `polygon_shares`.
A row looks only at the edges that cross it, and at the pixels between them.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from rppg_torch._kernels.cpu.jit import inline, kernel
from rppg_torch._kernels.cpu.lanes import FLOATS, WIDTH, Lanes
from rppg_torch._kernels.cpu.pool.samples import (
    FLOAT_BLOCKS,
    Layout,
    block_start,
    frame_samples,
    in_unit,
    index_of,
    move_totals,
)
from rppg_torch._kernels.cpu.pool.soft_skin import Block
from rppg_torch._kernels.cpu.threads import in_threads
from rppg_torch._kernels.outlines import LEAST_EDGE_PX, LEAST_PIXEL_SHARE

# A block of a row: the number of crossings, its first pixel, and the lanes that count.
_PLACE = types.UniTuple(types.int64, 4)


@inline
def _list_edges(corners: np.ndarray, height: int, edges: np.ndarray) -> tuple[int, int, int]:
    """Fill in each edge's top, bottom, x at the top, slope and sign. Level ones cover nothing.

    Return their number, and the range of the rows that they cross.
    """
    count, top, bottom = 0, float(height), 0.0
    x0, y0 = np.float64(corners[-1, 0]), np.float64(corners[-1, 1])
    for corner in range(len(corners)):
        x1, y1 = np.float64(corners[corner, 0]), np.float64(corners[corner, 1])
        if y0 != y1:
            edges[count, 0], edges[count, 1] = min(y0, y1), max(y0, y1)
            edges[count, 2], edges[count, 3] = x0 if y0 < y1 else x1, (x1 - x0) / (y1 - y0)
            edges[count, 4] = 1 if y0 < y1 else -1
            count, top, bottom = count + 1, min(top, y0, y1), max(bottom, y0, y1)
        x0, y0 = x1, y1
    return count, int(max(top, 0.0)), math.ceil(min(bottom, float(height)))


@inline
def _cross_row(
    edges: np.ndarray, count: int, y: int, width: int, crossings: np.ndarray
) -> tuple[Any, int, int]:
    """Fill in each crossing's right end, width, inverse width and signed height.

    Return their number, and the range of the pixels between them.
    """
    found, left, right = np.uint64(0), float(width), 0.0
    for k in range(np.uint64(count)):
        top, bottom = max(edges[k, 0], float(y)), min(edges[k, 1], y + 1.0)
        if top < bottom:
            entry = edges[k, 2] + edges[k, 3] * (top - edges[k, 0])
            leaving = entry + edges[k, 3] * (bottom - top)
            wide = np.float32(max(abs(leaving - entry), LEAST_EDGE_PX))
            crossings[found, 0], crossings[found, 1] = max(entry, leaving), wide
            crossings[found, 2] = np.float32(1) / wide
            crossings[found, 3] = edges[k, 4] * (bottom - top)
            left, right = min(left, entry, leaving), max(right, entry, leaving)
            found += np.uint64(1)
    return np.int64(found), int(max(left, 0.0)), math.ceil(min(right, float(width)))


def _shares(builder: ir.IRBuilder, crossings: ir.Value, place: ir.Value) -> tuple[Lanes, Lanes]:
    """Return the polygon's share of each pixel in a block, and the marks of those that count."""
    count, *numbers = cgutils.unpack_tuple(builder, place)
    x, first, stop = (Lanes.spread(builder, builder.sitofp(k, FLOATS.element)) for k in numbers)
    ends = Lanes.numbered(builder) + (x + 1)  # the pixels' right sides
    total = cgutils.alloca_once(builder, FLOATS)
    builder.store(ir.Constant(FLOATS, None), total)
    with cgutils.for_range(builder, count) as loop:
        crossing = builder.gep(crossings, [builder.mul(loop.index, count.type(4))])
        pointers = (builder.gep(crossing, [count.type(k)]) for k in range(4))
        right, wide, inverse, high = (
            Lanes.spread(builder, builder.load(each, typ=FLOATS.element)) for each in pointers
        )
        least = ends - right  # of a pixel that lies to the right of the edge
        beyond = (right - ends) * inverse
        beyond, short = beyond.saturated(), (beyond + inverse).saturated()
        partly = (short - beyond) * (least.saturated() + (least + wide).saturated())
        # The definition has 1 more for each edge, but the heights of a row's edges add up to 0.
        ((partly * 0.5 - short) * high).add_to(total)
    [winding] = Lanes.load(builder, total, FLOATS.element)
    share = abs(winding - (winding * 0.5 + 0.5).floor() * 2)
    share = share.at_most(ends - first).at_most(stop + 1 - ends)
    counts = share > LEAST_PIXEL_SHARE
    return counts.choose(share, 0), counts


@intrinsic
def _add_covered(
    _: Any, data: Any, at: Any, apart: Any, luv: Any, crossings: Any, place: Any, totals: Any
) -> Any:
    """Add a `Block`'s colour and area to the totals, each pixel by its share."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        pixels, zero = Block(context, builder, signature.args, values), values[1].type(0)
        share, counts = _shares(builder, pixels.planes(4, zero, zero, 1)[0], values[5])
        colors = (
            x if pixels.has_integers else counts.choose(x, 0) for x in pixels.color
        )  # for NaN
        for pointer, value in zip(pixels.lanes(6, zero), (*(share * x for x in colors), share)):
            value.add_to(pointer)

    return types.void(data, types.intp, apart, luv, crossings, _PLACE, totals), generate


@intrinsic
def _add_values(
    _: Any, out: Any, at: Any, apart: Any, crossings: Any, place: Any, values: Any
) -> Any:
    """Add each of `values` to a block of its own plane, each pixel by its share."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        planes, table, given = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 3, 5)
        )
        share, counts = _shares(builder, table.data, arguments[4])
        with cgutils.for_range(builder, given.nitems) as loop:
            value = builder.load(builder.gep(given.data, [loop.index]), typ=FLOATS.element)
            offset = builder.add(arguments[1], builder.mul(arguments[2], loop.index))
            added = counts.choose(share * Lanes.spread(builder, value), 0)
            added.add_to(builder.gep(planes.data, [offset]))

    return types.void(out, types.intp, types.intp, crossings, _PLACE, values), generate


@kernel
def _sums(
    data: np.ndarray,
    layout: Layout,
    apart: int | None,
    luv: bool | None,
    polygons: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    corners, width = polygons.shape[2], layout.width
    edges, crossings = np.empty((corners, 5)), np.empty((corners, 4), np.float32)
    totals = np.zeros((1, 4, WIDTH), np.float32)
    for frame in range(start, stop):
        sums = out[frame]
        for region in range(len(sums)):
            count, top, bottom = _list_edges(polygons[frame, region], layout.height, edges)
            added = 0
            for y in range(top, bottom):
                found, left, right = _cross_row(edges, count, y, width, crossings)
                for first in range(left, right, WIDTH):
                    x = block_start(first, width)
                    at, place = index_of(layout, frame, y, x), (found, x, first, right)
                    _add_covered(data, at, apart, luv, crossings, place, totals)
                    added += 1
                    if added % FLOAT_BLOCKS == 0:
                        move_totals(totals, 0, sums, region)
            move_totals(totals, 0, sums, region)


@kernel
def _spread(
    values: np.ndarray, polygons: np.ndarray, width: int, out: np.ndarray, start: int, stop: int
) -> None:
    corners, (height, stored) = polygons.shape[2], out.shape[2:]
    edges, crossings = np.empty((corners, 5)), np.empty((corners, 4), np.float32)
    for frame in range(start, stop):
        planes = out[frame]
        planes[:] = 0
        for region in range(values.shape[1]):
            count, top, bottom = _list_edges(polygons[frame, region], height, edges)
            own = values[frame, region]
            for y in range(top, bottom):
                found, left, right = _cross_row(edges, count, y, width, crossings)
                for first in range(left, right, WIDTH):
                    x = block_start(first, width)
                    place = (found, x, first, right)
                    _add_values(planes, y * stored + x, height * stored, crossings, place, own)


def sums(frames: Tensor, polygons: Tensor, count: int, luv: bool) -> Tensor:
    """Sum readable `(N, 3, H, W)` frames in `(N, count, corners, 2)`, into `(N, count, 4)`."""
    out, corners = np.zeros((len(frames), count, 4)), polygons.contiguous().numpy()
    work = partial(_sums, *frame_samples(frames), luv or None, corners, out)
    in_threads(work, len(frames), frames.numel())
    return in_unit(out, frames, luv)


def spread(values: Tensor, polygons: Tensor, size: tuple[int, int]) -> Tensor:
    """Give each pixel its share of each polygon's `(N, count, C)` values, as `(N, C, H, W)`."""
    height, width = size
    out = np.empty((len(values), values.shape[-1], height, max(width, WIDTH)), np.float32)
    given = (each.detach().contiguous().numpy() for each in (values, polygons))
    in_threads(partial(_spread, *given, width, out), len(values), out.size)
    return torch.from_numpy(out)[..., :width].contiguous()
