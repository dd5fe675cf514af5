"""From the frames' own times to the one even clock on which every video is analysed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.options import GAP_S
from rppg_torch._core.precision import like, precise
from rppg_torch._core.results import BreathingWindows, Windows, map_result
from rppg_torch._core.series import nearest_marked, ramp, sample
from rppg_torch._core.timing import Each, Rule, Timing, aligned, even, select, summed
from rppg_torch._kernels.dispatch import is_free_to_read
from rppg_torch.functional.estimator.pauses import Pauses

CLOCK_FPS = 30.0  # All videos share this rate, so that any of them can go into one batch.
USABLE_SHARE = 0.45  # Above this share of the frame rate, a rhythm mixes with its alias.
CHUNK_VALUES = 2**20  # So many of an item's values are resampled at a time, to bound the memory.

AnyWindows = TypeVar("AnyWindows", Windows, BreathingWindows)


def _samples(duration_s: float) -> tuple[float, int]:
    return CLOCK_FPS, max(round(duration_s * CLOCK_FPS), 1)


def _hop_samples(hop_s: float) -> int:
    return max(round(hop_s * CLOCK_FPS), 1)


def _group(fps: float, frames: int) -> int:
    """Return how many frames are averaged before they are resampled."""
    return min(max(round(fps / CLOCK_FPS), 1), frames)


class Clock(ABC):
    """The even clock of a video, or of a flat batch of them. It starts at the first frame.

    Its properties are for one video.

    Attributes:
        read: The rate and the number of the frames that were read.
        shown: Those of the video, with any frames that were left out.
        timing: Those of the samples on the even clock.
        tops_hz: For each item, the highest rate that the frames which were read can show.
    """

    def __init__(self, read: Timing, shown: Timing, timing: Timing) -> None:
        self.read, self.shown, self.timing = read, shown, timing
        self.tops_hz = read.values(lambda fps, _: USABLE_SHARE * min(fps, CLOCK_FPS))
        self._places: dict[
            torch.device, tuple[Tensor, Tensor, Tensor]
        ] = {}  # `to_samples` fills it
        self._reach = 1  # The last frame before a gap covers the time of so many frames.

    @property
    def samples(self) -> int:
        return self.timing.width

    @property
    def top_hz(self) -> float:
        return self.tops_hz[0]

    @property
    def video_fps(self) -> float:
        return self.shown.fps

    @property
    def duration_s(self) -> float:
        return self.shown.width / self.shown.fps

    @abstractmethod
    def frame_times(self, other: Tensor) -> Tensor:
        """Return `(frames,)` or `(B, frames)` seconds on `other`'s device, in its widest float."""

    @abstractmethod
    def _positions(self, other: Tensor) -> Tensor:
        """Return each sample's place among the means of a `_group` of frames, in the same way."""

    def _is_same(self) -> bool:
        """Say whether its samples are the frames themselves."""
        return False

    def with_frames(self, frames: int, fps: float) -> "Clock":
        """Return the clock of other, even frames of the same video, with the same samples."""
        other = EvenClock(even(fps, frames))
        other.timing, other.tops_hz = self.timing, [min(other.top_hz, self.top_hz)]
        other.shown = min(other.shown, self.shown, key=lambda each: each.fps)
        return other

    def present(self, seen: Tensor) -> Tensor:
        """Mark the samples, `(B, samples)`, that the frames marked in `(B, frames)` cover."""
        times = self.frame_times(seen)
        ticks = ramp(self.samples, times) / CLOCK_FPS + 1e-6
        ticks = ticks.expand(*times.shape[:-1], -1).contiguous()
        passed = torch.searchsorted(times, ticks, right=True)
        frame = (passed.clamp(min=1).clamp(max=self.read.counts(seen)) - 1).expand(len(seen), -1)

        # The times of the seen frames on either side of each sample; infinite if there is none.
        times = pad(pad(times, (1, 0), value=-math.inf), (0, 1), value=math.inf)
        times = times.expand(len(seen), -1)
        before, after = nearest_marked(self.read.cut(seen, False))
        after = pad(after, (-1, 1), value=seen.shape[-1])
        start, end = (times.gather(-1, side.gather(-1, frame) + 1) for side in (before, after))

        reach_s = self.read.each(lambda fps, _: self._reach / fps, ticks, 1)
        return self.timing.cut((end - start <= GAP_S) | (ticks - start < reach_s), False)

    def bridge(self, values: Tensor, seen: Tensor) -> Tensor:
        """Join up `(B, ..., frames)` with straight lines across the frames that were not `seen`."""
        seen = self.read.cut(seen, False)
        last, (before, after) = seen.shape[-1] - 1, nearest_marked(seen)
        before, after = (
            torch.where(before < 0, after, before),
            torch.where(after > last, before, after),
        )
        lasts = self.read.lasts(seen)
        before, after = (index.clamp(min=0).clamp(max=lasts) for index in (before, after))
        times = self.frame_times(seen).expand_as(seen)
        start, end = times.gather(-1, before), times.gather(-1, after)
        share = ((times - start) / (end - start).clamp(min=1e-9)).clamp(0, 1).to(values.dtype)
        return select(values, before).lerp(select(values, after), aligned(share, values))

    def _averaged(self, values: Tensor) -> Tensor:
        group = self.read.each(_group, values, 1)
        if not isinstance(group, Tensor):
            return values.unfold(-1, group, group).mean(-1) if group > 1 else values
        frames = values.shape[-1]
        sums = summed(values, torch.arange(frames, device=values.device) // group, frames)
        return sums / group.unsqueeze(-1)

    def to_samples(self, values: Tensor) -> Tensor:
        """Resample `(B, ..., frames)`. Fast video is averaged first, which keeps its extra light.

        Each item's last sample fills its padding.
        """
        if self._is_same():
            return self.timing.held(values.narrow(-1, 0, self.samples)).contiguous()
        if values.device not in self._places:
            position = self.timing.held(self._positions(values))
            last = self.read.each(lambda fps, count: count // _group(fps, count) - 1, values, 1)
            before = position.long()
            self._places[values.device] = before, (before + 1).clamp(max=last), position % 1
        before, after, share = self._places[values.device]
        share = like(share, values).unsqueeze(-2)
        before, after = (index.expand(len(values), -1) for index in (before, after))

        def resampled(part: Tensor) -> Tensor:
            means = self._averaged(part)
            return select(means, before).lerp(select(means, after), share)

        flat = values.reshape(len(values), -1, values.shape[-1])
        parts = flat.split(max(CHUNK_VALUES // self.read.width, 1), 1)
        taken = [resampled(part) for part in parts]
        return (torch.cat(taken, 1) if len(taken) > 1 else taken[0]).reshape(*values.shape[:-1], -1)

    def seen_to_samples(self, values: Tensor, seen: Tensor) -> Tensor:
        """Resample `(B, ..., frames)` from only the frames that were `seen`, `(B, frames)`."""
        if is_free_to_read(seen) and self.read.cut(seen, True).all():
            return self.to_samples(values)
        parts = values.flatten(1, -2).split(max(CHUNK_VALUES // self.read.width, 1), 1)
        taken = torch.cat([self.to_samples(self.bridge(part, seen)) for part in parts], 1)
        return taken.unflatten(1, values.shape[1:-1])

    def to_frames(self, values: Tensor, present: Tensor, absent: float) -> Tensor:
        """Resample `(..., samples)` back to the video's mean rate."""
        if self._is_same():
            kept = torch.where(present, values, absent)
            return pad(kept, (0, self.shown.width - self.samples), value=absent)
        wide = precise(values.new_empty(0))
        stride = self.shown.each(lambda fps, _: CLOCK_FPS / fps, wide, 1)
        return self._at(values, present, absent, ramp(self.shown.width, wide) * stride)

    def _at(self, values: Tensor, present: Tensor, absent: float, position: Tensor) -> Tensor:
        kept = select(present, position.round().long().clamp(max=self.timing.lasts(present)))
        return torch.where(kept, sample(values, position, self.timing), absent)


class EvenClock(Clock):
    """Of frames at steady rates. With one rate it uploads nothing, and so can be captured."""

    def __init__(self, frames: Timing) -> None:
        super().__init__(frames, frames, frames.changed(lambda fps, count: _samples(count / fps)))

    def frame_times(self, other: Tensor) -> Tensor:
        wide = precise(other.new_empty(0))
        return ramp(self.read.width, wide) / self.read.each_fps(wide, 1)

    def _positions(self, other: Tensor) -> Tensor:
        wide = precise(other.new_empty(0))

        def each(rule: Rule) -> Each:
            return self.read.each(rule, wide, 1)

        # The mean of a group lies at the group's middle, so the first sample is before it.
        stride = each(lambda fps, frames: fps / CLOCK_FPS / _group(fps, frames))
        first = each(lambda fps, frames: (1 / _group(fps, frames) - 1) / 2)
        last = each(lambda fps, frames: frames // _group(fps, frames) - 1.0)
        position = (ramp(self.samples, wide) * stride + first).clamp(min=0).clamp(max=last)
        return position if len(self.read.clocks) == 1 else position.expand(len(other), -1)

    def _is_same(self) -> bool:
        is_on_time = all(self.read.values(lambda fps, _: fps == CLOCK_FPS))
        return is_on_time and self.read.clocks == self.timing.clocks


def _mean_rate(time_s: np.ndarray) -> float:
    """Return the frames in a second. Gaps do not count, unless most intervals are gaps."""
    intervals_s = np.diff(time_s)
    is_short = intervals_s <= GAP_S
    usual = intervals_s[is_short] if is_short.sum() > len(intervals_s) / 2 else intervals_s
    return float(round(len(usual) / usual.sum(), 6)) if usual.sum() else CLOCK_FPS


class TimedClock(Clock):
    """Of one video's frames, at their own times. Its samples skip the middle of a long pause."""

    def __init__(
        self,
        time_s: Sequence[float] | np.ndarray,
        left_out_s: Sequence[float] | np.ndarray = (),
        *,
        window_s: float | None = None,
        hop_s: float = 1.0,
    ) -> None:
        """Take the times of the frames that were read and left out, and the user's windows."""
        every_s = np.sort(np.concatenate([time_s, left_out_s]))
        read_s, every_s = np.asarray(time_s, float) - every_s[0], every_s - every_s[0]
        video_fps = _mean_rate(every_s)
        self._duration_s = float(every_s[-1]) + 1 / video_fps

        # A cut is whole seconds and whole hops, so that every window keeps its place.
        unit = math.lcm(round(CLOCK_FPS), _hop_samples(hop_s))
        self.pauses = Pauses(every_s, window_s or 0, unit / CLOCK_FPS)
        self._time_s = self.pauses.shortened(read_s)
        super().__init__(
            read=even(_mean_rate(read_s), len(time_s)),
            shown=even(video_fps, max(round(self._duration_s * video_fps), 1)),
            timing=even(*_samples(self._duration_s - self.pauses.cut_s)),
        )
        self._reach += bool(len(left_out_s))

    @property
    def duration_s(self) -> float:
        return self._duration_s

    def frame_times(self, other: Tensor) -> Tensor:
        return like(self._time_s, precise(other.new_empty(0)))

    def _positions(self, other: Tensor) -> Tensor:
        group = _group(*self.read.clocks[0])
        times = self._time_s[: self.read.width // group * group].reshape(-1, group).mean(1)
        position = np.interp(np.arange(self.samples) / CLOCK_FPS, times, np.arange(len(times)))
        return like(position, precise(other.new_empty(0)))

    def to_frames(self, values: Tensor, present: Tensor, absent: float) -> Tensor:
        if not self.pauses.cut_s:
            return super().to_frames(values, present, absent)
        kept = self.pauses.kept(self.shown.width, self.video_fps)
        position = torch.from_numpy(self.pauses.shortened(kept / self.video_fps) * CLOCK_FPS)
        frames = values.new_full((*values.shape[:-1], self.shown.width), absent)
        frames[..., kept] = self._at(values, present, absent, position)
        return frames

    def with_pauses(self, windows: AnyWindows, hop_s: float) -> AnyWindows:
        """Give one video's windows their true times, with empty ones for what was cut out."""
        if not self.pauses.cut_s:
            return windows
        hop_s, first_s = _hop_samples(hop_s) / CLOCK_FPS, float(windows.time_s[0])
        count = len(windows.time_s) + round(self.pauses.cut_s / hop_s)
        true_s = self.pauses.restored(windows.time_s.double().numpy())
        places = np.round((true_s - first_s) / hop_s).astype(int)

        def spread(name: str, values: Tensor) -> Tensor:
            if name == "time_s":
                return like(first_s + hop_s * np.arange(count), values)
            every = values.new_full((count,), 0 if name in ("confidence", "reliable") else math.nan)
            every[places] = values
            return every

        return map_result(spread, windows)
