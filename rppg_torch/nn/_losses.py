"""Modules for the losses."""

from torch import Tensor

from rppg_torch import functional as F
from rppg_torch._core.options import Fps, Lengths, Reduction
from rppg_torch.nn._base import Operation


class NegativePearsonLoss(Operation):
    """See `rppg_torch.functional.negative_pearson_loss`."""

    def __init__(self, *, reduction: Reduction = "mean") -> None:
        super().__init__(reduction=reduction)

    def forward(self, signal: Tensor, target: Tensor, lengths: Lengths | None = None) -> Tensor:
        return F.negative_pearson_loss(signal, target, lengths=lengths, **self._options())


class SNRLoss(Operation):
    """See `rppg_torch.functional.snr_loss`."""

    def __init__(self, *, fps: Fps, reduction: Reduction = "mean") -> None:
        super().__init__(fps=fps, reduction=reduction)

    def forward(
        self, signal: Tensor, bpm: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.snr_loss(signal, bpm, lengths=lengths, **self._options(fps))
