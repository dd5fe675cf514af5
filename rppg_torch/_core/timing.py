"""The rate and the length of each item in a padded batch, which the host knows.

What follows from them is worked out in Python, and is a plain number where all items agree. So one
piece of code serves an even batch, with no mask and no upload, and an uneven one in one pass.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.precision import like, sent

Each = Any  # a number that all items share, or a tensor with one for each
Rule = Callable[[float, int], Any]  # from an item's fps and its count of samples


class Timing:
    """The items are the first dimensions of a signal, `batch`, and time is its last."""

    def __init__(
        self, clocks: Sequence[tuple[float, int]], width: int = 0, batch: Sequence[int] = (-1,)
    ) -> None:
        """Take each item's fps and count, or one pair for all. `width` is the padded length."""
        is_shared = all(clock == clocks[0] for clock in clocks[1:])
        self.clocks, self.batch = tuple(clocks[:1] if is_shared else clocks), tuple(batch)
        self.width = width or max([count for _, count in self.clocks])
        self.is_full = all(count == self.width for _, count in self.clocks)
        self.is_even = is_shared and self.is_full
        self._uploaded: dict[tuple[Any, ...], Tensor] = {}

    @property
    def fps(self) -> float:
        """The rate of items that share one."""
        return self.clocks[0][0]

    def values(self, rule: Rule) -> list[Any]:
        return [rule(fps, count) for fps, count in self.clocks]

    def changed(self, rule: Callable[[float, int], tuple[float, int]]) -> "Timing":
        return Timing(self.values(rule), batch=self.batch)

    def counting(self, rule: Callable[[float, int], int]) -> "Timing":
        """Return the same items with counts of something else, such as windows or bins."""
        return self.changed(lambda fps, count: (fps, rule(fps, count)))

    def flat(self, repeats: int = 1) -> "Timing":
        """Return that of the flattened batch, in which each item has so many regions."""
        return Timing([clock for clock in self.clocks for _ in range(repeats)], self.width)

    def spread(self, values: Sequence[Any], other: Tensor, dims: int | None = None) -> Each:
        """Give each item its value, beside `other`, with its dimensions or `dims` of their own."""
        if all(value == values[0] for value in values[1:]):
            return values[0]
        dims = other.ndim - len(self.batch) if dims is None else dims
        table = np.reshape(values, (*self.batch, *[1] * dims))
        if table.dtype.kind == "f":
            return like(table, other)
        return sent(torch.from_numpy(table), other.device)

    def each(self, rule: Rule, other: Tensor, dims: int | None = None) -> Each:
        return self.spread(self.values(rule), other, dims)

    def each_fps(self, other: Tensor, dims: int | None = None) -> Each:
        return self.spread([fps for fps, _ in self.clocks], other, dims)

    def counts(self, other: Tensor) -> Each:
        if self.is_full:
            return other.shape[-1]
        key = ("counts", other.device, other.ndim)
        if key not in self._uploaded:
            self._uploaded[key] = self.each(lambda _, count: count, other)
        return self._uploaded[key]

    def lasts(self, other: Tensor) -> Each:
        """Return the index of each item's last sample, `(*batch, 1)`."""
        if self.is_full:
            return other.shape[-1] - 1
        return self.each(lambda _, count: count - 1, other, 1)

    def cut(self, signal: Tensor, fill: float = 0) -> Tensor:
        """Fill the padding."""
        if self.is_full:
            return signal
        key = ("padding", signal.device, signal.ndim)
        if key not in self._uploaded:
            index = torch.arange(self.width, device=signal.device)
            self._uploaded[key] = index >= self.counts(signal)
        return signal.masked_fill(self._uploaded[key], fill)

    def held(self, signal: Tensor) -> Tensor:
        """Fill the padding with each item's last sample."""
        if self.is_full:
            return signal
        index = torch.arange(self.width, device=signal.device)
        return select(signal, index.clamp(max=self.lasts(signal)))

    def mean(self, signal: Tensor) -> Tensor:
        """Return `(..., 1)`, over each item's own samples."""
        if self.is_full:
            return signal.mean(-1, keepdim=True)
        return self.cut(signal).sum(-1, keepdim=True) / self.counts(signal)


def even(fps: float, count: int) -> Timing:
    return Timing([(fps, count)])


UNPADDED = even(math.nan, 1)  # for signals of any length, where their rate does not matter


def aligned(index: Tensor, signal: Tensor) -> Tensor:
    """Expand `(*batch, N)` over the dimensions that a signal has between its items and time."""
    between = [1] * (signal.ndim - index.ndim)
    return index.view(*index.shape[:-1], *between, -1).expand(*signal.shape[:-1], -1)


def select(signal: Tensor, index: Tensor) -> Tensor:
    """Take the samples at `(N,)` indices, or at each item's own, `(*batch, N)`."""
    if index.ndim == 1:
        return signal.index_select(-1, index)
    return signal.gather(-1, aligned(index, signal))


def summed(values: Tensor, index: Tensor, count: int) -> Tensor:
    """Add the values into so many samples, at indices as in `select`."""
    zeros = values.new_zeros(*values.shape[:-1], count)
    if index.ndim == 1:
        return zeros.index_add(-1, index, values)
    return zeros.scatter_add(-1, aligned(index, values), values)
