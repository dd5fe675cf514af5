"""Tensors as the kernels read them: flat samples, in blocks of `WIDTH` pixels of a row.

The last block ends where the row does, so it may overlap the one before, to which the shared pixels
then belong.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rppg_torch._kernels.cpu.jit import inline
from rppg_torch._kernels.cpu.lanes import WIDTH

SAMPLE_TYPES = (torch.uint8, torch.uint16, torch.float32)
FLOAT_BLOCKS = 128  # So many blocks are summed in float32 before they move to float64.


class Layout(NamedTuple):
    """The samples from each frame, row and pixel to the next, and the frames' size."""

    frame_step: int
    pitch: int
    step: int
    height: int
    width: int


def _flat(values: Tensor) -> np.ndarray:
    span = 1 + sum((size - 1) * gap for size, gap in zip(values.shape, values.stride()))
    return values.detach().as_strided((span,), (1,)).numpy()


def _wide_enough(values: Tensor) -> Tensor:
    if (width := values.shape[-1]) >= WIDTH:
        return values
    wide = values.new_zeros(*values.shape[:-1], WIDTH)
    wide[..., :width] = values.detach()
    return wide


def is_readable(frames: Tensor) -> bool:
    """Say whether `(N, 3, H, W)` frames are planar or packed, and of a type that is read."""
    is_packed = (frames.stride(1), frames.stride(3)) == (1, 3)
    return frames.dtype in SAMPLE_TYPES and (is_packed or frames.stride(3) == 1)


def frame_samples(frames: Tensor) -> tuple[np.ndarray, Layout, int | None]:
    """Return those of readable frames, with the step between planes, or None if they are packed."""
    wide = _wide_enough(frames)
    frame_step, apart, pitch, step = wide.stride()
    return (
        _flat(wide),
        Layout(frame_step, pitch, step, *frames.shape[2:]),
        None if step > 1 else apart,
    )


def plane_samples(planes: Tensor) -> tuple[np.ndarray, Layout]:
    """Return those of `(N, H, W)` masks or labels. One plane that serves all frames stays one."""
    own = planes if planes.stride(0) else planes[:1]
    own = _wide_enough(own.view(torch.uint8) if own.dtype == torch.bool else own)
    own = own if own.stride(-1) == 1 else own.contiguous()
    frame_step = own.stride(0) if planes.stride(0) else 0
    return _flat(own), Layout(frame_step, own.stride(1), 1, *planes.shape[1:])


@inline
def index_of(layout: Layout, frame: int, y: int, x: int) -> int:
    return frame * layout.frame_step + y * layout.pitch + x * layout.step


@inline
def block_start(x: int, width: int) -> int:
    """Return where the block starts that holds the pixels from `x` on."""
    return max(min(x, width - WIDTH), 0)


@inline
def move_totals(totals: np.ndarray, block: int, sums: np.ndarray, region: int) -> None:
    """Empty a block of `(blocks, 4, WIDTH)` totals into a row of `(regions, 4)` float64 sums."""
    for channel in range(4):
        total = np.float32(0)
        for lane in range(WIDTH):
            total += totals[np.uint64(block), channel, lane]
            totals[np.uint64(block), channel, lane] = 0
        sums[np.uint64(region), channel] += total


def in_unit(sums: np.ndarray, frames: Tensor, luv: bool) -> Tensor:
    """Return `(..., 4)` sums of a `Block`'s colour and area, with RGB in 0-1."""
    if not (luv or frames.is_floating_point()):
        sums[..., :3] /= torch.iinfo(frames.dtype).max
    return torch.from_numpy(sums.astype(np.float32))
