"""`plane_means` in Triton. It has run in the interpreter, and never on a GPU."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from rppg_torch._kernels.cuda.jit import kernel

TILE = {"CELLS": 16, "RUN": 16}  # a program's cells, and the pixels of each that it reads at once


@triton.jit
def _share(pixel: tl.tensor, low: tl.tensor, high: tl.tensor, last: tl.int32) -> tl.tensor:
    start = tl.where(pixel == 0, low, tl.maximum(low, pixel))
    stop = tl.where(pixel == last, high, tl.minimum(high, pixel + 1))
    return tl.where(pixel <= last, tl.maximum(stop - start, 0) / (high - low), 0)


@kernel
def means_kernel(
    frames: tl.tensor, boxes: tl.tensor, out: tl.tensor, count: tl.int32, regions: tl.int32,
    rows: tl.int32, cols: tl.int32, height: tl.int32, width: tl.int32,
    frame_stride: tl.int64, row_stride: tl.int64, col_stride: tl.int64,
    CELLS: tl.constexpr, RUN: tl.constexpr,
) -> None:  # fmt: skip
    cell = tl.minimum(tl.program_id(0) * CELLS + tl.arange(0, CELLS), count - 1)[:, None]
    box = boxes + 4 * (cell // (rows * cols))
    wide, high = (
        (tl.load(box + 2) - tl.load(box)) / cols,
        (tl.load(box + 3) - tl.load(box + 1)) / rows,
    )
    left, top = tl.load(box) + cell % cols * wide, tl.load(box + 1) + cell // cols % rows * high
    x = tl.minimum(tl.maximum(left, 0), width - 1).to(tl.int32) + tl.arange(0, RUN)[None, :]
    y = tl.minimum(tl.maximum(top, 0), height - 1).to(tl.int32)
    plane = frames + (cell // (regions * rows * cols)).to(tl.int64) * frame_stride
    total, down = tl.zeros((CELLS, RUN), tl.float32), 0
    while down < tl.minimum(tl.max(high) + 1, height):
        across, row_share = 0, _share(y + down, top, top + high, height - 1)
        while across < tl.minimum(tl.max(wide) + 1, width):
            share = row_share * _share(x + across, left, left + wide, width - 1)
            pixels = plane + (y + down) * row_stride + (x + across) * col_stride
            total += share * tl.load(pixels, share > 0, 0).to(tl.float32)
            across += RUN
        down += 1
    tl.store(out + cell, tl.sum(total, 1)[:, None])


def means(planes: Tensor, boxes: Tensor, grid: tuple[int, int]) -> Tensor:
    boxes, frames = boxes.expand(*planes.shape[:-2], -1, -1).contiguous(), planes.flatten(0, -3)
    out = boxes.new_empty(*boxes.shape[:-1], *grid)
    sizes = (out.numel(), boxes.shape[-2], *grid, *frames.shape[1:], *frames.stride())
    with torch.cuda.device_of(planes):
        means_kernel[(triton.cdiv(out.numel(), TILE["CELLS"]),)](frames, boxes, out, *sizes, **TILE)
    return out
