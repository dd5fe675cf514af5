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

LEAST_OVERSAMPLING = 3  # An FFT is this much longer than its signal, or up to twice that.
HANN_HALF_WIDTH = 2  # of a line under a Hann taper, in cycles over the signal's length
MOST_STRETCHES = 6  # So many maxima are joined at a time, which bounds the memory.


def fft_length(count: int) -> int:
    return nested_length(LEAST_OVERSAMPLING * count)


def lobe_bins(count: int) -> int:
    """Return the half-width of a line in the spectrum of `count` samples."""
    return round(HANN_HALF_WIDTH * fft_length(count) / count)


def in_bins(hz: float, count: int) -> float:
    return hz * fft_length(count) / CLOCK_FPS


def _widened(
    maxima: Tensor, narrow: list[int], wide: list[int], starts: np.ndarray, bins: int
) -> Tensor:
    """Join the maxima of `narrow` stretches into those of `wide` ones, at so many `bins`.

    Each item has its own two widths, and its own start.
    """
    count = max(-(-needed // covered) for covered, needed in zip(narrow, wide))
    offsets = starts + np.minimum(np.outer(np.arange(count), narrow), np.subtract(wide, narrow))
    offsets = sent(torch.from_numpy(offsets.T[..., None].copy()), maxima.device)  # (B, count, 1)
    index = (offsets + torch.arange(bins, device=maxima.device)).clamp(max=maxima.shape[-1] - 1)
    return select(maxima, index.flatten(1)).unflatten(-1, (-1, bins)).amax(-2)


class FineGrid:
    """Each item's own bins. Its FFT's length divides the batch's longest, which serves them all."""

    def __init__(self, timing: Timing) -> None:
        self.timing = timing
        self.lengths = timing.counting(lambda _, count: fft_length(count))
        self.bins = self.lengths.counting(lambda _, length: length // 2 + 1)

    def listed(self, rule: Callable[[int], Any]) -> list[Any]:
        """Apply a rule to each item's count of samples."""
        return self.timing.values(lambda _, count: rule(count))

    def each(self, rule: Callable[[int], Any], other: Tensor, dims: int | None = None) -> Each:
        """The same, as a number that all items share or as a tensor beside `other`."""
        return self.timing.spread(self.listed(rule), other, dims)

    def _stride(self, other: Tensor) -> Each:
        return self.each(lambda count: self.lengths.width // fft_length(count), other, 1)

    def from_longest(self, values: Tensor) -> Tensor:
        """Pick each item's own bins from those of the longest FFT."""
        if self.bins.is_full:
            return values
        index = torch.arange(self.bins.width, device=values.device) * self._stride(values)
        return select(values, index.clamp(max=self.bins.width - 1))

    def to_longest(self, gain: Tensor) -> Tensor:
        """Turn a gain at each item's own bins into one for the longest FFT."""
        if self.bins.is_full:
            return gain
        index = torch.arange(self.bins.width, device=gain.device) // self._stride(gain)
        return at_own_bins(select(gain, index), self.lengths, gain)

    def maxima(self, values: Tensor, widths: list[int], *offsets: list[int]) -> list[Tensor]:
        """Return the highest of `(B, N, bins)` in a stretch at each of the `offsets` from each bin.

        The widths and each list of offsets have a value for each item.
        """
        bins = values.shape[-1]
        room = max(widths) + max(abs(offset) for each in offsets for offset in each)
        maxima = max_pool1d(pad(values, (room, room)), min(widths), 1)
        if self.timing.is_full:
            return [maxima.narrow(-1, room + each[0], bins) for each in offsets]
        covered = [min(widths)] * len(widths)
        while any(MOST_STRETCHES * done < width for done, width in zip(covered, widths)):
            wider = [min(MOST_STRETCHES * done, width) for done, width in zip(covered, widths)]
            maxima = _widened(maxima, covered, wider, np.zeros(1, int), maxima.shape[-1])
            covered = wider
        return [_widened(maxima, covered, widths, np.array(each) + room, bins) for each in offsets]

    def around(self, values: Tensor, reach: Callable[[int], int]) -> Tensor:
        """Return the highest of `(B, bins)` within `reach` of each bin."""
        reaches = self.listed(reach)
        widths, offsets = [2 * each + 1 for each in reaches], [-each for each in reaches]
        return self.maxima(values.unsqueeze(1), widths, offsets)[0].squeeze(1)
