"""`pool` on the CPU for all that `integers` cannot do: floats, masks, soft skin and gradients."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch._kernels.cpu.jit import inline, kernel
from rppg_torch._kernels.cpu.lanes import WIDTH
from rppg_torch._kernels.cpu.pool.samples import (
    Layout,
    block_start,
    frame_samples,
    index_of,
    plane_samples,
)
from rppg_torch._kernels.cpu.pool.soft_skin import Sharpness, add_block, store_gradients
from rppg_torch._kernels.cpu.threads import in_threads

BAND = 96  # rows summed in float32 before they move to float64
FAR = 2**30  # rows
Columns = tuple[np.ndarray, np.ndarray, np.ndarray]


@inline
def _edge(low: float, high: float, index: int, cells: int, limit: int) -> float:
    return min(max(low + (high - low) * index / cells, 0.0), limit)


@inline
def _share(pixel: int, low: float, high: float) -> float:
    return min(pixel + 1.0, high) - max(float(pixel), low)


@inline
def _first_pixel(block: int, width: int) -> int:
    return block_start(block * WIDTH, width)


@kernel
def _columns(box: np.ndarray, cols: int, width: int) -> Columns:
    """List each cell's pixels: where its run starts, their places in the blocks, and shares."""
    starts = np.zeros(cols + 1, np.uint32)
    places, shares = np.empty(width + cols, np.uint32), np.empty(width + cols, np.float32)
    area, count = (box[2] - box[0]) * (box[3] - box[1]), 0
    per_pixel = cols / (box[2] - box[0])
    for col in range(cols):
        low, high = (
            _edge(box[0], box[2], col, cols, width),
            _edge(box[0], box[2], col + 1, cols, width),
        )
        for x in range(int(low), math.ceil(high) if area > 0 and high > low else 0):
            places[count] = x // WIDTH * 4 * WIDTH + x - _first_pixel(x // WIDTH, width)
            shares[count] = _share(x, low, high) * per_pixel
            count += 1
        starts[col + 1] = count
    return starts, places, shares


