"""The sums of a label map's regions, and their gradient, each in one threaded pass.

A row is taken as runs of one label, so the cost grows with the borders and not with the labels.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from rppg_torch._kernels.cpu.jit import kernel
from rppg_torch._kernels.cpu.lanes import FLOATS, WIDTH, Lanes, equal_marks, first_mark
from rppg_torch._kernels.cpu.pool.samples import (
    FLOAT_BLOCKS,
    Layout,
    block_start,
    frame_samples,
    in_unit,
    index_of,
    move_totals,
    plane_samples,
)
from rppg_torch._kernels.cpu.pool.soft_skin import Block
from rppg_torch._kernels.cpu.threads import in_threads

ALL_LANES = 2**WIDTH - 1


@intrinsic
def _add_marked(
    _: Any, data: Any, at: Any, apart: Any, luv: Any, marks: Any, totals: Any, label: Any
) -> Any:
    """Add the colour and the number of a `Block`'s marked pixels to a label's totals."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        pixels = Block(context, builder, signature.args, values)
        is_marked = Lanes.from_marks(builder, values[4])
        added: list[Lanes | float] = [*pixels.color, 1]
        for pointer, value in zip(pixels.lanes(5, values[6]), added):
            is_marked.choose(value, 0).add_to(pointer)

    return types.void(data, types.intp, apart, luv, types.int64, totals, types.intp), generate


@intrinsic
def _add_whole(
    _: Any, data: Any, at: Any, apart: Any, luv: Any, blocks: Any, totals: Any, label: Any
) -> Any:
    """The same for all pixels of so many `blocks` in a row, whose sums stay in registers."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        sums = [cgutils.alloca_once_value(builder, ir.Constant(FLOATS, None)) for _ in range(4)]
        stride = values[1].type(WIDTH * (3 if apart == types.none else 1))
        with cgutils.for_range(builder, values[4]) as loop:
            own_at = builder.add(values[1], builder.mul(loop.index, stride))
            pixels = Block(context, builder, signature.args, [values[0], own_at, *values[2:]])
            for pointer, value in zip(
                sums, (*pixels.color, Lanes.spread(builder, FLOATS.element(1)))
            ):
                value.add_to(pointer)
        for pointer, total in zip(pixels.lanes(5, values[6]), sums):
            pixels.load(total).add_to(pointer)

    return types.void(data, types.intp, apart, luv, types.intp, totals, types.intp), generate


@kernel
def _sums(
    data: np.ndarray,
    layout: Layout,
    apart: int | None,
    luv: bool | None,
    labels: np.ndarray,
    label_layout: Layout,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Take each run of a label as whole blocks, and then the rest of it as a part of one."""
    count, width = out.shape[1], layout.width
    totals, added = np.zeros((count, 4, WIDTH), np.float32), np.zeros(count, np.int64)
    for frame in range(start, stop):
        sums = out[frame]
        for y in range(layout.height):
            x, label_at = 0, index_of(label_layout, frame, y, 0)
            while x < width:
                label, end = labels[np.uint64(label_at + x)], x
                last = min(width - WIDTH, x + WIDTH * (FLOAT_BLOCKS - 1))
                while end <= last and equal_marks(labels, label_at + end, label) == ALL_LANES:
                    end += WIDTH
                rest = block_start(end, width)
                following = equal_marks(labels, label_at + rest, label) >> (end - rest)
                more = min(first_mark(~following), width - end)
                if 0 <= label < count:
                    blocks, marks = (end - x) // WIDTH, ((1 << more) - 1) << (end - rest)
                    _add_whole(
                        data, index_of(layout, frame, y, x), apart, luv, blocks, totals, label
                    )
                    _add_marked(
                        data, index_of(layout, frame, y, rest), apart, luv, marks, totals, label
                    )
                    added[np.uint64(label)] += 1
                    if added[np.uint64(label)] == FLOAT_BLOCKS:
                        move_totals(totals, label, sums, label)
                        added[np.uint64(label)] = 0
                x = end + more
        for region in range(count):
            move_totals(totals, region, sums, region)
        added[:] = 0


@intrinsic
def _fill_block(_: Any, out: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        first = context.make_array(out)(context, builder, values[0]).data
        Lanes.spread(builder, values[2]).store(builder.gep(first, [values[1]]))

    return types.void(out, types.intp, types.float32), generate


@kernel
def _spread(
    values: np.ndarray, labels: np.ndarray, layout: Layout, out: np.ndarray, start: int, stop: int
) -> None:
    """Each run of a label fills a whole block, of which the next run overwrites the rest."""
    count, width, plane = values.shape[1] - 1, layout.width, layout.height * layout.width
    for frame in range(start, stop):
        for y in range(layout.height):
            x, at, label_at = 0, 3 * frame * plane + y * width, index_of(layout, frame, y, 0)
            while x < width:
                label = labels[np.uint64(label_at + x)]
                row = np.uint64(label if 0 <= label < count else count)
                if x + WIDTH > width:
                    for k in range(3):
                        out[np.uint64(at + k * plane + x)] = values[np.uint64(frame), row, k]
                    x += 1
                    continue
                for k in range(3):
                    _fill_block(out, at + k * plane + x, values[np.uint64(frame), row, k])
                marks = equal_marks(labels, label_at + x, label)
                if marks == ALL_LANES:
                    x += WIDTH
                    continue
                x += first_mark(~marks)


def _in_one_row(*layouts: Layout) -> list[Layout]:
    """Join the rows, if each begins where the last one ends."""
    if any(each.pitch != each.step * each.width for each in layouts):
        return [*layouts]
    return [each._replace(height=1, width=each.height * each.width) for each in layouts]


def sums(frames: Tensor, labels: Tensor, count: int, luv: bool) -> Tensor:
    """Sum readable `(N, 3, H, W)` frames by `(N, H, W)` labels, into `(N, count, 4)`."""
    (data, layout, apart), (numbers, label_layout) = frame_samples(frames), plane_samples(labels)
    layout, label_layout = _in_one_row(layout, label_layout)
    out = np.zeros((len(frames), count, 4))
    work = partial(_sums, data, layout, apart, luv or None, numbers, label_layout, out)
    in_threads(work, len(frames), frames.numel())
    return in_unit(out, frames, luv)


def spread(values: Tensor, labels: Tensor, size: tuple[int, int]) -> Tensor:
    """Give each pixel its label's `(N, count, 3)` values, as `(N, 3, H, W)`."""
    table = np.zeros((len(values), values.shape[1] + 1, 3), np.float32)  # The last is no region's.
    table[:, :-1], out = values.detach().numpy(), np.empty((len(values), 3, *size), np.float32)
    numbers, layout = plane_samples(labels)
    in_threads(
        partial(_spread, table, numbers, *_in_one_row(layout), out.ravel()), len(out), out.size
    )
    return torch.from_numpy(out)
