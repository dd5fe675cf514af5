"""The sums from which a box's shift between two thumbnails is solved."""

import math

import numpy as np

from rppg_torch._kernels.cpu.jit import inline, kernel

HALF, QUARTER = np.float32(0.5), np.float32(0.25)
# Pairs of the slope across, the slope down, the level and the change.
PRODUCTS = ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2), (0, 3), (1, 3), (2, 3))


@inline
def _smooth(picture: np.ndarray, floor: float, out: np.ndarray) -> None:
    rows, cols = picture.shape
    scale, line = np.float32(1 / (picture.mean() + floor)), np.empty(cols + 2, np.float32)
    inner, east = line[1:], line[2:]
    for row in range(rows):
        above, here, below = picture[max(row - 1, 0)], picture[row], picture[min(row + 1, rows - 1)]
        for col in range(np.uint64(cols)):
            inner[col] = scale * (HALF * here[col] + QUARTER * (above[col] + below[col]))
        line[0], line[-1], target = line[1], line[-2], out[row * cols :]
        for col in range(np.uint64(cols)):
            target[col] = HALF * inner[col] + QUARTER * (line[col] + east[col])


@inline
def _differences(old: np.ndarray, new: np.ndarray, cols: int, out: np.ndarray) -> None:
    """Fill `out`, `(4, rows * cols)`, with the slopes, level and change, but for its edges."""
    across, down, level, change = out[0, 1:], out[1, cols:], out[2], out[3]
    for k in range(np.uint64(len(old))):
        level[k], change[k] = HALF * (old[k] + new[k]), new[k] - old[k]
    east, below = level[2:], level[2 * cols :]
    for k in range(np.uint64(len(east))):
        across[k] = HALF * (east[k] - level[k])
    for k in range(np.uint64(len(below))):
        down[k] = HALF * (below[k] - level[k])


@inline
def _box_means(fields: np.ndarray, boxes: np.ndarray, out: np.ndarray) -> None:
    _, rows, cols = fields.shape
    columns, summed = np.empty((len(PRODUCTS), cols), np.float32), (0, -1)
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


@kernel
def shift_moments(thumbnails: np.ndarray, boxes: np.ndarray, out: np.ndarray, floor: float) -> None:
    """Fill `out`, `(B, S, N, 9)`, with the `shift_moments` of a flat batch."""
    items, count, rows, cols = thumbnails.shape
    pair, fields = np.empty((2, rows * cols), np.float32), np.zeros((4, rows * cols), np.float32)
    for item, step in np.ndindex(items, count):
        _smooth(thumbnails[item, step], floor, pair[step % 2])
        if step:
            _differences(pair[1 - step % 2], pair[step % 2], cols, fields)
            _box_means(fields.reshape(4, rows, cols), boxes[item, step - 1], out[item, step - 1])
