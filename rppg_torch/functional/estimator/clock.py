"""From the frames' own times to the one even clock on which every video is analysed."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.options import GAP_S
from rppg_torch._core.precision import like, precise
from rppg_torch._core.series import last_marked, look_up, ramp, sample
from rppg_torch._kernels.dispatch import is_free_to_read

CLOCK_FPS = 30.0  # shared, so that videos of any rate go into one batch
USABLE_SHARE = 0.45  # of the frame rate; closer to a half, a rhythm mixes with its alias
CHUNK_VALUES = 2**20  # resampled at a time, which bounds the memory


def _neighbours(seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the last seen frame up to each, or -1, and the first from it on, or their number."""
    return last_marked(seen), seen.shape[-1] - 1 - last_marked(seen.flip(-1)).flip(-1)


def _mean_rate(time_s: np.ndarray) -> float:
    steps = np.diff(time_s)
    usual = steps[steps <= GAP_S] if (steps <= GAP_S).sum() > len(steps) / 2 else steps
    return float(round(len(usual) / usual.sum(), 6)) if usual.sum() else CLOCK_FPS


class Clock:
    """The even clock of a video whose frames were read at `time_s`, and left out at `left_out_s`.

    It starts at the first of all those frames, and `video_fps` counts them all.
    """

    def __init__(
        self, time_s: Sequence[float] | np.ndarray, left_out_s: Sequence[float] = ()
    ) -> None:
        every_s = np.sort(np.concatenate([time_s, left_out_s]))
        self.time_s = np.asarray(time_s, float) - every_s[0]
        self.video_fps, self.read_fps = _mean_rate(every_s), _mean_rate(self.time_s)
        self.duration_s = float(every_s[-1] - every_s[0]) + 1 / self.video_fps
        self.samples = max(round(self.duration_s * CLOCK_FPS), 1)
        self.top_hz = USABLE_SHARE * min(self.read_fps, CLOCK_FPS)
        self._reach_s = (1 + bool(len(left_out_s))) / self.read_fps  # of a frame before a gap

    @classmethod
    def even(cls, frames: int, fps: float) -> Self:
        return cls(np.arange(frames) / fps)

    def with_frames(self, frames: int, fps: float) -> "Clock":
        """Return the clock of other, even frames of the same video, with the same samples."""
        other = Clock.even(frames, fps)
        other.samples, other.top_hz = self.samples, min(other.top_hz, self.top_hz)
        other.video_fps = min(fps, self.video_fps)
        return other

    def _ticks_s(self) -> np.ndarray:
        return np.arange(self.samples) / CLOCK_FPS

    def present(self, seen: Tensor) -> Tensor:
        """Mark the samples, `(B, samples)`, that the frames marked in `(B, frames)` cover."""
        wide, ticks = precise(seen.new_empty(0)), self._ticks_s() + 1e-6
        frame = like(np.searchsorted(self.time_s, ticks, side="right").clip(1) - 1, wide).long()
        times = like(np.concatenate([[-math.inf], self.time_s, [math.inf]]), wide)
        before, after = _neighbours(seen)
        after = torch.cat([after[:, 1:], torch.full_like(after[:, :1], seen.shape[-1])], 1)
        start, end = (look_up(times, index.index_select(1, frame) + 1) for index in (before, after))
        return (end - start <= GAP_S) | (like(ticks, wide) - start < self._reach_s)

    def bridge(self, values: Tensor, seen: Tensor) -> Tensor:
        """Join up `(B, ..., frames)` with straight lines across the frames that were not `seen`."""
        last, (before, after) = seen.shape[-1] - 1, _neighbours(seen)
        before, after = (
            torch.where(before < 0, after, before),
            torch.where(after > last, before, after),
        )
        before, after = before.clamp(0, last), after.clamp(0, last)
        times = like(self.time_s, precise(seen.new_empty(0)))
        start, end = look_up(times, before), look_up(times, after)
        share = ((times - start) / (end - start).clamp(min=1e-9)).clamp(0, 1).to(values.dtype)
        flat = values.reshape(len(values), -1, last + 1)
        low, high = (
            flat.gather(-1, index.unsqueeze(1).expand_as(flat)) for index in (before, after)
        )
        return low.lerp(high, share.unsqueeze(1)).reshape(values.shape)

    def take(self, values: Tensor) -> Tensor:
        """Resample `(..., frames)`. Fast video is averaged first, which keeps its extra light."""
        frames = len(self.time_s)
        group = min(max(round(self.read_fps / CLOCK_FPS), 1), frames)
        times = self.time_s[: frames // group * group].reshape(-1, group).mean(1)
        position = np.interp(self._ticks_s(), times, np.arange(len(times)))
        before = like(position // 1, precise(values.new_empty(0))).long()
        after, share = (before + 1).clamp(max=len(times) - 1), like(position % 1, values)

        flat = values.reshape(-1, frames)
        out, step = flat.new_empty(len(flat), self.samples), max(CHUNK_VALUES // frames, 1)
        for start in range(0, len(flat), step):
            part = flat.narrow(0, start, min(step, len(flat) - start))
            part = part.unfold(-1, group, group).mean(-1) if group > 1 else part
            resampled = part.index_select(-1, before).lerp(part.index_select(-1, after), share)
            out.narrow(0, start, len(part)).copy_(resampled)
        return out.reshape(*values.shape[:-1], -1)

    def take_seen(self, values: Tensor, seen: Tensor) -> Tensor:
        """Resample `(B, ..., frames)` from only the frames that were `seen`, `(B, frames)`."""
        if is_free_to_read(seen) and seen.all():
            return self.take(values)
        parts = values.flatten(1, -2).split(max(CHUNK_VALUES // seen.numel(), 1), 1)
        taken = torch.cat([self.take(self.bridge(part, seen)) for part in parts], 1)
        return taken.unflatten(1, values.shape[1:-1])

    def give(self, values: Tensor, present: Tensor, absent: float) -> Tensor:
        """Resample `(..., samples)` back to the video's mean rate."""
        count = max(round(self.duration_s * self.video_fps), 1)
        position = ramp(count, precise(values.new_empty(0))) * (CLOCK_FPS / self.video_fps)
        kept = present.index_select(-1, position.round().long().clamp(max=self.samples - 1))
        return torch.where(kept, sample(values, position), absent)
