"""`pool` on the CPU: skin mask, colour and grid mean in one threaded pass.

Every inner loop is straight-line float32 arithmetic with no table, so that it vectorises.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch._kernels import colorimetry as c
from rppg_torch._kernels._jit import inline, kernel

f32: Any = np.float32
BLOCK = 32  # pixels; a block with no skin is never converted
BAND = 32  # rows summed in float32 before they move to float64
THREAD_PIXELS = 2**17  # less work than this is not worth waking a thread for

# sRGB's t ** 2.4 is t ** 2 times a smooth factor, which this polynomial fits to 2e-7 of white.
_T = np.linspace((c.SRGB_KNEE + 0.055) / 1.055, 1, 512)
GAMMA = tuple(f32(k) for k in np.polyfit(2 * _T - 1, _T**0.4, 9, w=_T**1.3))
LUMA = tuple(f32(k) for k in c.LUMA)
LEAST_LUMA = f32(c.SKIN_BOUNDS[0] + c.ON_BOUND)
# Each chroma range as the centre and half-width of B - Y or R - Y.
BLUE_MID = f32(((c.SKIN_BOUNDS[1] + c.SKIN_BOUNDS[2]) / 2 - 128) * c.CB_SCALE)
BLUE_REACH = f32(((c.SKIN_BOUNDS[2] - c.SKIN_BOUNDS[1]) / 2 - c.ON_BOUND) * c.CB_SCALE)
RED_MID = f32(((c.SKIN_BOUNDS[3] + c.SKIN_BOUNDS[4]) / 2 - 128) * c.CR_SCALE)
RED_REACH = f32(((c.SKIN_BOUNDS[4] - c.SKIN_BOUNDS[3]) / 2 - c.ON_BOUND) * c.CR_SCALE)
_X, _Y, _Z = np.array(c.RGB_TO_XYZ)
FOUR_X, Y, TOTAL = (tuple(f32(k) for k in row) for row in (4 * _X, _Y, _X + 15 * _Y + 3 * _Z))


@inline
def _is_skin(red: float, green: float, blue: float) -> bool:
    luma = LUMA[0] * red + LUMA[1] * green + LUMA[2] * blue
    blue_fits = abs(blue - luma - BLUE_MID) < BLUE_REACH
    return (luma > LEAST_LUMA) & blue_fits & (abs(red - luma - RED_MID) < RED_REACH)


@inline
def _linear(value: float) -> float:
    t = value * f32(1 / 1.055) + f32(0.055 / 1.055)
    s, k = t + t - f32(1), GAMMA
    low = (((k[0] * s + k[1]) * s + k[2]) * s + k[3]) * s + k[4]
    factor = ((((low * s + k[5]) * s + k[6]) * s + k[7]) * s + k[8]) * s + k[9]
    return t * t * factor if value > f32(c.SRGB_KNEE) else value * f32(1 / 12.92)


@inline
def _cube_root(y: float) -> float:
    # The float's bits approximate its logarithm; Newton's steps for y ** (-1/3) need no division.
    bits = f32(f32(y).view(np.int32))
    r: Any = np.int32(f32(0x54A21D2A) - bits * f32(1 / 3)).view(np.float32)
    third = y * f32(1 / 3)
    r = r * (f32(4 / 3) - third * r * (r * r))
    r = r * (f32(4 / 3) - third * r * (r * r))
    r = r * (f32(4 / 3) - third * r * (r * r))
    return y * r * r


@kernel
def _add_luv(rgb: np.ndarray, start: int, stop: int, totals: np.ndarray) -> None:
    """Add the L*u*v* of `rgb[:3]`, weighted by `rgb[3]`, to `totals`."""
    reds, greens = rgb[0, start:stop], rgb[1, start:stop]
    blues, weights = rgb[2, start:stop], rgb[3, start:stop]
    for x in range(len(reds)):
        reds[x] = _linear(reds[x])
    for x in range(len(reds)):
        greens[x] = _linear(greens[x])
    for x in range(len(reds)):
        blues[x] = _linear(blues[x])
    ls, us = totals[0, start:stop], totals[1, start:stop]
    vs, counts = totals[2, start:stop], totals[3, start:stop]
    for x in range(len(reds)):
        red, green, blue = reds[x], greens[x], blues[x]
        y = Y[0] * red + Y[1] * green + Y[2] * blue
        scale = f32(1) / max(TOTAL[0] * red + TOTAL[1] * green + TOTAL[2] * blue, f32(c.BLACK))
        reds[x] = (FOUR_X[0] * red + FOUR_X[1] * green + FOUR_X[2] * blue) * scale - f32(c.WHITE_U)
        blues[x] = f32(9) * y * scale - f32(c.WHITE_V)
        greens[x] = y
    for x in range(len(reds)):
        y = greens[x]
        bright = f32(116) * _cube_root(max(y, f32(c.LIGHTNESS_KNEE))) - f32(16)
        greens[x] = (bright if y > f32(c.LIGHTNESS_KNEE) else f32(c.LIGHTNESS_SLOPE) * y) * weights[
            x
        ]
    for x in range(len(reds)):
        ls[x] += greens[x]
        us[x] += f32(13) * greens[x] * reds[x]
    for x in range(len(reds)):
        vs[x] += f32(13) * greens[x] * blues[x]
        counts[x] += weights[x]


@kernel
def _add_rgb(rgb: np.ndarray, start: int, stop: int, totals: np.ndarray) -> None:
    weights, counts = rgb[3, start:stop], totals[3, start:stop]
    for k in range(3):
        values, total = rgb[k, start:stop], totals[k, start:stop]
        for x in range(len(values)):
            total[x] += values[x] * weights[x]
    for x in range(len(weights)):
        counts[x] += weights[x]


@inline
def _channels(data: np.ndarray, at: int, count: int, apart: int) -> tuple[np.ndarray, ...]:
    green, blue = at + apart, at + 2 * apart
    return data[at : at + count], data[green : green + count], data[blue : blue + count]


@kernel
def _mark(data: np.ndarray, at: int, apart: int, level: float, mask: np.ndarray) -> None:
    """Mark one row's skin. Channels lie `apart` samples from each other: 1 if packed."""
    if apart == 1:
        line = data[at : at + 3 * len(mask)]
        for x in range(len(mask)):
            red, green, blue = f32(line[3 * x]), f32(line[3 * x + 1]), f32(line[3 * x + 2])
            mask[x] = _is_skin(red * level, green * level, blue * level)
    else:
        reds, greens, blues = _channels(data, at, len(mask), apart)
        for x in range(len(mask)):
            mask[x] = _is_skin(f32(reds[x]) * level, f32(greens[x]) * level, f32(blues[x]) * level)


