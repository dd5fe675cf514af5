"""`locate` on the CPU. Each frame starts from the one before, which costs less than a search."""

import math

import numpy as np

from rppg_torch._kernels.cpu.jit import inline, kernel
from rppg_torch._kernels.cpu.planes import Table, box_means, scratch_for

MOST_STEPS = 16
SETTLED = 0.005  # cells; after a smaller step, the others would change nothing
MOMENTUM = 0.5  # the share of its last move that a region is expected to repeat


@inline
def _blur(window: np.ndarray, line: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the means of 3 by 3 samples."""
    inner, east = line[1:], line[2:]
    for row in range(len(out)):
        for col in range(np.uint64(len(line))):
            line[col] = window[row, col] + window[row + 1, col] + window[row + 2, col]
        for col in range(np.uint64(len(out))):
            out[row, col] = (line[col] + inner[col] + east[col]) * np.float32(1 / 9)


@inline
def _sample(picture: np.ndarray, basis: np.ndarray, pose: np.ndarray, out: np.ndarray) -> None:
    middle, edge = np.float32((len(picture) - 1) / 2), np.float32(len(picture) - 1.001)
    places, (x, y, a, b), one = np.empty(2 * len(out), np.float32), pose, np.uint64(1)
    for k in range(len(places)):
        place = middle + x * basis[0, k] + y * basis[1, k] + a * basis[2, k] + b * basis[3, k]
        places[k] = min(place, edge) if place > 0 else np.float32(0)  # NaN too
    for k in range(len(out)):
        x, y = places[k], places[k + len(out)]
        col, row, across = np.uint64(np.int32(x)), np.uint64(np.int32(y)), x - np.floor(x)
        upper, lower = picture[row, col], picture[row + one, col]
        upper += across * (picture[row, col + one] - upper)
        lower += across * (picture[row + one, col + one] - lower)
        out[k] = upper + (y - np.floor(y)) * (lower - upper)


@inline
def _dot(first: np.ndarray, second: np.ndarray) -> np.float32:
    total = np.float32(0)
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@kernel
def _align(
    picture: np.ndarray, basis: np.ndarray, solver: np.ndarray, limits: tuple, pose: np.ndarray
) -> np.ndarray:
    """Step `pose` onto the template, and return its patch."""
    patch, step = np.empty(solver.shape[1], np.float32), np.empty(4)
    for _ in range(MOST_STEPS):
        _sample(picture, basis, pose, patch)
        gain, a, b, size = max(_dot(solver[4], patch), limits[4]), pose[2], pose[3], 0.0
        for k in range(4):
            step[k] = min(max(_dot(solver[k], patch) / gain, -limits[k]), limits[k])
            size = max(size, abs(step[k]) * limits[0] / limits[k])
        for k in (0, 2):
            pose[k] -= a * step[k] - b * step[k + 1]
            pose[k + 1] -= b * step[k] + a * step[k + 1]
        if size < SETTLED:
            break
    return patch


@kernel
def follow(
    table: Table, anchor: tuple, weights: np.ndarray, sizes: tuple, limits: tuple, out: np.ndarray
) -> None:
    """Fill `out`, `(B, T, R, 11)`, with the fields of a `Located`, for a flat batch of anchors."""
    (boxes, basis, solver, last), (side, cells) = anchor, sizes
    flat, lost_below, margin = limits[5], limits[6], (cells - 2 * side) / 4
    window = np.empty((cells, cells), np.float32)
    picture = np.empty((cells - 2, cells - 2), np.float32)
    scratch, line = scratch_for(table, cells), np.empty(cells, np.float32)
    # Loops, since Numba takes seconds to compile the same as expressions of arrays.
    seen, move, pose = np.empty(4, np.float32), np.empty(4, np.float32), np.empty(4, np.float32)
    for item, region in np.ndindex(boxes.shape[:2]):
        own = boxes[item, region]
        x1, y1, x2, y2 = (
            np.float64(own[0]),
            np.float64(own[1]),
            np.float64(own[2]),
            np.float64(own[3]),
        )
        size, shape = complex(x2 - x1, y2 - y1), math.sqrt((x2 - x1) / (y2 - y1))
        for k in range(4):
            seen[k], move[k] = last[item, region, k], 0
        for frame in range(out.shape[1]):
            for k in range(4):
                pose[k] = seen[k] + move[k]
            across, down = 2 * np.rint(pose[0] / shape / 2), 2 * np.rint(pose[1] * shape / 2)
            x, y = x1 + size.real * (0.5 + across / side), y1 + size.imag * (0.5 + down / side)
            reach = size * cells / (4 * side)
            box = (x - reach.real, y - reach.imag, x + reach.real, y + reach.imag)
            box_means(table, item * out.shape[1] + frame, box, scratch, window)
            _blur(window, line, picture)
            pose[0], pose[1] = pose[0] - across * shape, pose[1] - down / shape
            patch = _align(picture, basis[item, region], solver[item, region], limits, pose)
            mean = _dot(weights, patch)
            variance = np.float32(flat * mean * mean + flat * math.sqrt(flat))
            for k in range(len(patch)):
                patch[k] -= mean
                variance += weights[k] * patch[k] * patch[k]
            score = _dot(solver[item, region, 5], patch) / math.sqrt(variance)
            score *= max(abs(pose[0] / shape), abs(pose[1] * shape)) <= margin

            x, y = x + size.real * pose[0] / shape / side, y + size.imag * pose[1] * shape / side
            pose[0], pose[1] = pose[0] + across * shape, pose[1] + down / shape
            a, b, found = pose[2], pose[3], out[item, frame, region]
            reach = size * math.hypot(a, b) / 2
            found[4], found[5] = x - reach.real, y - reach.imag
            found[6], found[7] = x + reach.real, y + reach.imag
            found[8] = own[4] - math.degrees(math.atan2(b, a))
            found[9], found[10], is_held = score, math.hypot(a - 1, b), score >= lost_below
            for k in range(4):
                found[k], move[k] = pose[k], MOMENTUM * (pose[k] - seen[k]) * (is_held and k < 2)
                seen[k] = pose[k] if is_held else seen[k]
