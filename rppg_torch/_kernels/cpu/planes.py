"""The means of cells, and RGB, straight from a decoder's planes."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rppg_torch._kernels.buffers import Buffers
from rppg_torch._kernels.cpu.jit import inline, kernel
from rppg_torch._kernels.cpu.lanes import FLOATS, WIDTH, Lanes, prefetch, sum_run

ROWS_AHEAD = 4  # beyond a row of cells are asked for: a processor does not foresee the jump
# Each frame's address; the height and width; the bytes to the next row; the samples to the next
# column; an empty array of the samples' type; and how a box is put on all that: the rows that are
# read, and whether it is transposed, then mirrored.
Table = tuple[np.ndarray, int, int, int, int, np.ndarray, tuple[int, bool, bool]]


def table_of(planes: Buffers, row_step: int = 1, *, as_they_lie: bool = True) -> Table:
    """Describe planes to a kernel. Turned or mirrored ones are quickest read `as_they_lie`."""
    first = planes.first[row_step // 2 :: row_step]
    is_transposed = as_they_lie and abs(first.strides[1]) > abs(first.strides[0])
    first = first.T if is_transposed else first
    is_mirrored = as_they_lie and first.strides[1] < 0
    first = first[:, ::-1] if is_mirrored else first
    addresses = (planes.offsets + first.ctypes.data).astype(np.int64).ravel()
    steps = first.strides[0], first.strides[1] // first.itemsize
    placing = row_step, is_transposed, is_mirrored
    return addresses, *first.shape, *steps, np.empty(0, first.dtype), placing  # type: ignore[return-value]


@intrinsic
def _samples_at(_: Any, address: Any, kind: Any) -> Any:
    pointer = types.CPointer(kind.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(types.int64, kind), generate


@intrinsic
def _sum_down(
    _: Any, samples: Any, row_bytes: Any, last: Any, weights: Any, out: Any, at: Any
) -> Any:
    """Sum `WIDTH` columns from `at` on, to row `last`. The first and last row have `weights`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start, pitch, last, weights, out, at = arguments
        first, kind = builder.gep(start, [at]), context.get_data_type(samples.dtype)
        ahead = builder.mul(builder.add(last, last.type(ROWS_AHEAD)), pitch)

        def row(index: Any) -> Lanes:
            pointer = cgutils.pointer_add(builder, first, builder.mul(index, pitch))
            prefetch(builder, cgutils.pointer_add(builder, pointer, ahead), 0)
            return Lanes.load(builder, pointer, kind)[0]

        top, bottom = (Lanes.spread(builder, x) for x in cgutils.unpack_tuple(builder, weights))
        total = cgutils.alloca_once(builder, FLOATS)
        (row(last.type(0)) * top + row(last) * bottom).store(total)
        with cgutils.for_range(builder, last, start=last.type(1)) as loop:
            row(loop.index).add_to(total)
        target = context.make_array(signature.args[4])(context, builder, out).data
        Lanes.load(builder, total, FLOATS.element)[0].store(builder.gep(target, [at]))

    pair = types.UniTuple(types.float32, 2)
    return types.void(samples, types.int64, types.int64, pair, out, types.int64), generate


@inline
def _cover(low: float, size: float, limit: int) -> tuple[int, int, float, float, float]:
    """Return a cell's first and last pixel, the shares of those two outside it, and 1 / size."""
    first = int(min(max(low, 0.0), limit - 1.0))
    last = int(min(max(np.ceil(low + size) - 1, float(first)), limit - 1.0))
    if first == last:
        return first, last, 0.0, 0.0, 1.0
    return first, last, low - first, last + 1 - (low + size), 1 / size


@inline
def scratch_for(table: Table, cells: int) -> tuple[np.ndarray, ...]:
    """Return room for the sums of a row's columns, and for each of its cells' runs and shares."""
    sums = np.zeros(table[2] * table[4] + WIDTH, np.float32)
    return sums, np.empty((cells, 2), np.uint64), np.empty((cells, 3), np.float32)