@kernel
def _unpack(
    data: np.ndarray, at: int, apart: int, unit: float, start: int, stop: int, rgb: np.ndarray
) -> None:
    reds, greens, blues = rgb[0, start:stop], rgb[1, start:stop], rgb[2, start:stop]
    if apart == 1:
        line = data[at + 3 * start : at + 3 * stop]
        for x in range(len(reds)):
            reds[x] = f32(line[3 * x]) * unit
            greens[x] = f32(line[3 * x + 1]) * unit
            blues[x] = f32(line[3 * x + 2]) * unit
    else:
        first, second, third = _channels(data, at + start, len(reds), apart)
        for x in range(len(reds)):
            reds[x] = f32(first[x]) * unit
            greens[x] = f32(second[x]) * unit
            blues[x] = f32(third[x]) * unit


@inline
def _has_skin(words: np.ndarray, start: int) -> bool:
    at = start // 8
    return (words[at] | words[at + 1] | words[at + 2] | words[at + 3]) != 0


@inline
def _add_line(line: np.ndarray, weight: float, total: np.ndarray) -> None:
    for x in range(len(line)):
        total[x] += f32(line[x]) * weight


@kernel
def _spread(
    totals: np.ndarray, apart: int, step: int, layers: int, edges: np.ndarray, out: np.ndarray
) -> None:
    """Add column sums to `out`, `(4, cols)`, splitting the columns that an edge cuts."""
    for col in range(len(edges) - 1):
        low, high = edges[col], edges[col + 1]
        if high > low:
            first, last = int(low), math.ceil(high) - 1
            a = b = d = e = 0.0
            for x in range(first, last + 1):
                at = np.uint64(x * step)
                share = min(x + 1.0, high) - max(float(x), low)
                a += share * totals[at]
                b += share * totals[at + np.uint64(apart)]
                d += share * totals[at + np.uint64(2 * apart)]
                if layers == 4:
                    e += share * totals[at + np.uint64(3 * apart)]
            out[0, col] += a
            out[1, col] += b
            out[2, col] += d
            out[3, col] += e


