"""Signals that are stacked for one transform, and fetched again by their names."""

import torch
from torch import Tensor


class Stack:
    """Joins `(B, T)` signals, and groups of them, `(B, N, T)`, along dimension 1.

    Example:
        >>> stack = Stack(green=torch.ones(1, 9), light=torch.zeros(1, 3, 9))
        >>> totals = stack.unpack(stack.packed.sum(-1))
        >>> totals["green"], totals["light"]
        (tensor([9.]), tensor([[0., 0., 0.]]))
    """

    def __init__(self, **signals: Tensor) -> None:
        groups = [x.unsqueeze(1) if x.ndim == 2 else x for x in signals.values()]
        self._is_single = {name: x.ndim == 2 for name, x in signals.items()}
        self._sizes = [group.shape[1] for group in groups]
        self.packed = torch.cat(groups, 1)

    def unpack(self, results: Tensor) -> dict[str, Tensor]:
        """Give each signal its part of `(B, N, ...)` results that were made from `packed`."""
        parts = zip(self._is_single.items(), results.split(self._sizes, 1))
        return {name: part.squeeze(1) if is_single else part for (name, is_single), part in parts}
