"""Small grey copies of frames, and the sums from which a box's shift between two is solved."""

import math

import numpy as np

from rppg_torch._kernels.cpu.jit import inline, kernel
from rppg_torch._kernels.cpu.lanes import WIDTH, sum_run

HALF, QUARTER = np.float32(0.5), np.float32(0.25)
BLOCK_ROWS = 4  # of a block are read, or a few more: fetching rows is most of the cost
# Pairs of the slope across, the slope down, the level and the change.
PRODUCTS = ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2), (0, 3), (1, 3), (2, 3))


@inline
def _block_sums(plane: np.ndarray, side: int, row_step: int, out: np.ndarray) -> None:
    rows, cols = out.shape
    columns, step = np.empty(cols * side + WIDTH, np.float32), np.uint64(side)
    for row in range(rows):
        columns[:] = 0
        for y in range(row * side + row_step // 2, (row + 1) * side, row_step):
            for x in range(np.uint64(cols * side)):
                columns[x] += np.float32(plane[np.uint64(y), x])
        for col in range(np.uint64(cols)):
            out[row, col] = sum_run(columns, col * step, step)


@kernel
def thumbnail(plane: np.ndarray, side: int, dark: float, out: np.ndarray) -> None:
    """Fill `out` with the blurred means of square blocks, over their own mean plus `dark`."""
    rows, cols = out.shape
    blocks, line = np.empty_like(out), np.empty(cols + 2, np.float32)
    row_step = max(side // BLOCK_ROWS, 1)
    _block_sums(plane, side, row_step, blocks)
    count = side * len(range(row_step // 2, side, row_step))
    scale = np.float32(1 / (blocks.sum() / blocks.size + dark * count))
    inner, east = line[1:], line[2:]
    for row in range(rows):
        above, here, below = blocks[max(row - 1, 0)], blocks[row], blocks[min(row + 1, rows - 1)]
        for col in range(np.uint64(cols)):
            inner[col] = scale * (HALF * here[col] + QUARTER * (above[col] + below[col]))
        line[0], line[-1] = line[1], line[-2]
        target = out[row]
        for col in range(np.uint64(cols)):
            target[col] = HALF * inner[col] + QUARTER * (line[col] + east[col])


@kernel
def differences(before: np.ndarray, after: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, `(4, rows, cols)`, with the slopes, level and change, but for its edges."""
    cols, old, new = before.shape[1], before.reshape(-1), after.reshape(-1)
    x, y, level, change = out.reshape(4, -1)
    for k in range(np.uint64(len(old))):
        level[k], change[k] = HALF * (old[k] + new[k]), new[k] - old[k]
    across, east, down, below = x[1:], level[2:], y[cols:], level[2 * cols :]
    for k in range(np.uint64(len(east))):
        across[k] = HALF * (east[k] - level[k])
    for k in range(np.uint64(len(below))):
        down[k] = HALF * (below[k] - level[k])


@kernel
def shift_moments(fields: np.ndarray, boxes: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, `(N, 9)`, with each box's mean products of the `differences`."""
    _, rows, cols = fields.shape
    columns, summed = np.empty((9, cols), np.float32), (0, -1)
    for k in range(len(boxes)):
        left, top = math.floor(boxes[k, 0] + 0.5), math.floor(boxes[k, 1] + 0.5)
        right, bottom = math.floor(boxes[k, 2] + 0.5), math.floor(boxes[k, 3] + 0.5)
        if (top, bottom) != summed:  # the cells of one row share their columns' sums
            summed, columns[:] = (top, bottom), 0
            for index, (first, second) in enumerate(PRODUCTS):
                for row in range(max(top, 1), min(bottom, rows - 1)):
                    for col in range(np.uint64(cols)):
                        columns[index, col] += fields[first, row, col] * fields[second, row, col]
        area = max((right - left) * (bottom - top), 1)
        for index in range(len(PRODUCTS)):
            total = np.float32(0)
            for col in range(max(left, 1), min(right, cols - 1)):
                total += columns[index, np.uint64(col)]
            out[k, index] = total / area
