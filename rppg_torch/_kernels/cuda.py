"""`pool` on CUDA, in Triton: one program sums one strip of one cell.

This has run in Triton's interpreter and been compiled for sm_80, but has never run on a GPU.
`dispatch` compares it with the torch path on first use.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from rppg_torch._kernels import colorimetry as c

STRIP_ROWS = 32  # a large cell is shared among programs, to fill the GPU
# Triton's interpreter needs each of these on the right of an operator.
LUMA_R, LUMA_G, LUMA_B = (tl.constexpr(k) for k in c.LUMA)
Y_MIN, CB_MIN, CB_MAX, CR_MIN, CR_MAX = (tl.constexpr(k) for k in c.SKIN_BOUNDS)
CB_SCALE, CR_SCALE, ON_BOUND = (tl.constexpr(k) for k in (c.CB_SCALE, c.CR_SCALE, c.ON_BOUND))
XR, XG, XB, YR, YG, YB, ZR, ZG, ZB = (tl.constexpr(k) for row in c.RGB_TO_XYZ for k in row)
SRGB_KNEE, BLACK = tl.constexpr(c.SRGB_KNEE), tl.constexpr(c.BLACK)
L_KNEE, L_SLOPE = tl.constexpr(c.LIGHTNESS_KNEE), tl.constexpr(c.LIGHTNESS_SLOPE)
WHITE_U, WHITE_V = tl.constexpr(c.WHITE_U), tl.constexpr(c.WHITE_V)


@triton.jit
def _linear(value: tl.tensor) -> tl.tensor:
    curved = tl.exp2(2.4 * tl.log2((value + 0.055) / 1.055))
    return tl.where(value > SRGB_KNEE, curved, value / 12.92)


@triton.jit
def _luv(red: tl.tensor, green: tl.tensor, blue: tl.tensor) -> tuple[tl.tensor, ...]:
    red, green, blue = _linear(red), _linear(green), _linear(blue)
    x = red * XR + green * XG + blue * XB
    y = red * YR + green * YG + blue * YB
    total = tl.maximum(x + 15 * y + 3 * (red * ZR + green * ZG + blue * ZB), BLACK)
    root = tl.exp2(tl.log2(tl.maximum(y, L_KNEE)) / 3)
    light = tl.where(y > L_KNEE, 116 * root - 16, y * L_SLOPE)
    return light, 13 * light * (4 * x / total - WHITE_U), 13 * light * (9 * y / total - WHITE_V)


@triton.jit
def _is_skin(red: tl.tensor, green: tl.tensor, blue: tl.tensor) -> tl.tensor:
    luma = red * LUMA_R + green * LUMA_G + blue * LUMA_B
    cb, cr = 128 + (blue - luma) / CB_SCALE, 128 + (red - luma) / CR_SCALE
    margin = tl.minimum(
        tl.minimum(cb - CB_MIN, -cb + CB_MAX), tl.minimum(cr - CR_MIN, -cr + CR_MAX)
    )
    return tl.minimum(margin, luma - Y_MIN) > ON_BOUND


@triton.jit
def pool_kernel(
    frames: tl.tensor,
    boxes: tl.tensor,
    out: tl.tensor,
    frame_stride: tl.int64,
    channel_stride: tl.int64,
    row_stride: tl.int64,
    col_stride: tl.int64,
    height: tl.int32,
    width: tl.int32,
    regions: tl.int32,
    rows: tl.int32,
    cols: tl.int32,
    strips: tl.int32,
    PEAK: tl.constexpr,
    LUV: tl.constexpr,
    SKIN: tl.constexpr,
    TILE_H: tl.constexpr,
    TILE_W: tl.constexpr,
) -> None:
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
            red = tl.load(pixel, inside, 0).to(tl.float32) / PEAK
            green = tl.load(pixel + channel_stride, inside, 0).to(tl.float32) / PEAK
            blue = tl.load(pixel + 2 * channel_stride, inside, 0).to(tl.float32) / PEAK
            if SKIN:
                weight = tl.where(_is_skin(255 * red, 255 * green, 255 * blue), weight, 0.0)
            if LUV:
                red, green, blue = _luv(red, green, blue)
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


def sums(frames: Tensor, boxes: Tensor, grid: tuple[int, int], luv: bool, skin: bool) -> Tensor:
    """Pool `(N, 3, H, W)` integer frames over `(N, R, 4)` boxes into `(N, R, 4, rows, cols)`."""
    height, width = frames.shape[-2:]
    strips = triton.cdiv(height, grid[0] * STRIP_ROWS)
    out = boxes.new_empty(*boxes.shape[:2], *grid, strips, 4)
    sizes = (*frames.stride(), height, width, boxes.shape[1], *grid, strips)
    tile_w = min(max(triton.next_power_of_2(triton.cdiv(width, grid[1])), 8), 64)
    peak = float(torch.iinfo(frames.dtype).max)
    with torch.cuda.device_of(frames):
        pool_kernel[(out.numel() // 4,)](
            frames, boxes.contiguous(), out, *sizes, peak, luv, skin, 8, tile_w
        )
    # Strips are added here, not with atomics, so that the result is deterministic.
    return out.sum(-2).movedim(-1, 2)
