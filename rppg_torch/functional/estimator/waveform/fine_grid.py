"""The bins of a whole piece's spectrum, which are as fine as each item's own length allows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from rppg_torch._core.precision import sent
from rppg_torch._core.series import nested_length
from rppg_torch._core.timing import Each, Timing, select
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.signals.filters import at_own_bins

OVERSAMPLING = 3  # at least, and less than twice that
MOST_TAPS = 6  # stretches that are joined at a time
LOBE_BINS = 2  # the half-width of a line under a Hann taper


def fft_length(count: int) -> int:
    return nested_length(OVERSAMPLING * count)


def lobe_bins(count: int) -> int:
    return round(LOBE_BINS * fft_length(count) / count)


def in_bins(hz: float, count: int) -> float:
    return hz * fft_length(count) / CLOCK_FPS


def _widened(
    peaks: Tensor, covered: list[int], widths: list[int], first: Any, count: int
) -> Tensor:
    """Join the maxima of stretches that are `covered` into those of wider ones, from `first` on."""
    taps = np.arange(max(-(-width // done) for done, width in zip(covered, widths)))
    offsets = first + np.minimum(np.outer(taps, covered), np.subtract(widths, covered))
    offsets = sent(torch.from_numpy(offsets.T[..., None].copy()), peaks.device)  # (B, taps, 1)
    index = (offsets + torch.arange(count, device=peaks.device)).clamp(max=peaks.shape[-1] - 1)
    return select(peaks, index.flatten(1)).unflatten(-1, (-1, count)).amax(-2)


class Grid:
    """Each item's own bins. Its FFT's length divides the longest, which serves them all."""

    def __init__(self, timing: Timing) -> None:
        self.timing, self.lengths = timing, timing.counting(lambda _, count: fft_length(count))
        self.bins = self.lengths.counting(lambda _, length: length // 2 + 1)

    def of_each(self, rule: Callable[[int], Any]) -> list[Any]:
        """Apply a rule to each item's count of samples."""
        return self.timing.values(lambda _, count: rule(count))

    def each(self, rule: Callable[[int], Any], other: Tensor, dims: int | None = None) -> Each:
        return self.timing.spread(self.of_each(rule), other, dims)

    def _stride(self, other: Tensor) -> Each:
        return self.each(lambda count: self.lengths.width // fft_length(count), other, 1)

    def from_longest(self, values: Tensor) -> Tensor:
        if self.bins.is_full:
            return values
        index = torch.arange(self.bins.width, device=values.device) * self._stride(values)
        return select(values, index.clamp(max=self.bins.width - 1))

    def to_longest(self, gain: Tensor) -> Tensor:
        if self.bins.is_full:
            return gain
        index = torch.arange(self.bins.width, device=gain.device) // self._stride(gain)
        return at_own_bins(select(gain, index), self.lengths, gain)

    def maxima(self, values: Tensor, widths: list[int], *starts: list[int]) -> list[Tensor]:
        """Return the highest of `(B, N, bins)` in stretches that start so far from each bin."""
        room, count = max(widths) + max(abs(k) for own in starts for k in own), values.shape[-1]
        covered = [min(widths)] * len(widths)
        peaks = max_pool1d(pad(values, (room, room)), covered[0], 1)
        if self.timing.is_full:
            return [peaks.narrow(-1, room + own[0], count) for own in starts]
        while any(MOST_TAPS * done < width for done, width in zip(covered, widths)):
            wider = [min(MOST_TAPS * done, width) for done, width in zip(covered, widths)]
            peaks, covered = _widened(peaks, covered, wider, 0, peaks.shape[-1]), wider
        return [_widened(peaks, covered, widths, np.add(own, room), count) for own in starts]

    def around(self, values: Tensor, reach: Callable[[int], int]) -> Tensor:
        """Return the highest of `(B, N, bins)` within `reach` of each."""
        reaches = self.of_each(reach)
        widths, starts = [2 * own + 1 for own in reaches], [-own for own in reaches]
        return self.maxima(values, widths, starts)[0]
