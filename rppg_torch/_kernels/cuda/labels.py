"""The sums of a label map's regions on CUDA, and their gradient. It has never run on a GPU."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from rppg_torch._kernels.cuda.jit import kernel
from rppg_torch._kernels.cuda.skin_luv import load_color, peak_of

TILE = {"TILE_H": 16, "TILE_W": 32}
PIXELS_A_SUM = 16  # The strips' sums are at most one for so many pixels, to bound their memory.


@kernel
def label_sums_kernel(
    frames: tl.tensor,
    labels: tl.tensor,
    out: tl.tensor,
    frame_stride: tl.int64,
    channel_stride: tl.int64,
    row_stride: tl.int64,
    col_stride: tl.int64,
    label_frame_stride: tl.int64,
    label_row_stride: tl.int64,
    label_col_stride: tl.int64,
    height: tl.int32,
    width: tl.int32,
    count: tl.int32,
    strips: tl.int32,
    PEAK: tl.constexpr,
    LUV: tl.constexpr,
    TILE_H: tl.constexpr,
    TILE_W: tl.constexpr,
) -> None:
    """One program sums one strip of a frame, taking each tile's labels from the lowest up."""
    program = tl.program_id(0).to(tl.int64)
    frame, y0 = program // strips, program % strips * TILE_H
    while y0 < height:
        y = y0 + tl.arange(0, TILE_H)[:, None]
        x0 = 0
        while x0 < width:
            x = x0 + tl.arange(0, TILE_W)[None, :]
            inside = (y < height) & (x < width)
            own = labels + frame * label_frame_stride + y * label_row_stride + x * label_col_stride
            given = tl.load(own, inside, 0).to(tl.int64)
            inside = inside & (given >= 0) & (given < count)
            waiting = tl.where(inside, given, count).to(tl.int32)
            pixel = frames + frame * frame_stride + y * row_stride + x * col_stride
            first, second, third = load_color(pixel, channel_stride, inside, PEAK, LUV)
            label = tl.min(waiting)
            while label < count:
                # No other program adds to these sums, so their order is always the same.
                is_own, sums = waiting == label, out + 4 * (program * count + label)
                tl.atomic_add(sums, tl.sum(tl.where(is_own, first, 0.0)))
                tl.atomic_add(sums + 1, tl.sum(tl.where(is_own, second, 0.0)))
                tl.atomic_add(sums + 2, tl.sum(tl.where(is_own, third, 0.0)))
                tl.atomic_add(sums + 3, tl.sum(tl.where(is_own, 1.0, 0.0)))
                waiting = tl.where(is_own, count, waiting)
                label = tl.min(waiting)
            x0 += TILE_W
        y0 += strips * TILE_H


@kernel
def label_spread_kernel(
    values: tl.tensor,
    labels: tl.tensor,
    out: tl.tensor,
    label_frame_stride: tl.int64,
    label_row_stride: tl.int64,
    label_col_stride: tl.int64,
    height: tl.int32,
    width: tl.int32,
    count: tl.int32,
    TILE_H: tl.constexpr,
    TILE_W: tl.constexpr,
) -> None:
    """One program writes one tile of one frame."""
    program = tl.program_id(0).to(tl.int64)
    tiles_across, tiles_down = tl.cdiv(width, TILE_W), tl.cdiv(height, TILE_H)
    frame = program // tiles_across // tiles_down
    y = program // tiles_across % tiles_down * TILE_H + tl.arange(0, TILE_H)[:, None]
    x = program % tiles_across * TILE_W + tl.arange(0, TILE_W)[None, :]
    inside = (y < height) & (x < width)
    own = labels + frame * label_frame_stride + y * label_row_stride + x * label_col_stride
    label = tl.load(own, inside, 0).to(tl.int64)
    is_region = inside & (label >= 0) & (label < count)
    for channel in tl.static_range(3):
        value = tl.load(values + 3 * (frame * count + label) + channel, is_region, 0.0)
        tl.store(out + ((3 * frame + channel) * height + y) * width + x, value, inside)


def sums(frames: Tensor, labels: Tensor, count: int, luv: bool) -> Tensor:
    """Sum `(N, 3, H, W)` frames by `(N, H, W)` labels, into `(N, count, 4)`."""
    height, width = frames.shape[-2:]
    strips = min(
        triton.cdiv(height, TILE["TILE_H"]), triton.cdiv(height * width, PIXELS_A_SUM * count)
    )
    out = frames.new_zeros(len(frames), strips, count, 4, dtype=torch.float32)
    sizes = (*frames.stride(), *labels.stride(), height, width, count, strips)
    with torch.cuda.device_of(frames):
        launch = label_sums_kernel[(len(frames) * strips,)]
        launch(frames, labels, out, *sizes, peak_of(frames), luv, **TILE)
    return out.sum(1)


def spread(values: Tensor, labels: Tensor, size: tuple[int, int]) -> Tensor:
    """Give each pixel its label's `(N, count, 3)` values, as `(N, 3, H, W)`."""
    out = values.new_empty(len(values), 3, *size)
    tiles = triton.cdiv(size[0], TILE["TILE_H"]) * triton.cdiv(size[1], TILE["TILE_W"])
    with torch.cuda.device_of(values):
        launch = label_spread_kernel[(len(values) * tiles,)]
        launch(values.contiguous(), labels, out, *labels.stride(), *size, values.shape[1], **TILE)
    return out