@kernel
def _sums(
    data: np.ndarray,
    layout: Layout,
    apart: int | None,
    boxes: np.ndarray,
    luv: bool | None,
    bounds: np.ndarray,
    sharpness: Sharpness,
    mask: np.ndarray | None,
    mask_layout: Layout,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    height, width = layout.height, layout.width
    rows, cols = out.shape[3:]
    totals = np.empty(-(-width // WIDTH) * 4 * WIDTH, np.float32)
    for frame in range(start, stop):
        own = bounds[frame]
        for region in range(out.shape[1]):
            box, cells = boxes[frame, region], out[frame, region]
            starts, places, shares = _columns(box, cols, width)
            cells[:] = 0
            if not starts[-1]:
                continue
            first, last = places[0] // (4 * WIDTH), places[starts[-1] - 1] // (4 * WIDTH)
            for row in range(rows):
                top, bottom = (
                    _edge(box[1], box[3], row, rows, height),
                    _edge(box[1], box[3], row + 1, rows, height),
                )
                for band in range(int(top), math.ceil(bottom) if bottom > top else 0, BAND):
                    totals[:] = 0
                    for y in range(band, min(band + BAND, math.ceil(bottom))):
                        weight = np.float32(_share(y, top, bottom) * rows / (box[3] - box[1]))
                        for block in range(first, last + 1):
                            x = _first_pixel(block, width)
                            add_block(
                                data, index_of(layout, frame, y, x), apart, luv, own, sharpness,
                                mask, index_of(mask_layout, frame, y, x), weight, totals, block,
                            )  # fmt: skip
                    _add_to_cells(totals, starts, places, shares, cells, row)


@inline
def _add_to_cells(
    totals: np.ndarray,
    starts: np.ndarray,
    places: np.ndarray,
    shares: np.ndarray,
    cells: np.ndarray,
    row: int,
) -> None:
    for col in range(len(starts) - 1):
        a = b = c = d = 0.0
        for k in range(starts[col], starts[col + 1]):
            at, share = places[k], shares[k]
            a, b = a + share * totals[at], b + share * totals[at + WIDTH]
            c, d = c + share * totals[at + 2 * WIDTH], d + share * totals[at + 3 * WIDTH]
        cells[0, row, col] += a
        cells[1, row, col] += b
        cells[2, row, col] += c
        cells[3, row, col] += d


@inline
def _spread_back(cells: np.ndarray, row: int, columns: Columns, line: np.ndarray) -> None:
    """Fill `line` with the gradient that a row of `cells` gives each pixel under it."""
    starts, places, shares = columns
    line[:] = 0
    for col in range(len(starts) - 1):
        a, b, c, d = cells[0, row, col], cells[1, row, col], cells[2, row, col], cells[3, row, col]
        for k in range(starts[col], starts[col + 1]):
            at, share = places[k], shares[k]
            line[at] += share * a
            line[at + WIDTH] += share * b
            line[at + 2 * WIDTH] += share * c
            line[at + 3 * WIDTH] += share * d


@kernel
def _gather_line(
    upstream: np.ndarray,
    boxes: np.ndarray,
    columns: list[Columns],
    y: int,
    spread: tuple[np.ndarray, np.ndarray],
    line: np.ndarray,
) -> int:
    """Fill `line` with the gradient of each pixel in row `y`, and say up to which row that holds.

    `spread` keeps, for each region, the number of a row of cells and its `_spread_back`.
    """
    rows, (kept_rows, kept_lines), until = upstream.shape[2], spread, FAR
    line[:] = 0
    for region, box in enumerate(boxes):
        if not columns[region][0][-1] or y >= box[3]:
            continue
        side = (box[3] - box[1]) / rows
        for row in range(int(max((y - box[1]) / side, 0)), rows):
            top, bottom = box[1] + row * side, box[1] + (row + 1) * side
            if top >= y + 1:
                until = min(until, int(min(top, FAR)))
                break
            until = min(until, y + 1 if top > y else max(int(min(bottom, FAR)), y + 1))
            if kept_rows[region] != row:
                kept_rows[region] = row
                _spread_back(upstream[region], row, columns[region], kept_lines[region])
            weight = np.float32(max(_share(y, top, bottom), 0) / side)
            for k in range(np.uint64(len(line))):
                line[k] += weight * kept_lines[region, k]
    return until


@kernel
def _gradients(
    data: np.ndarray,
    layout: Layout,
    apart: int | None,
    boxes: np.ndarray,
    luv: bool | None,
    bounds: np.ndarray,
    sharpness: Sharpness,
    mask: np.ndarray | None,
    mask_layout: Layout,
    upstream: np.ndarray,
    out: np.ndarray,
    out_bounds: np.ndarray,
    start: int,
    stop: int,
) -> None:
    height, width = layout.height, layout.width
    blocks, stored = -(-width // WIDTH), out.shape[3]
    line, totals = np.empty(blocks * 4 * WIDTH, np.float32), np.empty((5, WIDTH), np.float32)
    kept_lines, plane = np.empty((boxes.shape[1], len(line)), np.float32), height * stored
    for frame in range(start, stop):
        own, until, totals[:] = bounds[frame], 0, 0
        columns = [_columns(box, upstream.shape[4], width) for box in boxes[frame]]
        spread = np.full(len(columns), -1), kept_lines
        for y in range(height):
            if y >= until:
                until = _gather_line(upstream[frame], boxes[frame], columns, y, spread, line)
            # Backwards, so that the pixels that two blocks share are written last by their own.
            for block in range(blocks - 1, -1, -1):
                x = _first_pixel(block, width)
                store_gradients(
                    data, index_of(layout, frame, y, x), apart, luv, own, sharpness,
                    mask, index_of(mask_layout, frame, y, x), line, block,
                    out, 3 * frame * plane + y * stored + x, plane, totals,
                )  # fmt: skip
        for k in range(len(totals)):
            out_bounds[frame, k] = totals[k].sum()


def _arguments(
    frames: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    luv: bool,
    softness: float,
    mask: Tensor | None,
) -> tuple[Any, ...]:
    data, layout, apart = frame_samples(frames)
    limits = frames.new_zeros(len(frames), 5, dtype=torch.float32) if bounds is None else bounds
    return (
        *(data, layout, apart),
        boxes.double().contiguous().numpy(),
        luv or None,
        limits.detach().contiguous().numpy(),
        None if bounds is None else np.float32(1 / softness) if softness > 0 else True,
        *((None, layout) if mask is None else plane_samples(mask)),
    )


def sums(
    frames: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    grid: tuple[int, int],
    luv: bool,
    softness: float,
    mask: Tensor | None = None,
) -> Tensor:
    """Pool readable `(N, 3, H, W)` frames. `bounds`, `(N, 5)`, ask for a skin mask."""
    out = np.empty((*boxes.shape[:2], 4, *grid), np.float32)
    work = partial(_sums, *_arguments(frames, boxes, bounds, luv, softness, mask), out)
    in_threads(work, len(frames), frames.numel())
    return torch.from_numpy(out)


def gradients(
    upstream: Tensor,
    frames: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    luv: bool,
    softness: float,
    mask: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return those of the frames and of each frame's bounds, from that of `sums`."""
    width = frames.shape[-1]
    out = np.empty((*frames.shape[:-1], max(width, WIDTH)), np.float32)
    out_bounds = np.zeros((len(frames), 5), np.float32)
    given = (
        *_arguments(frames, boxes, bounds, luv, softness, mask),
        upstream.detach().contiguous().numpy(),
    )
    in_threads(partial(_gradients, *given, out, out_bounds), len(frames), frames.numel())
    return torch.from_numpy(out)[..., :width].contiguous(), torch.from_numpy(out_bounds)
