"""From the frames' own times to the one even clock on which every video is analysed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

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


class Clock(ABC):
    """The even clock of a video. It starts at the first frame, even one that was left out."""

    def __init__(self, frames: int, span_s: float, video_fps: float, read_fps: float) -> None:
        self.frames = frames  # that were read
        self.video_fps, self.read_fps = video_fps, read_fps  # with those left out, and without
        self.duration_s = span_s + 1 / video_fps
        self.samples = max(round(self.duration_s * CLOCK_FPS), 1)
        self.top_hz = USABLE_SHARE * min(read_fps, CLOCK_FPS)
        self._reach_s = 1 / read_fps  # of a frame before a gap

    @abstractmethod
    def frame_times(self, other: Tensor) -> Tensor:
        """Return `(frames,)` seconds on `other`'s device, in its widest float."""

    @abstractmethod
    def _positions(self, group: int, other: Tensor) -> Tensor:
        """Return each sample's place among the means of so many frames, in the same way."""

    def _is_same(self) -> bool:
        """Say whether its samples are the frames themselves."""
        return False

    def _ticks_s(self, other: Tensor) -> Tensor:
        return ramp(self.samples, precise(other.new_empty(0))) / CLOCK_FPS

    def with_frames(self, frames: int, fps: float) -> "Clock":
        """Return the clock of other, even frames of the same video, with the same samples."""
        other = EvenClock(frames, fps)
        other.samples, other.top_hz = self.samples, min(other.top_hz, self.top_hz)
        other.video_fps = min(fps, self.video_fps)
        return other

    def present(self, seen: Tensor) -> Tensor:
        """Mark the samples, `(B, samples)`, that the frames marked in `(B, frames)` cover."""
        ticks, times = self._ticks_s(seen) + 1e-6, self.frame_times(seen)
        frame = torch.bucketize(ticks, times, right=True).clamp(min=1) - 1
        times = pad(pad(times, (1, 0), value=-math.inf), (0, 1), value=math.inf)
        before, after = _neighbours(seen)
        after = torch.cat([after[:, 1:], torch.full_like(after[:, :1], seen.shape[-1])], 1)
        start, end = (look_up(times, index.index_select(1, frame) + 1) for index in (before, after))
        return (end - start <= GAP_S) | (ticks - start < self._reach_s)

    def bridge(self, values: Tensor, seen: Tensor) -> Tensor:
        """Join up `(B, ..., frames)` with straight lines across the frames that were not `seen`."""
        last, (before, after) = seen.shape[-1] - 1, _neighbours(seen)
        before, after = (
            torch.where(before < 0, after, before),
            torch.where(after > last, before, after),
        )
        before, after = before.clamp(0, last), after.clamp(0, last)
        times = self.frame_times(seen)
        start, end = look_up(times, before), look_up(times, after)
        share = ((times - start) / (end - start).clamp(min=1e-9)).clamp(0, 1).to(values.dtype)
        flat = values.reshape(len(values), -1, last + 1)
        low, high = (
            flat.gather(-1, index.unsqueeze(1).expand_as(flat)) for index in (before, after)
        )
        return low.lerp(high, share.unsqueeze(1)).reshape(values.shape)

    def take(self, values: Tensor) -> Tensor:
        """Resample `(..., frames)`. Fast video is averaged first, which keeps its extra light."""
        if self._is_same():
            return values.contiguous()
        frames = self.frames
        group = min(max(round(self.read_fps / CLOCK_FPS), 1), frames)
        position = self._positions(group, values)
        before, share = position.long(), like(position % 1, values)
        after = (before + 1).clamp(max=frames // group - 1)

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
        if self._is_same():
            return torch.where(present, values, absent)
        count = max(round(self.duration_s * self.video_fps), 1)
        position = ramp(count, precise(values.new_empty(0))) * (CLOCK_FPS / self.video_fps)
        kept = present.index_select(-1, position.round().long().clamp(max=self.samples - 1))
        return torch.where(kept, sample(values, position), absent)


class EvenClock(Clock):
    """Of frames at one rate. With no NumPy and no upload, it can be compiled and captured."""

    def __init__(self, frames: int, fps: float) -> None:
        super().__init__(frames, (frames - 1) / fps, fps, fps)

    def frame_times(self, other: Tensor) -> Tensor:
        return ramp(self.frames, precise(other.new_empty(0))) / self.read_fps

    def _positions(self, group: int, other: Tensor) -> Tensor:
        frame = ramp(self.samples, precise(other.new_empty(0))) * (self.read_fps / CLOCK_FPS)
        return ((frame - (group - 1) / 2) / group).clamp(0, self.frames // group - 1)

    def _is_same(self) -> bool:
        return self.read_fps == self.video_fps == CLOCK_FPS and self.frames == self.samples


def _mean_rate(time_s: np.ndarray) -> float:
    steps = np.diff(time_s)
    usual = steps[steps <= GAP_S] if (steps <= GAP_S).sum() > len(steps) / 2 else steps
    return float(round(len(usual) / usual.sum(), 6)) if usual.sum() else CLOCK_FPS


class TimedClock(Clock):
    """Of frames that were read at `time_s`, and left out at `left_out_s`."""

    def __init__(
        self, time_s: Sequence[float] | np.ndarray, left_out_s: Sequence[float] = ()
    ) -> None:
        every_s = np.sort(np.concatenate([time_s, left_out_s]))
        self._time_s = np.asarray(time_s, float) - every_s[0]
        rates = _mean_rate(every_s), _mean_rate(self._time_s)
        super().__init__(len(time_s), float(every_s[-1] - every_s[0]), *rates)
        self._reach_s *= 1 + bool(len(left_out_s))

    def frame_times(self, other: Tensor) -> Tensor:
        return like(self._time_s, precise(other.new_empty(0)))

    def _positions(self, group: int, other: Tensor) -> Tensor:
        times = self._time_s[: self.frames // group * group].reshape(-1, group).mean(1)
        position = np.interp(np.arange(self.samples) / CLOCK_FPS, times, np.arange(len(times)))
        return like(position, precise(other.new_empty(0)))
