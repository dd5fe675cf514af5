"""Statistics that change slowly: signals cut into short blocks, and regression near each block."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.series import ramp
from rppg_torch._core.timing import Timing, select, summed

BLOCK_S = 1 / 3  # Weights change this often, which is about the length of a blink.


def _block_samples(fps: float, _: int) -> int:
    return max(round(BLOCK_S * fps), 1)


class Blocks:
    """Rearranges signals `(B, N, T)` as `(B, blocks, L, N)`, and back.

    The blocks of a slower video hold fewer samples, and zeros fill them up to `L`.
    """

    def __init__(self, timing: Timing, present: Tensor) -> None:
        """`present`, `(B, 1, T)`, is 1 at the samples that count and 0 elsewhere."""
        sizes = timing.counting(_block_samples)
        self._samples, self._length = timing.width, sizes.width
        self._count = max(timing.values(lambda fps, count: -(-count // _block_samples(fps, count))))
        self._slots = None  # where each sample goes, if the blocks differ in size
        if not sizes.is_full:
            size = timing.each(_block_samples, present, 1)
            index = torch.arange(timing.width, device=present.device)
            slots = index // size * self._length + index % size
            self._slots = slots.clamp(max=self._count * self._length - 1)
        self.filled = self.split(present).sum((-2, -1))  # (B, blocks), the samples in each

    def split(self, signals: Tensor) -> Tensor:
        """Return the blocks of signals whose padding is zeros."""
        room = self._count * self._length
        if self._slots is not None:
            signals = summed(signals, self._slots, room)
        padded = pad(signals.mT, (0, 0, 0, room - signals.shape[-1]))
        return padded.unflatten(-2, (self._count, -1))

    def join(self, blocks: Tensor) -> Tensor:
        signals = blocks.flatten(-3, -2).mT
        if self._slots is not None:
            return select(signals, self._slots)
        return pad(signals, (0, self._samples - signals.shape[-1]))

    def averager(self, reach_s: float) -> Tensor:
        """Return the matrix, `(B, blocks, blocks)`, that turns sums over blocks into local means.

        Its weights form a triangle, which ends `reach_s` from each block.
        """
        index = ramp(self._count, self.filled)
        weights = (1 - (index.unsqueeze(-1) - index).abs() * (BLOCK_S / reach_s)).clamp(min=0)
        return weights / (self.filled @ weights).clamp(min=1).unsqueeze(-1)


def regress_out(signals: Tensor, regressors: Tensor, averager: Tensor) -> Tensor:
    """Subtract from `(B, blocks, L, N)` signals what `(B, blocks, L, Z)` explain near each block.

    The fit has a Tikhonov penalty of 1, so a regressor that stays well below 1 removes nothing.
    """

    def local_covariance(other: Tensor) -> Tensor:  # (B * blocks, Z, N or Z)
        products = regressors.mT.bmm(other)
        return averager.bmm(products.view(*averager.shape[:2], -1)).view(products.shape)

    shape, count = signals.shape, regressors.shape[-1]
    signals, regressors = signals.flatten(0, 1), regressors.flatten(0, 1)
    penalty = torch.eye(count, dtype=signals.dtype, device=signals.device)
    inverse = torch.linalg.inv_ex(local_covariance(regressors) + penalty).inverse
    return signals.baddbmm(regressors.bmm(inverse), local_covariance(signals), alpha=-1).view(shape)
