"""The sums from which a box's shift between two thumbnails is solved."""

import math

import numpy as np

from rppg_torch._kernels._jit import kernel


@kernel
def shift_moments(
    before: np.ndarray, after: np.ndarray, boxes: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out`, `(N, 9)`, with each box's mean products of the slopes, level and change."""
    rows, cols = before.shape
    level, change = np.float32(0.5) * (before + after), after - before
    for k in range(len(boxes)):
        left, top = math.floor(boxes[k, 0] + 0.5), math.floor(boxes[k, 1] + 0.5)
        right, bottom = math.floor(boxes[k, 2] + 0.5), math.floor(boxes[k, 3] + 0.5)
        first = max(left, 1)
        count = max(min(right, cols - 1) - first, 0)
        xx = xy = yy = xl = yl = ll = xc = yc = lc = np.float32(0)
        for row in range(max(top, 1), min(bottom, rows - 1) if count else 0):
            above, below = level[row - 1, first:], level[row + 1, first:]
            west, here, east = level[row, first - 1 :], level[row, first:], level[row, first + 1 :]
            changes = change[row, first:]
            for col in range(np.uint64(count)):
                x = np.float32(0.5) * (east[col] - west[col])
                y = np.float32(0.5) * (below[col] - above[col])
                value, step = here[col], changes[col]
                xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
                xl, yl, ll = xl + x * value, yl + y * value, ll + value * value
                xc, yc, lc = xc + x * step, yc + y * step, lc + value * step
        area = max((right - left) * (bottom - top), 1)
        for index, total in enumerate((xx, xy, yy, xl, yl, ll, xc, yc, lc)):
            out[k, index] = total / area
