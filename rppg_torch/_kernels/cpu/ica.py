"""ICA on the CPU for large batches that need no gradient.

`functional.jade` and `fastica` are the definitions. Each window stays in the cache from its
covariance to its sources.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from rppg_torch._kernels.cpu.jit import inline, kernel
from rppg_torch._kernels.cpu.threads import in_threads

SETTLED = 1e-5  # radians; the next sweep's turns would be lost in float32
TANH_LIMIT = np.float32(4.97)  # where its continued fraction of seven terms reaches 1


@inline
def _turn(a: float, b: float, cos: float, sin: float) -> tuple[float, float]:
    return cos * a + sin * b, cos * b - sin * a


@kernel
def _diagonalise(matrices: np.ndarray, sweeps: int, settled: float, rows: np.ndarray) -> None:
    count, size = matrices.shape[:2]
    rows[:] = 0
    for i in range(size):
        rows[i, i] = 1
    for _ in range(sweeps):
        largest = 0.0
        for p in range(size):
            for q in range(p + 1, size):
                x = y = 0.0
                for m in range(count):
                    gap, off = matrices[m, p, p] - matrices[m, q, q], 2 * matrices[m, p, q]
                    x += gap * gap - off * off
                    y += 2 * gap * off
                angle = math.atan2(y, x) / 4 if abs(x) + abs(y) > 5e-28 else 0.0
                largest = max(largest, abs(angle))
                cos, sin = math.cos(angle), math.sin(angle)
                for k in range(size):
                    rows[p, k], rows[q, k] = _turn(rows[p, k], rows[q, k], cos, sin)
                for m in range(count):
                    for k in range(size):
                        matrices[m, p, k], matrices[m, q, k] = _turn(
                            matrices[m, p, k], matrices[m, q, k], cos, sin
                        )
                    for k in range(size):
                        matrices[m, k, p], matrices[m, k, q] = _turn(
                            matrices[m, k, p], matrices[m, k, q], cos, sin
                        )
        if largest < settled:
            break


@kernel
def _combine(weights: np.ndarray, signals: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        weight = np.float32(weights[i, 0])
        for t in range(out.shape[1]):
            out[i, t] = weight * signals[0, t]
        for j in range(1, len(signals)):
            weight = np.float32(weights[i, j])
            for t in range(out.shape[1]):
                out[i, t] += weight * signals[j, t]


@kernel
def _cumulants(
    white: np.ndarray,
    real: np.ndarray,
    pairs: tuple[np.ndarray, ...],
    products: np.ndarray,
    out: np.ndarray,
) -> None:
    count, (first, second) = white.shape[1], pairs
    for m in range(len(out)):
        a, b = white[first[m]], white[second[m]]
        for t in range(count):
            products[m, t] = a[t] * b[t]
    for m in range(len(out)):
        for n in range(m, len(out)):
            total = np.float32(0)
            for t in range(count):
                total += products[m, t] * products[n, t]
            i, j, p, q = first[m], second[m], first[n], second[n]
            gaussian = (i == j) * (p == q) * real[i] * real[p] + (i == p) * (j == q) * real[
                i
            ] * real[j] * (1 + (i == j))
            value = total / count - gaussian
            out[m, p, q] = out[m, q, p] = value * math.sqrt(2 - (i == j))
            out[n, i, j] = out[n, j, i] = value * math.sqrt(2 - (p == q))


@inline
def _tanh(x: np.float32) -> np.float32:
    """Within 1e-4, with no call, so that a loop over it is vectorised."""
    x = min(max(x, -TANH_LIMIT), TANH_LIMIT)
    square = x * x
    above = np.float32(135135) + square * (np.float32(17325) + square * (np.float32(378) + square))
    below = np.float32(62370) + square * (np.float32(3150) + square * np.float32(28))
    return x * above / (np.float32(135135) + square * below)


@kernel
def _fixed_point_step(
    white: np.ndarray, rows: np.ndarray, bent: np.ndarray, moved: np.ndarray
) -> None:
    size, count = white.shape
    _combine(rows, white, bent)
    for i in range(size):
        power = np.float32(0)
        for t in range(count):
            bent[i, t] = _tanh(bent[i, t])
            power += bent[i, t] * bent[i, t]
        for k in range(size):
            total = np.float32(0)
            for t in range(count):
                total += bent[i, t] * white[k, t]
            moved[i, k] = total / count - (1 - power / count - 1e-9) * rows[i, k]


@kernel
def _orthogonal(moved: np.ndarray, gram: np.ndarray, axes: np.ndarray, rows: np.ndarray) -> None:
    """Fill `rows` with the orthogonal matrix that is nearest to `moved`: (M M') ** -0.5 M."""
    size = len(moved)
    for i in range(size):
        for k in range(size):
            gram[0, i, k] = 0
            for j in range(size):
                gram[0, i, k] += moved[i, j] * moved[k, j]
    gram /= np.trace(gram[0])
    _diagonalise(gram, 3 * size, 1e-7, axes)
    rows[:] = 0
    for i in range(size):
        for k in range(size):  # the eigenvalue's own rounding would spoil a small one's length
            gram[0, i, k] = 0
            for j in range(size):
                gram[0, i, k] += axes[i, j] * moved[j, k]
        length = 1e-300
        for k in range(size):
            length += gram[0, i, k] ** 2
        for j in range(size):
            for k in range(size):
                rows[j, k] += axes[i, j] * gram[0, i, k] / math.sqrt(length)


@kernel
def _center(traces: np.ndarray, level: np.ndarray, covariance: np.ndarray) -> float:
    """Fill `level` and `covariance`, and return the sum of the squared means."""
    size, count = traces.shape
    power = 0.0
    for i in range(size):
        total = 0.0
        for t in range(count):
            total += traces[i, t]
        mean = np.float32(total / count)
        power += (total / count) ** 2
        for t in range(count):
            level[i, t] = traces[i, t] - mean
        for j in range(i + 1):
            total = 0.0
            for t in range(count):
                total += np.float64(level[i, t]) * np.float64(level[j, t])
            covariance[i, j] = covariance[j, i] = total / count
    return power


@kernel
def _separate(
    traces: np.ndarray,
    sweeps: int,
    iterations: int,
    floors: tuple[float, ...],
    sources: np.ndarray,
    unmixing: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size, count = traces.shape[1:]
    pairs, indices = size * (size + 1) // 2, np.triu_indices(size)
    level, products = np.empty((size, count), np.float32), np.empty((pairs, count), np.float32)
    covariance, cumulants = np.empty((1, size, size)), np.empty((pairs, size, size))
    axes, whitening, rotation = (
        np.empty((size, size)),
        np.empty((size, size)),
        np.empty((size, size)),
    )
    result, variance, real, explained = (
        np.empty((size, size)),
        np.empty(size),
        np.empty(size),
        np.empty(size),
    )
    for item in range(start, stop):
        power = _center(traces[item], level, covariance[0])
        scale = np.trace(covariance[0]) + 1e-36
        covariance /= scale
        _diagonalise(covariance, 3 * size, 1e-7, axes)
        for i in range(size):
            variance[i] = covariance[0, i, i] * scale
        floor = floors[0] * variance.max() + floors[1] * power + floors[2]
        for i in range(size):
            real[i] = variance[i] > floor
            for k in range(size):
                whitening[i, k] = axes[i, k] / math.sqrt(variance[i]) if real[i] else 0.0
        _combine(whitening, level, sources[item])
        _cumulants(sources[item], real, indices, products, cumulants)
        _diagonalise(cumulants, sweeps, SETTLED, rotation)
        for _ in range(iterations):
            _fixed_point_step(sources[item], rotation, products[:size], result)
            _orthogonal(result, covariance, axes, rotation)
        for i in range(size):
            explained[i] = leading = 0.0
            for k in range(size):
                result[i, k] = mixing = 0.0
                for j in range(size):
                    result[i, k] += rotation[i, j] * whitening[j, k]
                    mixing += rotation[i, j] * whitening[j, k] * variance[j]
                explained[i] += mixing * mixing
                leading = mixing if abs(mixing) > abs(leading) else leading
            for k in range(size):
                result[i, k] *= math.copysign(1, leading)
        for i in range(size):
            best = explained.argmax()
            explained[best] = -1
            for k in range(size):
                whitening[i, k] = unmixing[item, i, k] = result[best, k]
        _combine(whitening, level, sources[item])


def separate(
    traces: Tensor, sweeps: int, iterations: int, floors: tuple[float, ...]
) -> tuple[Tensor, Tensor]:
    """Return the sources and unmixing matrices of `(B, C, T)` float32 traces.

    JADE's `sweeps` are followed by FastICA's `iterations`. A variance is rounding error below
    `floors` times the largest, the squared means, and 1.
    """
    data = traces.detach().contiguous().numpy()
    sources, unmixing = np.empty_like(data), np.empty((*data.shape[:2], data.shape[1]), np.float32)
    in_threads(
        partial(_separate, data, sweeps, iterations, floors, sources, unmixing),
        len(data),
        data.size,
    )
    return torch.from_numpy(sources), torch.from_numpy(unmixing)
