"""Series over time, packed so that they compress well. Time is the last dimension.

Each becomes the 16-bit differences from one frame to the next, which are small. Their high bytes
are kept apart from their low ones, since nearly all of them are zero.
"""

import numpy as np

TOP_LEVEL = 2**16 - 1
PACKED_AT_ONCE = 2**20  # A map is packed so many values at a time, to bound the memory.
COARSEST = 2**-14  # However noisy a series is, its levels lie no further apart if 16 bits allow.


def pack_words(words: np.ndarray) -> np.ndarray:
    """Return uint16 `(..., T)` as uint8 `(2, ..., T)`."""
    differences = np.diff(words, prepend=np.uint16(0)).view(np.int16)
    # Count 0, -1, 1, -2 and so on, so that a small fall has a high byte of zero too.
    zigzag = ((differences << 1) ^ (differences >> 15)).view(np.uint16)
    return np.stack([zigzag >> 8, zigzag & 255]).astype(np.uint8)


def unpack_words(packed: np.ndarray) -> np.ndarray:
    high, low = packed.astype(np.uint16)
    zigzag = high << 8 | low
    return ((zigzag >> 1) ^ -(zigzag & 1)).cumsum(-1, dtype=np.uint16)


def _spacings(values: np.ndarray, is_known: np.ndarray, fineness: np.ndarray | float) -> np.ndarray:
    """Return `(..., 1)`, the distance between the levels of each series, which starts at 0."""
    changes = np.abs(np.diff(values))
    # Frames that repeat, or are absent, say nothing of how fine a change can be.
    changes = np.where(is_known[..., 1:] & is_known[..., :-1] & (changes > 0), changes, np.inf)
    changes = np.sort(np.concatenate([changes, np.full_like(values[..., :1], np.inf)], -1))
    usual = np.take_along_axis(changes, np.isfinite(changes).sum(-1, keepdims=True) // 2, -1)
    needed = values.max(-1, keepdims=True) / (TOP_LEVEL - 1)
    return np.minimum(usual / fineness, COARSEST).clip(min=needed)


def _parts(values: np.ndarray) -> list[slice]:
    step = max(PACKED_AT_ONCE * len(values) // values.size, 1)
    return [slice(start, start + step) for start in range(0, len(values), step)]


def _pack_part(values: np.ndarray, fineness: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    is_known = np.isfinite(values)
    least = np.min(values, -1, keepdims=True, where=is_known, initial=np.finfo(np.float32).max)
    above = np.where(is_known, values - least.astype(float), 0)
    spacing = _spacings(above, is_known, fineness)
    levels = np.where(is_known, 1 + (above / spacing).round(), 0).astype(np.uint16)
    return pack_words(levels), np.stack([least, spacing])


def pack_levels(values: np.ndarray, fineness: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Round each series to even levels, of which `fineness` make its median change.

    A cell that a codec holds nearly still is thus kept as faithfully as a noisy one. Level 0 stands
    for NaN.

    Returns:
        The packed levels, and `(2, ..., 1)`: each series' least value and its levels' spacing.
    """
    packed, scale = np.empty((2, *values.shape), np.uint8), np.empty((2, *values.shape[:-1], 1))
    for rows in _parts(values):
        packed[:, rows], scale[:, rows] = _pack_part(np.ascontiguousarray(values[rows]), fineness)
    return packed, scale


def unpack_levels(packed: np.ndarray, scale: np.ndarray) -> np.ndarray:
    (least, spacing), values = scale.astype(np.float32), np.empty(packed.shape[1:], np.float32)
    for rows in _parts(values):
        levels = unpack_words(packed[:, rows])
        values[rows] = least[rows] + spacing[rows] * (levels - np.float32(1))
        values[rows][levels == 0] = np.nan
    return values


def pack_floats(values: np.ndarray, fraction_bits: np.ndarray) -> np.ndarray:
    """Round float32 to so many of its 23 bits of fraction, at most 7, and keep its upper half."""
    dropped = (23 - fraction_bits).astype(np.uint32)
    rounded = (values.view(np.uint32) + (1 << dropped - 1)) >> dropped << dropped
    return pack_words((rounded >> 16).astype(np.uint16))


def unpack_floats(packed: np.ndarray) -> np.ndarray:
    return (unpack_words(packed).astype(np.uint32) << 16).view(np.float32)
