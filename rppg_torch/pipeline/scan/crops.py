"""Square pictures of a face on an even clock: what a network is trained on, and then given."""

import math
from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.options import GAP_S
from rppg_torch.pipeline.custom import CustomMethod
from rppg_torch.video.frame import Frame

CHUNK_FRAMES = 32  # resampled at a time
ON_TICK = 1e-3  # of a step; a frame this near a tick of the clock is on it


def face_picture(
    frame: Frame, box: np.ndarray, size: int, margin: float, degrees: int = 0
) -> np.ndarray:
    """Return `(3, size, size)` RGB in 0-1, by quarter turns as upright as it can be made."""
    reach = margin * (box[2:] - box[:2])
    picture = frame.means(box + np.concatenate([-reach, reach]), (size, size))
    return np.rot90(picture.clip(0, 1, picture), round(degrees / 90), (1, 2))


def resampled(values: Tensor, time_s: np.ndarray, ticks_s: np.ndarray, step_s: float) -> Tensor:
    """Interpolate `(T, ...)` at ticks `step_s` apart. Faster frames are averaged over each step."""
    last = len(time_s) - 1
    parts = max(round(step_s * last / (time_s[-1] - time_s[0] or math.inf)), 1)
    total = None
    for offset in (np.arange(parts) + 0.5) / parts - 0.5:
        position = np.interp(ticks_s + offset * step_s, time_s, np.arange(last + 1))
        before = torch.from_numpy(position).long()
        share = torch.from_numpy(position % 1).to(values.dtype).view(-1, *[1] * (values.ndim - 1))
        part = values[before].lerp_(values[(before + 1).clamp(max=last)], share)
        total = part if total is None else total.add_(part)
    assert total is not None
    return total.div_(parts) if parts > 1 else total


class Crops(NamedTuple):
    """Consecutive pictures of one region, for one method."""

    region: int
    method: str
    first_tick: int  # on the method's clock, which starts at the video's first frame
    pictures: np.ndarray  # (N, 3, size, size) float32


Sink = Callable[[Crops], None]


class CropStream:
    """Takes a region's frames one at a time, and passes them on at a method's own rate."""

    def __init__(self, region: int, method: CustomMethod, sink: Sink) -> None:
        self.method, self._region, self._sink = method, region, sink
        self._time_s: list[float] = []
        self._pictures: list[np.ndarray] = []
        self._tick = 0

    def add(self, time_s: float, picture: np.ndarray) -> None:
        if self._time_s and time_s - self._time_s[-1] > GAP_S:
            self.flush()
        if not self._time_s:
            self._tick = max(math.ceil(time_s * self.method.fps - ON_TICK), self._tick)
        self._time_s.append(time_s)
        self._pictures.append(picture)
        if len(self._time_s) % CHUNK_FRAMES == 0:
            self._send(math.floor(time_s * self.method.fps))
            done = max(bisect_left(self._time_s, (self._tick - 1) / self.method.fps) - 1, 0)
            del self._time_s[:done], self._pictures[:done]

    def flush(self) -> None:
        """End a stay in view."""
        if self._time_s:
            self._send(round(self._time_s[-1] * self.method.fps) + 1)
        self._time_s, self._pictures = [], []

    def _send(self, stop_tick: int) -> None:
        if stop_tick > self._tick:
            fps, pictures = self.method.fps, torch.from_numpy(np.stack(self._pictures))
            ticks_s = np.arange(self._tick, stop_tick) / fps
            even = resampled(pictures, np.array(self._time_s), ticks_s, 1 / fps)
            self._sink(Crops(self._region, self.method.name, self._tick, even.numpy()))
            self._tick = stop_tick
