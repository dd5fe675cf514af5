"""The selection along a pulse's ridge, on the CPU. `adaptive_filter` has the definition.

Complex numbers are pairs of floats, and every inner loop runs over time, so that it is vectorised.
"""

import numpy as np

from rppg_torch._kernels.cpu.jit import inline, kernel

ONE, TWO = np.uint64(1), np.uint64(2)


@inline
def _exp(x: np.float32) -> np.float32:
    """For -30 to 0, as the 32nd power of a series. The library's would be a call."""
    x = (x if x > np.float32(-30) else np.float32(-30)) * np.float32(1 / 32)
    tail = np.float32(1 / 24) + x * (np.float32(1 / 120) + x * np.float32(1 / 720))
    root = np.float32(1) + x * (
        np.float32(1) + x * (np.float32(1 / 2) + x * (np.float32(1 / 6) + x * tail))
    )
    fourth = (root * root) * (root * root)
    sixteenth = (fourth * fourth) * (fourth * fourth)
    return sixteenth * sixteenth


@kernel
def _sizes(parts: np.ndarray, least: np.float32, size: np.ndarray) -> None:
    for f in range(len(size)):
        own, out = parts[f], size[f]
        for t in range(np.uint64(len(out))):
            real, imaginary = own[TWO * t], own[TWO * t + ONE]
            out[t] = np.sqrt(real * real + imaginary * imaginary + least)


@kernel
def _energies(size: np.ndarray, reach: int, out: np.ndarray) -> None:
    """Sum the squares within `reach` of each sample."""
    count = size.shape[1]
    totals = np.zeros(count + 2 * reach + 1)
    running, later = totals[reach + 1 :], totals[2 * reach + 1 :]
    for f in range(len(size)):
        total, own, energy = 0.0, size[f], out[f]
        for t in range(np.uint64(count)):
            total += own[t] * own[t]
            running[t] = total
        running[count:] = total
        for t in range(np.uint64(count)):
            energy[t] = later[t] - totals[t]


@kernel
def _highest(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the maximum over frequencies at each sample, and its first index."""
    best, index = values[0].copy(), np.zeros(values.shape[1], np.int32)
    for f in range(1, len(values)):
        own, number = values[f], np.int32(f)
        for t in range(np.uint64(len(best))):
            value, old, old_index = own[t], best[t], index[t]
            index[t] = old_index + np.int32(value > old) * (number - old_index)
            best[t] = max(value, old)
    return best, index


@kernel
def _weigh(
    size: np.ndarray, freqs: np.ndarray, centers: np.ndarray, sharpness: np.float32, out: np.ndarray
) -> None:
    """Multiply by a Gaussian over scales, round each sample's own centre."""
    for f in range(len(size)):
        own, weighted, slope = size[f], out[f], sharpness / freqs[f]
        for t in range(np.uint64(len(centers))):
            offset = centers[t] * slope - sharpness
            weighted[t] = own[t] * _exp(np.float32(-0.5) * offset * offset)


@kernel
def _add_kept(
    parts: np.ndarray, size: np.ndarray, weighted: np.ndarray, limits: np.ndarray, out: np.ndarray
) -> None:
    largest, drop_below, keep_above = limits[0], limits[1], limits[2]
    scale, kept = np.float32(1) / _highest(weighted)[0], np.empty(size.shape[1], np.float32)
    out[:] = 0
    for f in range(len(size)):
        own, own_size, own_weighted = parts[f], size[f], weighted[f]
        for t in range(np.uint64(len(kept))):
            ratio = own_weighted[t] * scale[t]
            is_kept = np.float32((ratio > drop_below) & (own_size[t] <= largest))
            kept[t] = is_kept * max(ratio, np.float32(ratio >= keep_above))
        for t in range(np.uint64(len(kept))):
            out[TWO * t] += kept[t] * own[TWO * t]
            out[TWO * t + ONE] += kept[t] * own[TWO * t + ONE]


@kernel
def select(
    parts: np.ndarray,
    freqs: np.ndarray,
    gains: np.ndarray,
    band: tuple[int, int],
    reach: int,
    constants: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out`, `(2 T,)`, from one signal's coefficients, `(F, 2 T or more)`.

    Args:
        gains: `(F,)`, what is left of a steady sinusoid at each of the `freqs`.
        band: The frequencies in which the ridge may lie.
        reach: Half of the energy's window, in samples.
        constants: The least power; the inverse widths of the wide Gaussian and the narrow one; the
            largest size that is kept; and the ratios that drop and that keep.
        scratch: `(2, F, T)`.
    """
    (low, high), size, work = band, scratch[0], scratch[1]
    _sizes(parts, constants[0], size)
    _energies(size[low:high], reach, work)
    centers = freqs[low + _highest(work[: high - low])[1]]
    _weigh(size[low:high], freqs[low:high], centers, constants[1], work)
    ridge = low + _highest(work[: high - low])[1]
    _weigh(size, freqs, freqs[ridge], constants[2], work)
    _add_kept(parts, size, work, constants[3:], out)
    for t in range(len(out)):
        out[t] /= gains[ridge[t // 2]]
