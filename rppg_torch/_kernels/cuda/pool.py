"""`pool` and its gradient on CUDA, in Triton.

This has run in Triton's interpreter and been compiled for sm_80, but has never run on a GPU.
`gpu_check` compares it with the torch path on first use.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from rppg_torch._kernels.cuda.jit import kernel
from rppg_torch._kernels.cuda.skin_luv import (
    load_color,
    luv,
    luv_backward,
    peak_of,
    skin_edges,
    ycbcr_backward,
)

STRIP_ROWS = 32  # a large cell is shared among programs, to fill the GPU
TILE_H, MAX_TILE_W = 8, 64


@kernel
def pool_kernel(
    frames: tl.tensor,
    boxes: tl.tensor,
    bounds: tl.tensor,
    masks: tl.tensor,
    out: tl.tensor,
    sharpness: tl.float32,
    frame_stride: tl.int64,
    channel_stride: tl.int64,
    row_stride: tl.int64,
    col_stride: tl.int64,
    mask_frame_stride: tl.int64,
    mask_row_stride: tl.int64,
    mask_col_stride: tl.int64,
    height: tl.int32,
    width: tl.int32,
    regions: tl.int32,
    rows: tl.int32,
    cols: tl.int32,
    strips: tl.int32,
    PEAK: tl.constexpr,
    MASK: tl.constexpr,
    LUV: tl.constexpr,
    SKIN: tl.constexpr,
    SOFT: tl.constexpr,
    TILE_H: tl.constexpr,
    TILE_W: tl.constexpr,
) -> None:
    """One program sums one strip of one cell."""
    program = tl.program_id(0).to(tl.int64)
    strip, cell = program % strips, program // strips
    col, row, box = cell % cols, cell // cols % rows, cell // cols // rows
    x1, y1 = tl.load(boxes + 4 * box), tl.load(boxes + 4 * box + 1)
    cell_w = (tl.load(boxes + 4 * box + 2) - x1) / cols
    cell_h = (tl.load(boxes + 4 * box + 3) - y1) / rows
    left, top = tl.maximum(x1 + col * cell_w, 0.0), tl.maximum(y1 + row * cell_h, 0.0)
    right = tl.minimum(x1 + (col + 1) * cell_w, width * 1.0)
    bottom = tl.minimum(y1 + (row + 1) * cell_h, height * 1.0)
    frame = frames + box // regions * frame_stride

    first = tl.zeros((TILE_H, TILE_W), tl.float32)
    second = tl.zeros((TILE_H, TILE_W), tl.float32)
    third = tl.zeros((TILE_H, TILE_W), tl.float32)
    area = tl.zeros((TILE_H, TILE_W), tl.float32)
    y0 = tl.minimum(top, height * 1.0).to(tl.int64) + strip * TILE_H
    while y0 < bottom:
        y = y0 + tl.arange(0, TILE_H)[:, None]
        down = tl.maximum(tl.minimum(y + 1.0, bottom) - tl.maximum(y * 1.0, top), 0.0)
        x0 = tl.minimum(left, width * 1.0).to(tl.int64)
        while x0 < right:
            x = x0 + tl.arange(0, TILE_W)[None, :]
            weight = down * tl.maximum(tl.minimum(x + 1.0, right) - tl.maximum(x * 1.0, left), 0.0)
            pixel, inside = frame + y * row_stride + x * col_stride, weight > 0
            red, green, blue = load_color(pixel, channel_stride, inside, PEAK, False)
            if MASK:
                given = masks + box // regions * mask_frame_stride + y * mask_row_stride
                weight = weight * tl.load(given + x * mask_col_stride, inside, 0).to(tl.float32)
            if SKIN:
                own = bounds + 5 * (box // regions)
                a, b, c, d, e = skin_edges(red, green, blue, own, sharpness, SOFT)
                weight = weight * (a * b * c * d * e) + 0 * (red + green + blue)  # NaN stays NaN
            if LUV:
                red, green, blue = luv(red, green, blue)
            first += weight * red
            second += weight * green
            third += weight * blue
            area += weight
            x0 += TILE_W
        y0 += strips * TILE_H

    scale = 1 / tl.maximum(cell_w * cell_h, 1e-12)
    tl.store(out + 4 * program, tl.sum(first) * scale)
    tl.store(out + 4 * program + 1, tl.sum(second) * scale)
    tl.store(out + 4 * program + 2, tl.sum(third) * scale)
    tl.store(out + 4 * program + 3, tl.sum(area) * scale)


@triton.jit
def _cell_shares(
    pixel: tl.tensor, low: tl.tensor, side: tl.tensor, step: tl.int32, cells: tl.int32
) -> tuple[tl.tensor, ...]:
    """Return the `step`-th cell that each pixel touches along one axis, and its share of that."""
    cell = tl.minimum(tl.maximum(tl.floor((pixel - low) / side), 0.0), cells * 1.0) + step
    start = low + cell * side
    overlap = tl.maximum(
        tl.minimum(pixel + 1.0, start + side) - tl.maximum(pixel * 1.0, start), 0.0
    )
    return cell.to(tl.int64), tl.where(cell < cells, overlap / side, 0.0)


@triton.jit
def _gather(
    upstream: tl.tensor, box: tl.tensor, y: tl.tensor, x: tl.tensor, rows: tl.int32, cols: tl.int32
) -> tuple[tl.tensor, ...]:
    """Return the gradient of each pixel's masked colour and mask, from one box's cells."""
    x1, y1 = tl.load(box), tl.load(box + 1)
    cell_w, cell_h = (tl.load(box + 2) - x1) / cols, (tl.load(box + 3) - y1) / rows
    first = 0.0 * (y + x)
    second, third, area = first, first, first
    is_there = cell_w * cell_h > 0
    cell_w, cell_h = tl.where(is_there, cell_w, 1.0), tl.where(is_there, cell_h, 1.0)
    down = 0
    while is_there & (down < rows) & ((down - 1) * cell_h < 1):
        row, row_share = _cell_shares(y, y1, cell_h, down, rows)
        across = 0
        while (across < cols) & ((across - 1) * cell_w < 1):
            col, col_share = _cell_shares(x, x1, cell_w, across, cols)
            share, cell = row_share * col_share, upstream + row * cols + col
            first += share * tl.load(cell, share > 0, 0.0)
            second += share * tl.load(cell + rows * cols, share > 0, 0.0)
            third += share * tl.load(cell + 2 * rows * cols, share > 0, 0.0)
            area += share * tl.load(cell + 3 * rows * cols, share > 0, 0.0)
            across += 1
        down += 1
    return first, second, third, area


@kernel
def gradient_kernel(
    frames: tl.tensor,
    boxes: tl.tensor,
    bounds: tl.tensor,
    masks: tl.tensor,
    upstream: tl.tensor,
    out: tl.tensor,
    out_bounds: tl.tensor,
    sharpness: tl.float32,
    frame_stride: tl.int64,
    channel_stride: tl.int64,
    row_stride: tl.int64,
    col_stride: tl.int64,
    mask_frame_stride: tl.int64,
    mask_row_stride: tl.int64,
    mask_col_stride: tl.int64,
    height: tl.int32,
    width: tl.int32,
    regions: tl.int32,
    rows: tl.int32,
    cols: tl.int32,
    MASK: tl.constexpr,
    LUV: tl.constexpr,
    SKIN: tl.constexpr,
    SOFT: tl.constexpr,
    TILE_H: tl.constexpr,
    TILE_W: tl.constexpr,
) -> None:
    """One program writes one tile of one frame, so nothing is added twice or atomically."""
    program = tl.program_id(0).to(tl.int64)
    tiles_across, tiles_down = tl.cdiv(width, TILE_W), tl.cdiv(height, TILE_H)
    frame = program // tiles_across // tiles_down
    y = program // tiles_across % tiles_down * TILE_H + tl.arange(0, TILE_H)[:, None]
    x = program % tiles_across * TILE_W + tl.arange(0, TILE_W)[None, :]
    inside = (y < height) & (x < width)
    pixel = frames + frame * frame_stride + y * row_stride + x * col_stride
    red, green = tl.load(pixel, inside, 0.0), tl.load(pixel + channel_stride, inside, 0.0)
    blue = tl.load(pixel + 2 * channel_stride, inside, 0.0)

    first = tl.zeros((TILE_H, TILE_W), tl.float32)
    second, third, area = first, first, first
    box = frame * regions
    while box < (frame + 1) * regions:
        a, b, c, d = _gather(upstream + 4 * box * rows * cols, boxes + 4 * box, y, x, rows, cols)
        first, second, third, area = first + a, second + b, third + c, area + d
        box += 1
    if MASK:
        given = masks + frame * mask_frame_stride + y * mask_row_stride + x * mask_col_stride
        weight = tl.load(given, inside, 0).to(tl.float32)
        first, second, third, area = weight * first, weight * second, weight * third, weight * area

    of_red, of_green, of_blue = first, second, third
    color_1, color_2, color_3 = red, green, blue
    if LUV:
        of_red, of_green, of_blue = luv_backward(red, green, blue, first, second, third)
        color_1, color_2, color_3 = luv(red, green, blue)
    counted = inside & (0 * (red + green + blue) == 0)
    if SKIN:
        dark, low_cb, high_cb, low_cr, high_cr = skin_edges(
            red, green, blue, bounds + 5 * frame, sharpness, SOFT
        )
        mask = dark * low_cb * high_cb * low_cr * high_cr
        of_red, of_green, of_blue = mask * of_red, mask * of_green, mask * of_blue
        if SOFT:
            of_mask = first * color_1 + second * color_2 + third * color_3 + area
            scale = tl.where(counted, of_mask * mask * sharpness, 0.0)
            more_red, more_green, more_blue = ycbcr_backward(
                scale * (1 - dark), scale * (high_cb - low_cb), scale * (high_cr - low_cr)
            )
            of_red, of_green, of_blue = (
                of_red + more_red,
                of_green + more_green,
                of_blue + more_blue,
            )
            own = out_bounds + 5 * program
            tl.store(own, tl.sum(tl.where(counted, scale * (dark - 1), 0.0)))
            tl.store(own + 1, tl.sum(tl.where(counted, scale * (low_cb - 1), 0.0)))
            tl.store(own + 2, tl.sum(tl.where(counted, scale * (1 - high_cb), 0.0)))
            tl.store(own + 3, tl.sum(tl.where(counted, scale * (low_cr - 1), 0.0)))
            tl.store(own + 4, tl.sum(tl.where(counted, scale * (1 - high_cr), 0.0)))
    target = out + (3 * frame * height + y) * width + x
    tl.store(target, tl.where(counted, of_red, 0.0), inside)
    tl.store(target + height * width, tl.where(counted, of_green, 0.0), inside)
    tl.store(target + 2 * height * width, tl.where(counted, of_blue, 0.0), inside)


def _skin(
    bounds: Tensor | None, softness: float, boxes: Tensor
) -> tuple[Tensor, float, bool, bool]:
    """Return the bounds, or a tensor that will not be read; the sharpness; SKIN and SOFT."""
    if bounds is None:
        return boxes, 0.0, False, False
    return bounds.contiguous(), 1 / softness if softness > 0 else 0.0, True, softness > 0


def _mask(mask: Tensor | None, boxes: Tensor) -> tuple[Tensor, tuple[int, ...]]:
    """Return the mask, or a tensor that will not be read, and its strides."""
    if mask is None:
        return boxes, (0, 0, 0)
    return mask.view(torch.uint8) if mask.dtype == torch.bool else mask, mask.stride()


def _tile_width(pixels: int) -> int:
    return min(max(triton.next_power_of_2(pixels), 8), MAX_TILE_W)


def sums(
    frames: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    grid: tuple[int, int],
    luv: bool,
    softness: float,
    mask: Tensor | None = None,
) -> Tensor:
    """Pool `(N, 3, H, W)` frames over `(N, R, 4)` boxes into `(N, R, 4, rows, cols)`."""
    (height, width), boxes = frames.shape[-2:], boxes.contiguous()
    strips = triton.cdiv(height, grid[0] * STRIP_ROWS)
    out = boxes.new_empty(*boxes.shape[:2], *grid, strips, 4)
    masks, mask_strides = _mask(mask, boxes)
    sizes = (*frames.stride(), *mask_strides, height, width, boxes.shape[1], *grid, strips)
    limits, sharpness, *modes = _skin(bounds, softness, boxes)
    modes = [mask is not None, luv, *modes]
    tile = (TILE_H, _tile_width(triton.cdiv(width, grid[1])))
    with torch.cuda.device_of(frames):
        launch = pool_kernel[(out.numel() // 4,)]
        launch(frames, boxes, limits, masks, out, sharpness, *sizes, peak_of(frames), *modes, *tile)
    # Strips are added here, not with atomics, so that the result is deterministic.
    return out.sum(-2).movedim(-1, 2)


def gradients(
    upstream: Tensor,
    frames: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    luv: bool,
    softness: float,
    mask: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return those of float32 frames and of each frame's bounds, from that of `sums`."""
    (height, width), boxes = frames.shape[-2:], boxes.contiguous()
    tile = (TILE_H, _tile_width(width))
    tiles = triton.cdiv(height, tile[0]) * triton.cdiv(width, tile[1])
    out, out_bounds = frames.new_empty(frames.shape), frames.new_zeros(len(frames), tiles, 5)
    limits, sharpness, *modes = _skin(bounds, softness, boxes)
    masks, mask_strides = _mask(mask, boxes)
    sizes = (*frames.stride(), *mask_strides, height, width, boxes.shape[1], *upstream.shape[-2:])
    modes = [mask is not None, luv, *modes]
    tensors = (frames, boxes, limits, masks, upstream.contiguous(), out, out_bounds)
    with torch.cuda.device_of(frames):
        gradient_kernel[(len(frames) * tiles,)](*tensors, sharpness, *sizes, *modes, *tile)
    return out, out_bounds.sum(1)