@kernel
def _box_sums(
    data: np.ndarray,
    origin: int,
    layout: tuple[int, int, int, int, int],
    box: np.ndarray,
    luv: bool,
    skin: bool,
    out: np.ndarray,
) -> None:
    height, width, apart, pitch, peak = layout
    rows, cols = out.shape[1:]
    cell_w, cell_h = (box[2] - box[0]) / cols, (box[3] - box[1]) / rows
    edges = np.minimum(np.maximum(box[0] + cell_w * np.arange(cols + 1), 0), width)
    left = int(edges[0])
    count = math.ceil(edges[-1]) - left
    if cell_w * cell_h <= 0 or count <= 0:
        out[:] = 0
        return
    edges -= left
    step, padded = 3 if apart == 1 else 1, -(-count // BLOCK) * BLOCK
    mask = np.full(padded, not skin, np.uint8)
    words = mask.view(np.uint64)
    rgb, totals = np.empty((4, padded), np.float32), np.empty((4, padded), np.float32)
    flat, cells = totals.reshape(-1), np.empty((4, cols))
    for row in range(rows):
        top = min(max(box[1] + row * cell_h, 0), height)
        bottom = min(max(box[1] + (row + 1) * cell_h, 0), height)
        cells[:] = 0
        for band in range(int(top), math.ceil(bottom), BAND):
            flat[:] = 0
            for y in range(band, min(band + BAND, math.ceil(bottom))):
                weight = f32(min(y + 1.0, bottom) - max(float(y), top))
                at = origin + y * pitch + left * step
                if not (luv or skin):
                    for k in range(3 // step):
                        line = data[at + k * apart : at + k * apart + count * step]
                        _add_line(line, weight, flat[k * padded :])
                    continue
                if skin:
                    _mark(data, at, apart, f32(255 / peak), mask[:count])
                start = 0
                while start < count:
                    stop = start
                    while stop < count and _has_skin(words, stop):
                        stop += BLOCK
                    if stop > start:
                        stop = min(stop, count)
                        _unpack(data, at, apart, f32(1 / peak), start, stop, rgb)
                        kept, weights = mask[start:stop], rgb[3, start:stop]
                        for x in range(len(kept)):
                            weights[x] = f32(kept[x]) * weight
                        if luv:
                            _add_luv(rgb, start, stop, totals)
                        else:
                            _add_rgb(rgb, start, stop, totals)
                    start = stop + BLOCK
            if luv or skin:
                _spread(flat, padded, 1, 4, edges, cells)
            else:
                _spread(flat, 1 if apart == 1 else padded, step, 3, edges, cells)
        per_area = 1 / (cell_w * cell_h)
        for k in range(4):
            scale = per_area if luv or skin else per_area / peak
            for col in range(cols):
                out[k, row, col] = cells[k, col] * scale
        if not (luv or skin):
            for col in range(cols):
                out[3, row, col] = (edges[col + 1] - edges[col]) * (bottom - top) * per_area


@kernel
def _frame_sums(
    data: np.ndarray,
    stride: int,
    layout: tuple[int, int, int, int, int],
    boxes: np.ndarray,
    luv: bool,
    skin: bool,
    out: np.ndarray,
    first: int,
    every: int,
) -> None:
    for frame in range(first, len(out), every):
        for region in range(out.shape[1]):
            box = boxes[frame, region]
            _box_sums(data, frame * stride, layout, box, luv, skin, out[frame, region])


@cache
def _workers(process: int, count: int) -> ThreadPoolExecutor:
    """Keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(count, "rppg-pool")


def _in_threads(work: Callable[[int, int], None], count: int) -> None:
    jobs = [_workers(os.getpid(), count - 1).submit(work, k, count) for k in range(1, count)]
    work(0, count)
    for job in jobs:
        job.result()


def sums(frames: Tensor, boxes: Tensor, grid: tuple[int, int], luv: bool, skin: bool) -> Tensor:
    """Pool `(N, 3, H, W)` integer frames over `(N, R, 4)` boxes into `(N, R, 4, rows, cols)`."""
    count, _, height, width = frames.shape
    stride, apart, pitch, step = frames.stride()
    if (apart, step) != (1, 3) and (step != 1 or apart == 1):  # neither packed nor planar
        copies = (
            part.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2) for part in frames.split(16)
        )
        if width == 1:  # one column has no stride of its own
            copies = (part.as_strided(part.shape, (3 * height, 1, 3, 3)) for part in copies)
        return torch.cat([sums(*part, grid, luv, skin) for part in zip(copies, boxes.split(16))])
    span = 1 + sum((size - 1) * gap for size, gap in zip(frames.shape, frames.stride()))
    data = frames.as_strided((span,), (1,)).numpy()
    layout = (height, width, apart, pitch, int(np.iinfo(data.dtype).max))
    corners = boxes.double().contiguous().numpy()
    out = torch.empty(count, boxes.shape[1], 4, *grid, dtype=torch.float32, device="cpu")
    results = out.numpy()
    threads = min(torch.get_num_threads(), count, 1 + count * height * width // THREAD_PIXELS)
    _in_threads(
        lambda *share: _frame_sums(data, stride, layout, corners, luv, skin, results, *share),
        threads,
    )
    return out
