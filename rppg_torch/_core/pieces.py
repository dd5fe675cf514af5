"""Cutting signals into overlapping pieces, and joining those again."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from rppg_torch._core.precision import TINY
from rppg_torch._core.series import ramp
from rppg_torch._core.timing import Timing, select, summed

Sizes = Callable[[float, int], tuple[int, int]]  # from an item's fps and count: a length and a hop


def take_pieces(signal: Tensor, index: Tensor) -> Tensor:
    """Return `(..., pieces, L)`, at all or some of the `Pieces.index`."""
    return select(signal, index.flatten(-2)).unflatten(-1, index.shape[-2:])


def take_windows(cells: Tensor, index: Tensor) -> Tensor:
    """The same for `(..., rows, cols, 3, T)`, as `(..., pieces, rows, cols, 3, L)`."""
    return take_pieces(cells, index).movedim(-2, -5)


class Pieces:
    """An item with fewer pieces than another repeats its last, which then counts for nothing."""

    def __init__(self, whole: Timing, sizes: Sizes, other: Tensor, *, to_end: bool = True) -> None:
        """With `to_end`, a last piece that overlaps more covers what whole hops leave over."""

        def number(fps: float, count: int) -> int:
            length, hop = sizes(fps, count)
            return (count - length + (hop - 1 if to_end else 0)) // hop + 1

        self._whole, self._numbers = whole, whole.counting(number)
        self.timing = whole.counting(lambda fps, count: sizes(fps, count)[0])  # of one piece
        hop = whole.each(lambda fps, count: sizes(fps, count)[1], other, 1)
        last = whole.each(lambda fps, count: count - sizes(fps, count)[0], other, 1)
        starts = (hop * torch.arange(self._numbers.width, device=other.device)).clamp(max=last)
        self.index = starts.unsqueeze(-1) + torch.arange(self.timing.width, device=other.device)
        if not self.timing.is_full:
            self.index = self.index.clamp(max=whole.width - 1)

    def take(self, signal: Tensor) -> Tensor:
        return take_pieces(signal, self.index)

    def joined(self, pieces: Tensor, *, taper: bool = True) -> Tensor:
        """Average `(..., pieces, L)` back into a signal."""
        position = (ramp(self.timing.width, pieces) + 0.5) / self.timing.counts(pieces)
        weights = torch.sin(math.pi * position) ** (2 if taper else 0)
        if self.index.ndim == 2 and self.timing.is_full:
            weights = weights.expand(self.index.shape)
        else:
            weights = self._numbers.cut(self.timing.cut(weights.expand_as(pieces)).mT).mT
        index, width = self.index.flatten(-2), self._whole.width
        total = summed((pieces * weights).flatten(-2), index, width)
        return total / summed(weights.flatten(-2), index, width).clamp(min=TINY)
