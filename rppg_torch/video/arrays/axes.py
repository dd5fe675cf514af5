"""Which axis of an array is time."""

from collections.abc import Callable

import numpy as np

from rppg_torch._core.options import MIN_DURATION_S
from rppg_torch.errors import VideoError

LEAST_SIDE = 8  # pixels; a smaller array holds boxes or landmarks
SAMPLE_SIDE = 64  # of the block that is looked at
STILLER = 2.0  # a video changes at least this much less along time than across its picture
TIME_FIRST, TIME_LAST = (0, 1, 2), (2, 0, 1)

Read = Callable[[tuple[slice, ...]], np.ndarray]


def video_axes(shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """Return the order that makes an array `(T, H, W)` or `(T, H, W, C)`, if it is a video."""
    orders: dict[int, list[tuple[int, ...]]] = {
        3: [TIME_FIRST],
        4: [(0, 1, 2, 3), (0, 2, 3, 1), (3, 0, 1, 2)],
    }
    for order in orders.get(len(shape), []):
        _, height, width, *channels = (shape[axis] for axis in order)
        if min(height, width) >= LEAST_SIDE and channels in ([], [1], [3]):
            return order
    return None


def stillest_order(shape: tuple[int, ...], read: Read) -> tuple[int, ...] | None:
    """Return the order of a grey video, if one end of its axes clearly changes least."""
    if min(shape) < LEAST_SIDE:
        return None
    starts = (max((side - SAMPLE_SIDE) // 2, 0) for side in shape)
    block = np.nan_to_num(read(tuple(slice(k, k + SAMPLE_SIDE) for k in starts)).astype(float))
    first, middle, last = (block.std(axis).mean() for axis in range(3))
    if STILLER * last < min(first, middle):
        return TIME_LAST
    return TIME_FIRST if STILLER * first < min(middle, last) else None


def time_last_warning(name: str, shape: tuple[int, ...], read: Read) -> list[str]:
    if stillest_order(shape, read) != TIME_LAST:
        return []
    return [
        f"{name} was read as (T, H, W), but changes least along its last axis; if that is time, "
        "move it first"
    ]


def matlab_order(name: str, shape: tuple[int, ...], read: Read, fps: float) -> tuple[int, ...]:
    """Tell MATLAB's grey `(H, W, T)` from the `(T, H, W)` that Python saves in the same format."""
    if order := stillest_order(shape, read):
        return order
    is_long = [length >= MIN_DURATION_S * fps for length in shape]
    if is_long[0] != is_long[2]:
        return TIME_FIRST if is_long[0] else TIME_LAST
    raise VideoError(
        f"{name} is {shape}, which may be (H, W, T) or (T, H, W); save it with an axis for its one "
        "channel, as (H, W, 1, T) or (T, H, W, 1)"
    )
