"""Kernels that read a box straight from a decoder's planes, with no whole-frame conversion.

A plane is a `(height, stride)` array of which `width` columns are picture; those of NV12's
chroma are strided views. Where a box leaves the picture, the edge pixels continue.
"""

import math

import numpy as np

from rppg_torch._kernels.cpu.jit import inline, kernel

VECTOR = 32
ALIGN_STEPS = 8
ALIGNED_CELLS = 0.02  # a step smaller than this share of a template cell ends the search


@inline
def _span(start: float, step: float, index: int, limit: int) -> tuple[float, float]:
    low = min(max(start + index * step, 0.0), limit - 0.5)
    return low, max(min(start + (index + 1) * step, float(limit)), low + 1e-3)


@kernel
def plane_means(
    plane: np.ndarray, width: int, box: np.ndarray, row_step: int, out: np.ndarray
) -> None:
    """Fill `out`, `(rows, cols)`, with area-weighted means, from every `row_step`-th row."""
    rows, cols = out.shape
    cell_w, cell_h = (box[2] - box[0]) / cols, (box[3] - box[1]) / rows
    left = int(_span(box[0], cell_w, 0, width)[0])
    count = min(math.ceil(_span(box[0], cell_w, cols - 1, width)[1]), width) - left
    # Whole vectors where the plane has room, since a loop's scalar remainder costs more.
    count = min(-(-count // VECTOR) * VECTOR, plane.shape[1] - left)
    sums, start = np.empty(count, np.float32), np.uint64(left)
    # For each cell: its first and last column, and the shares of those two that lie outside it.
    ends, outside = np.empty((cols, 2), np.uint64), np.empty((cols, 3), np.float32)
    for col in range(cols):
        low, high = _span(box[0], cell_w, col, width)
        first, last = int(low), min(math.ceil(high), width) - 1
        ends[col, 0], ends[col, 1] = first - left, last - left
        if first == last:
            low, high = float(first), first + 1.0
        outside[col, 0], outside[col, 1], outside[col, 2] = (
            low - first,
            last + 1 - high,
            1 / (high - low),
        )
    for row in range(rows):
        top, bottom = _span(box[1], cell_h, row, plane.shape[0])
        sums[:] = 0
        height = 0.0
        for y in range(int(top), min(math.ceil(bottom), plane.shape[0]), row_step):
            weight = np.float32(min(y + 1.0, bottom) - max(float(y), top))
            height += float(weight)
            for x in range(np.uint64(count)):
                sums[x] += weight * np.float32(plane[np.uint64(y), start + x])
        scale = np.float32(1 / height)
        for col in range(cols):
            a, b = ends[col, 0], ends[col, 1]
            total = sums[b] - outside[col, 0] * sums[a] - outside[col, 1] * sums[b]
            for x in range(a, b):
                total += sums[x]
            out[row, col] = total * outside[col, 2] * scale


@kernel
def rgb_means(
    first: np.ndarray,
    second: np.ndarray,
    third: np.ndarray,
    width: int,
    small_width: int,
    matrix: np.ndarray,
    box: np.ndarray,
    row_step: int,
    out: np.ndarray,
) -> None:
    """Fill `out`, `(3, rows, cols)`. RGB is linear in the planes, so the means are converted."""
    across, down = small_width / width, second.shape[0] / first.shape[0]
    small = np.array([box[0] * across, box[1] * down, box[2] * across, box[3] * down])
    plane_means(first, width, box, row_step, out[0])
    plane_means(second, small_width, small, row_step, out[1])
    plane_means(third, small_width, small, row_step, out[2])
    for row in range(out.shape[1]):
        for col in range(out.shape[2]):
            a, b, c = out[0, row, col], out[1, row, col], out[2, row, col]
            for k in range(3):
                out[k, row, col] = (
                    matrix[k, 0] * a + matrix[k, 1] * b + matrix[k, 2] * c + matrix[k, 3]
                )


@inline
def _read_line(row: np.ndarray, left: int, width: int, shift: int, out: np.ndarray) -> None:
    """Fill `out` with the samples under the pixels from `left` on, `2 ** shift` pixels to each."""
    if shift == 0 and 0 <= left <= width - len(out):  # the usual case, which is vectorised
        inside = row[left:]
        for col in range(np.uint64(len(out))):
            out[col] = inside[col]
    else:
        for k in range(len(out)):
            out[np.uint64(k)] = row[np.uint64(min(max(left + k, 0), width - 1) >> shift)]


@kernel
def rgb_crop(
    luma: np.ndarray,
    blue: np.ndarray,
    red: np.ndarray,
    widths: tuple[int, int],
    matrix: np.ndarray,
    left: int,
    top: int,
    peak: int,
    out: np.ndarray,
) -> None:
    """Fill `out`, `(3, h, w)`, with the RGB pixels from `(left, top)` on, scaled to `peak`."""
    height, count = luma.shape[0], out.shape[2]
    across = round(math.log2(widths[0] / widths[1]))
    down = round(math.log2(height / blue.shape[0]))
    lines = np.empty((3, count), np.float32)
    first, second, third = lines[0], lines[1], lines[2]
    for row in range(out.shape[1]):
        y = min(max(top + row, 0), height - 1)
        _read_line(luma[y], left, widths[0], 0, lines[0])
        if row == 0 or y % (1 << down) == 0:  # a row of chroma serves several
            _read_line(blue[y >> down], left, widths[0], across, lines[1])
            _read_line(red[y >> down], left, widths[0], across, lines[2])
        for k in range(3):
            a, b = np.float32(matrix[k, 0] * peak), np.float32(matrix[k, 1] * peak)
            c, d = np.float32(matrix[k, 2] * peak), np.float32(matrix[k, 3] * peak + 0.5)
            target = out[k, row]
            for col in range(np.uint64(count)):
                value = a * first[col] + b * second[col] + c * third[col] + d
                target[col] = np.int32(min(max(value, np.float32(0)), np.float32(peak)))


@kernel
def align(
    plane: np.ndarray,
    width: int,
    box: np.ndarray,
    solver: np.ndarray,
    weights: np.ndarray,
    max_shift: float,
    max_zoom: float,
) -> float:
    """Move and scale `box` in place onto a template, and return their correlation.

    `solver` maps a patch to its shift in x and y and its zoom, each times its gain, then that
    gain, and last its weighted product with the standardised template.
    """
    side = round(math.sqrt(len(weights)))
    patch = np.empty((side, side), np.float32)
    flat, found = patch.reshape(-1), np.zeros(5)
    for _ in range(ALIGN_STEPS):
        plane_means(plane, width, box, 1 + int(box[3] - box[1]) // (8 * side), patch)
        for k in range(5):
            total = 0.0
            for i in range(len(flat)):
                total += solver[k, i] * flat[i]
            found[k] = total
        if not found[3] > 1e-6:
            return 0.0
        dx = min(max(found[0] / found[3], -max_shift), max_shift)
        dy = min(max(found[1] / found[3], -max_shift), max_shift)
        zoom = min(max(found[2] / found[3], -max_zoom), max_zoom) * side / 2
        cell = (box[2] - box[0]) / side
        box[0] -= (dx - zoom) * cell
        box[1] -= (dy - zoom) * cell
        box[2] -= (dx + zoom) * cell
        box[3] -= (dy + zoom) * cell
        if max(abs(dx), abs(dy), abs(zoom)) < ALIGNED_CELLS:
            break
    mean = square = 0.0
    for i in range(len(flat)):
        mean += weights[i] * flat[i]
        square += weights[i] * flat[i] * flat[i]
    return found[4] / math.sqrt(max(square - mean * mean, 1e-6))
