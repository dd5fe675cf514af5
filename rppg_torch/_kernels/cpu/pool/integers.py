"""`pool` on the CPU: skin mask, colour and grid mean in one threaded pass."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from rppg_torch._kernels.cpu.jit import kernel
from rppg_torch._kernels.cpu.lanes import WIDTH
from rppg_torch._kernels.cpu.pool.hard_skin import block_adder, block_reader
from rppg_torch._kernels.cpu.threads import in_threads

BAND = 96  # rows summed in float32 before they move to float64
COPY_FRAMES = 16  # at a time, for strides that the kernel cannot read

_packed_skin = block_reader(packed=True, luv=False, skin=True)
_packed_luv = block_reader(packed=True, luv=True, skin=False)
_packed_skin_luv = block_reader(packed=True, luv=True, skin=True)
_planar_skin = block_reader(packed=False, luv=False, skin=True)
_planar_luv = block_reader(packed=False, luv=True, skin=False)
_planar_skin_luv = block_reader(packed=False, luv=True, skin=True)
_add_skin = block_adder(luv=False, skin=True)
_add_luv = block_adder(luv=True, skin=False)
_add_skin_luv = block_adder(luv=True, skin=True)


@kernel
def _add_rows(
    data: np.ndarray,
    start: int,
    apart: int,
    pitch: int,
    weights: np.ndarray,
    totals: np.ndarray,
    mode: int,
) -> None:
    """Add a row for each weight. `mode`'s bits are skin, L*u*v* and planar."""
    stage, blocks = np.empty_like(totals), np.empty(len(totals), np.intp)
    for y in range(len(weights)):
        at, weight, staged = start + y * pitch, weights[y], 0
        if mode == 3:
            for block in range(len(totals)):
                if _packed_skin_luv(data, at + 3 * WIDTH * block, 1, weight, stage, staged):
                    blocks[staged], staged = block, staged + 1
        elif mode == 7:
            for block in range(len(totals)):
                if _planar_skin_luv(data, at + WIDTH * block, apart, weight, stage, staged):
                    blocks[staged], staged = block, staged + 1
        else:
            for block in range(len(totals)):
                blocks[staged] = block
                if mode == 1:
                    staged += _packed_skin(data, at + 3 * WIDTH * block, 1, weight, stage, staged)
                elif mode == 2:
                    staged += _packed_luv(data, at + 3 * WIDTH * block, 1, weight, stage, staged)
                elif mode == 5:
                    staged += _planar_skin(data, at + WIDTH * block, apart, weight, stage, staged)
                else:
                    staged += _planar_luv(data, at + WIDTH * block, apart, weight, stage, staged)
        for place in range(staged):
            if mode & 3 == 3:
                _add_skin_luv(stage, place, totals, blocks[place])
            elif mode & 3 == 2:
                _add_luv(stage, place, totals, blocks[place])
            else:
                _add_skin(stage, place, totals, blocks[place])


