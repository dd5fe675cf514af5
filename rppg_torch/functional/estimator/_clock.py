"""From the frames' own times to the one even clock on which every video is analysed."""

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.options import PULSE_BAND_HZ
from rppg_torch._core.series import ramp, sample
from rppg_torch.functional._filters import resample

CLOCK_FPS = 30.0  # shared, so that videos of any rate go into one batch
GAP_S = 0.5  # frames further apart than this are not joined up
USABLE_SHARE = 0.45  # of the frame rate; closer to a half, a rhythm mixes with its alias
CHUNK_VALUES = 2**20


class Clock:
    """The even clock of frames at `time_s`, which starts at the first of them."""

    def __init__(self, time_s: list[float]) -> None:
        steps = np.diff(time_s)
        usual = steps[steps <= GAP_S] if (steps <= GAP_S).sum() > len(steps) / 2 else steps
        self.video_fps = round(len(usual) / usual.sum(), 6) if usual.sum() else CLOCK_FPS
        self.start_s = time_s[0]
        self.duration_s = time_s[-1] - time_s[0] + 1 / self.video_fps
        self.samples = max(round(self.duration_s * CLOCK_FPS), 1)
        self.top_hz = min(PULSE_BAND_HZ[1], USABLE_SHARE * self.video_fps)

    def present(self, time_s: list[float]) -> Tensor:
        """Mark the samples that frames at `time_s` cover."""
        ticks = self.start_s + np.arange(self.samples) / CLOCK_FPS + 1e-6
        times = np.array([-np.inf, *time_s, np.inf])
        after = np.searchsorted(times, ticks, side="right")
        joined = times[after] - times[after - 1] <= GAP_S
        return torch.from_numpy(joined | (ticks - times[after - 1] < 1 / self.video_fps))

    def take(self, values: Tensor, time_s: list[float]) -> Tensor:
        """Resample `(..., frames)`. Fast video is averaged first, which keeps its extra light."""
        times, flat = torch.tensor(time_s, dtype=torch.float64), values.reshape(-1, len(time_s))
        group = min(max(round(self.video_fps / CLOCK_FPS), 1), len(time_s))
        if group > 1:
            times, flat = (x.unfold(-1, group, group).mean(-1) for x in (times, flat))
        times = torch.cat([times.new_tensor([self.start_s]), times])
        out = flat.new_empty(len(flat), self.samples)
        step = max(CHUNK_VALUES // len(times), 1)
        for part, target in zip(flat.split(step), out.split(step)):
            part = torch.cat([part[:, :1], part], 1)
            target.copy_(resample(part, times, fps=CLOCK_FPS, samples=self.samples))
        return out.reshape(*values.shape[:-1], -1)

    def give(self, values: Tensor, present: Tensor, absent: float) -> Tensor:
        """Resample `(..., samples)` back to the video's mean rate."""
        count = max(round(self.duration_s * self.video_fps), 1)
        position = ramp(count, torch.empty(0, dtype=torch.float64)) * (CLOCK_FPS / self.video_fps)
        kept = present[position.round().long().clamp(max=self.samples - 1)]
        return torch.where(kept, sample(values, position), absent)
