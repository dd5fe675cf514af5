"""Square pictures of a face on an even clock: what a network is trained on, and then given."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.options import GAP_S
from rppg_torch._core.precision import like, sent
from rppg_torch.functional.methods import FACE_PARTS
from rppg_torch.functional.pixels import upright
from rppg_torch.pipeline.custom import CustomMethod
from rppg_torch.pipeline.rois import Box, Shape, as_shape
from rppg_torch.video.chunk import Chunk
from rppg_torch.video.random_access import FrameIndex

ON_TICK = 1e-3  # of a step; a frame this near a tick of the clock is on it


def face_pictures(
    chunk: Chunk, boxes: np.ndarray, size: int, margin: float, degrees: int
) -> Tensor:
    """Return `(T, 3, size, size)` RGB in 0-1, by quarter turns as upright as it can be made."""
    widened = upright(boxes, (-margin, -margin, 1 + margin, 1 + margin))
    pictures = chunk.means(widened, (size, size))[:, 0].clamp_(0, 1)
    return pictures.rot90(turns, (2, 3)) if (turns := round(degrees / 90)) else pictures


def with_roi(frames: FrameIndex, roi: str | Box | Shape, name: str) -> FrameIndex:
    """Put a roi's bounding boxes in place of the face's."""
    if roi == "face" or frames.size is None:
        return frames
    count, (height, width) = len(frames.time_s), frames.size
    if roi in FACE_PARTS:
        tilted = np.column_stack([frames.boxes, np.full(count, -frames.degrees)])
        return frames._replace(boxes=upright(tilted, FACE_PARTS[str(roi)]))
    as_shape(roi).check_length(count, name)
    boxes = as_shape(roi).boxes(np.arange(count), frames.size)[:, :4]
    if np.isnan(boxes).all():
        raise ValueError(f"the roi is empty or lies outside {name}, which is {width}x{height}")
    return frames._replace(boxes=boxes)


def resampled(values: Tensor, time_s: np.ndarray, ticks_s: np.ndarray, step_s: float) -> Tensor:
    """Interpolate `(T, ...)` at ticks `step_s` apart. Faster frames are averaged over each step."""
    last = len(time_s) - 1
    parts = max(round(step_s * last / (time_s[-1] - time_s[0] or math.inf)), 1)
    total = None
    for offset in (np.arange(parts) + 0.5) / parts - 0.5:
        position = np.interp(ticks_s + offset * step_s, time_s, np.arange(last + 1))
        before = sent(torch.from_numpy(position).long(), values.device)
        share = like(position % 1, values).view(-1, *[1] * (values.ndim - 1))
        part = values[before].lerp_(values[(before + 1).clamp(max=last)], share)
        total = part if total is None else total.add_(part)
    assert total is not None
    return total.div_(parts) if parts > 1 else total


class Crops(NamedTuple):
    """Consecutive pictures of one region, for one method."""

    region: int
    method: str
    first_tick: int  # on the method's clock, which starts at the video's first frame
    pictures: Tensor  # (N, 3, size, size) float32


Sink = Callable[[Crops], None]


class CropStream:
    """Takes a region's pictures as they come, and passes them on at a method's own rate."""

    def __init__(self, region: int, method: CustomMethod, sink: Sink) -> None:
        self.method, self._region, self._sink = method, region, sink
        self._time_s, self._pictures, self._tick = np.empty(0), list[Tensor](), 0

    def add(self, time_s: np.ndarray, pictures: Tensor) -> None:
        breaks = (np.flatnonzero(np.diff(time_s) > GAP_S) + 1).tolist()
        for own_s, own in zip(np.split(time_s, breaks), pictures.tensor_split(breaks)):
            if len(self._time_s) and own_s[0] - self._time_s[-1] > GAP_S:
                self.flush()
            if not len(self._time_s):
                self._tick = max(math.ceil(own_s[0] * self.method.fps - ON_TICK), self._tick)
            self._time_s, self._pictures = np.append(self._time_s, own_s), [*self._pictures, own]
            self._send(math.floor(own_s[-1] * self.method.fps))

    def flush(self) -> None:
        """End a stay in view."""
        if len(self._time_s):
            self._send(round(self._time_s[-1] * self.method.fps) + 1)
        self._time_s, self._pictures = np.empty(0), []

    def _send(self, stop_tick: int) -> None:
        if stop_tick > self._tick:
            fps, pictures = self.method.fps, torch.cat(self._pictures)
            even = resampled(
                pictures, self._time_s, np.arange(self._tick, stop_tick) / fps, 1 / fps
            )
            self._sink(Crops(self._region, self.method.name, self._tick, even))
            done = max(int(np.searchsorted(self._time_s, (stop_tick - 1) / fps)) - 1, 0)
            self._time_s, self._pictures, self._tick = (
                self._time_s[done:],
                [pictures[done:]],
                stop_tick,
            )