@kernel
def _spread(totals: np.ndarray, edges: np.ndarray, cells: np.ndarray) -> None:
    """Add column totals to `cells`, `(4, cols)`, splitting the columns that an edge cuts."""
    for col in range(len(edges) - 1):
        low, high = edges[col], edges[col + 1]
        for block in range(int(low) // WIDTH, -(-math.ceil(high) // WIDTH)):
            first, last = np.float32(low - block * WIDTH), np.float32(high - block * WIDTH)
            a = b = c = d = np.float32(0)
            for lane in range(WIDTH):
                share = max(
                    min(np.float32(lane + 1), last) - max(np.float32(lane), first), np.float32(0)
                )
                a += share * totals[block, 0, lane]
                b += share * totals[block, 1, lane]
                c += share * totals[block, 2, lane]
                d += share * totals[block, 3, lane]
            cells[0, col] += a
            cells[1, col] += b
            cells[2, col] += c
            cells[3, col] += d


@kernel
def _masked_band(
    data: np.ndarray,
    start: int,
    layout: tuple[int, ...],
    weights: np.ndarray,
    edges: np.ndarray,
    cells: np.ndarray,
) -> None:
    """Add the rows from sample `start` on to `cells`, through the skin mask or L*u*v*."""
    _, apart, pitch, step, _, _, mode, _ = layout
    count = math.ceil(edges[-1])
    blocks = -(-count // WIDTH)
    totals = np.zeros((blocks, 4, WIDTH), np.float32)
    # A block may read past the box, where `_spread` ignores it, but never past the data.
    end = start + (len(weights) - 1) * pitch + (blocks + 1) * WIDTH * step + 2 * apart
    risky = min(max((end - len(data)) // max(pitch, 1) + 1, 0), len(weights))
    safe = len(weights) - risky if pitch or not risky else 0
    _add_rows(data, start, apart, pitch, weights[:safe], totals, mode)
    if risky:
        start, weights = start + safe * pitch, weights[safe:]
        copy = np.zeros((len(weights), 3, blocks * WIDTH), data.dtype)
        for y in range(len(weights)):
            for k in range(3):
                for x in range(count):
                    copy[y, k, x] = data[start + y * pitch + k * apart + x * step]
        first, line = np.int64(0), blocks * WIDTH  # a literal would compile it a second time
        _add_rows(copy.reshape(-1), first, line, 3 * line, weights, totals, mode | 4)
    _spread(totals, edges, cells)


@kernel
def _plain_band(
    data: np.ndarray,
    start: int,
    layout: tuple[int, ...],
    weights: np.ndarray,
    edges: np.ndarray,
    cells: np.ndarray,
) -> None:
    """The same for plain RGB, whose samples can be added down the columns just as they lie."""
    _, apart, pitch, step, _, _, _, peak = layout
    count = math.ceil(edges[-1]) * step
    totals = np.zeros(3 * count // step, np.float32)
    for plane in range(3 // step):
        target = np.uint64(plane * count)
        for y in range(len(weights)):
            at, weight = np.uint64(start + y * pitch + plane * apart), weights[y] / np.float32(peak)
            for x in range(np.uint64(count)):
                totals[target + x] += np.float32(data[at + x]) * weight
    gap, height = np.uint64(count if step == 1 else 1), weights.sum()
    for col in range(len(edges) - 1):
        low, high = edges[col], edges[col + 1]
        red = green = blue = 0.0
        for x in range(int(low), math.ceil(high)):
            share, at = min(x + 1.0, high) - max(float(x), low), np.uint64(x * step)
            red += share * totals[at]
            green += share * totals[at + gap]
            blue += share * totals[at + gap + gap]
        cells[0, col] += red
        cells[1, col] += green
        cells[2, col] += blue
        cells[3, col] += (high - low) * height


@kernel
def _box_sums(
    data: np.ndarray, origin: int, layout: tuple[int, ...], box: np.ndarray, out: np.ndarray
) -> None:
    _, _, pitch, step, height, width, mode, _ = layout
    rows, cols = out.shape[1:]
    cell_w, cell_h = (box[2] - box[0]) / cols, (box[3] - box[1]) / rows
    edges = np.minimum(np.maximum(box[0] + cell_w * np.arange(cols + 1), 0), width)
    if cell_w * cell_h <= 0 or edges[-1] <= edges[0]:
        out[:] = 0
        return
    left = int(edges[0])
    edges -= left
    cells, weights = np.empty((4, cols)), np.empty(BAND, np.float32)
    for row in range(rows):
        top = min(max(box[1] + row * cell_h, 0), height)
        bottom = min(max(box[1] + (row + 1) * cell_h, 0), height)
        cells[:] = 0
        for band in range(int(top), math.ceil(bottom), BAND):
            count, start = min(BAND, math.ceil(bottom) - band), origin + band * pitch + left * step
            for y in range(count):
                weights[y] = min(band + y + 1.0, bottom) - max(float(band + y), top)
            if mode & 3:
                _masked_band(data, start, layout, weights[:count], edges, cells)
            else:
                _plain_band(data, start, layout, weights[:count], edges, cells)
        for k in range(4):
            for col in range(cols):
                out[k, row, col] = cells[k, col] / (cell_w * cell_h)


@kernel
def _frame_sums(
    data: np.ndarray,
    layout: tuple[int, ...],
    boxes: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for frame in range(start, stop):
        for region in range(out.shape[1]):
            _box_sums(data, frame * layout[0], layout, boxes[frame, region], out[frame, region])


def sums(frames: Tensor, boxes: Tensor, grid: tuple[int, int], luv: bool, skin: bool) -> Tensor:
    """Pool `(N, 3, H, W)` integer frames over `(N, R, 4)` boxes into `(N, R, 4, rows, cols)`."""
    _, apart, _, step = frames.stride()
    if (apart, step) != (1, 3) and step != 1:  # neither packed nor planar
        copies = (part.new_empty(part.shape).copy_(part) for part in frames.split(COPY_FRAMES))
        parts = zip(copies, boxes.split(COPY_FRAMES))
        return torch.cat([sums(part, own, grid, luv, skin) for part, own in parts])
    span = 1 + sum((size - 1) * gap for size, gap in zip(frames.shape, frames.stride()))
    data = frames.as_strided((span,), (1,)).numpy()
    mode = bool(skin) + 2 * luv + 4 * (step == 1)
    layout = (*frames.stride(), *frames.shape[2:], mode, torch.iinfo(frames.dtype).max)
    out = np.empty((*boxes.shape[:2], 4, *grid), np.float32)
    work = partial(_frame_sums, data, layout, boxes.double().contiguous().numpy(), out)
    in_threads(work, len(frames), frames.numel())
    return torch.from_numpy(out)