@kernel
def box_means(table: Table, frame: int, box: Any, scratch: Any, out: np.ndarray) -> None:
    """Fill `out`, `(rows, cols)`, with the means of a box's cells; NaN if it has no area."""
    addresses, height, width, row_bytes, step, kind, (row_step, is_transposed, is_mirrored) = table
    sums, runs, shares = scratch
    x, wide = np.float64(box[0]), (np.float64(box[2]) - box[0]) / out.shape[1]
    y, high = box[1] / row_step, (np.float64(box[3]) - box[1]) / (row_step * out.shape[0])
    rows, cols = out.shape
    if is_transposed:
        x, y, wide, high, rows, cols = y, x, high, wide, cols, rows
    x = width - x - cols * wide if is_mirrored else x
    if not (0 < wide < math.inf and 0 < high < math.inf):
        out[:], rows, cols = math.nan, 0, 0
    for col in range(cols):
        runs[col, 0], runs[col, 1], before, after, scale = _cover(x + col * wide, wide, width)
        shares[col, 0], shares[col, 1], shares[col, 2] = before, after, scale
    left, right, room = np.int64(runs[0, 0]), np.int64(runs[cols - 1, 1]), (width - 1) * step + 1
    for row in range(rows):
        top, bottom, above, below, scale = _cover(y + row * high, high, height)
        line = _samples_at(addresses[frame] + top * row_bytes, kind)
        ends = np.float32(1 - above), np.float32((1 - below) * (bottom > top))
        if room >= WIDTH:
            for at in range(left * step, right * step + 1, WIDTH):
                _sum_down(line, row_bytes, bottom - top, ends, sums, min(at, room - WIDTH))
        else:  # a picture too narrow for a vector
            sums[:room] = 0
            for index, at in np.ndindex(bottom - top + 1, room):
                weight = 1 if 0 < index < bottom - top else ends[min(index, 1)]
                sums[at] += weight * line[at + index * row_bytes // kind.itemsize]
        for k in range(left, (right + 1) * (step > 1)):  # drop the other channels
            sums[np.uint64(k)] = sums[np.uint64(k * step)]
        for col in range(cols):
            a, b = runs[col, 0], runs[col, 1]
            total = sum_run(sums, a, b - a + np.uint64(1))
            total -= shares[col, 0] * sums[a] + shares[col, 1] * sums[b]
            total *= shares[col, 2] * np.float32(scale)
            place = np.uint64(cols - 1 - col if is_mirrored else col)
            if is_transposed:
                out[place, np.uint64(row)] = total
            else:
                out[np.uint64(row), place] = total


@kernel
def _means(table: Table, boxes: np.ndarray, out: np.ndarray) -> None:
    scratch = scratch_for(table, max(out.shape[2:]))
    for frame, region in np.ndindex(out.shape[:2]):
        box_means(table, frame, boxes[frame, region], scratch, out[frame, region])


def means(planes: Buffers, boxes: np.ndarray, grid: tuple[int, int], row_step: int) -> np.ndarray:
    """Return `plane_means`."""
    flat = np.empty((*planes.offsets.shape, *boxes.shape[-2:]), np.float32)
    flat[:], out = boxes, np.empty((*flat.shape[:-1], *grid), np.float32)
    table = table_of(planes, row_step)
    _means(table, flat.reshape(-1, *flat.shape[-2:]), out.reshape(-1, *out.shape[-3:]))
    return out


@inline
def _read_line(table: Table, frame: int, y: int, out: np.ndarray) -> None:
    """Fill `out` with the sample under each pixel of a row. Chroma's may serve two."""
    addresses, _, width, row_bytes, step, kind, _ = table
    line = _samples_at(addresses[frame] + y * row_bytes, kind)
    if step == 1 and width == len(out):  # the usual cases, which are vectorised
        for k in range(width):
            out[np.uint64(k)] = line[k]
    elif step == 1 and 2 * width == len(out):
        for k in range(width):
            out[np.uint64(2 * k)] = out[np.uint64(2 * k + 1)] = line[k]
    else:
        for k in range(len(out)):
            out[np.uint64(k)] = line[(k >> (width < len(out))) * step]


@kernel
def _rgb(luma: Table, blue: Table, red: Table, matrix: np.ndarray, out: np.ndarray) -> None:
    frames, _, height, width = out.shape
    halved, peak = blue[1] < height, np.float32(np.iinfo(out.dtype).max)
    lines = np.empty((3, width), np.float32)
    first, second, third = lines[0], lines[1], lines[2]
    for frame, y in np.ndindex(frames, height):
        _read_line(luma, frame, y, first)
        if not (halved and y % 2):
            _read_line(blue, frame, y >> halved, second)
            _read_line(red, frame, y >> halved, third)
        for k in range(3):
            a, b, c, d = matrix[k, 0], matrix[k, 1], matrix[k, 2], matrix[k, 3]
            target = out[frame, k, y]
            for x in range(np.uint64(width)):
                value = a * first[x] + b * second[x] + c * third[x] + d
                target[x] = np.int32(min(max(value, np.float32(0)), peak))


def rgb(planes: list[Buffers], matrix: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` as `fill_rgb` does, with a `matrix` to its levels."""
    _rgb(*(table_of(plane, as_they_lie=False) for plane in planes), matrix.astype(np.float32), out)
