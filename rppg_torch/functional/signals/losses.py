"""Losses for training through the pipeline."""

from torch import Tensor

from rppg_torch._core.checks import check_choice, check_paired
from rppg_torch._core.options import Fps, Lengths, Reduction
from rppg_torch._core.series import FLAT
from rppg_torch.functional._shared.batches import within
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.signals.rates import snr


def _reduce(loss: Tensor, reduction: str) -> Tensor:
    check_choice("reduction", reduction, ("mean", "sum", "none"))
    return loss if reduction == "none" else getattr(loss, reduction)()


@operation("T", others={"target": ("T",)}, own_clocks="device")
def _pearson_distance(signal: Tensor, target: Tensor, *, lengths: Lengths | None) -> Tensor:
    count = signal.shape[-1]
    share: Tensor | float = 1 / count  # of each sample in a mean
    if isinstance(lengths, Tensor):
        share = within(lengths, count).to(signal.dtype) / lengths.unsqueeze(-1)

    def standardised(values: Tensor) -> Tensor:
        level = values - (values * share).sum(-1, keepdim=True)
        return level * ((level.square() * share).sum(-1, keepdim=True) + FLAT).rsqrt()

    return 1 - (standardised(signal) * standardised(target.to(signal)) * share).sum(-1)


def negative_pearson_loss(
    signal: Tensor,
    target: Tensor,
    *,
    reduction: Reduction = "mean",
    lengths: Lengths | None = None,
) -> Tensor:
    """Return 1 less the correlation of two signals: 0 when they match, 2 when one is inverted.

    Args:
        signal: ``(..., T)``.
        target: ``(..., T)``.
        reduction: How to combine the batch.
        lengths: Each item's samples before its padding.

    Example:
        >>> negative_pearson_loss(torch.tensor([1.0, 3.0]), torch.tensor([5.0, 4.0]))
        tensor(2.)
    """
    check_paired("target", target, 1, signal)
    return _reduce(_pearson_distance(signal, target, lengths=lengths), reduction)


def snr_loss(
    signal: Tensor,
    bpm: Tensor,
    *,
    fps: Fps,
    reduction: Reduction = "mean",
    lengths: Lengths | None = None,
) -> Tensor:
    """Return the negated `snr` at the true rate, in dB. It needs no aligned waveform.

    Args:
        signal: ``(..., T)``.
        bpm: ``(...)``, the true rate.
        fps: Samples a second.
        reduction: How to combine the batch.
        lengths: Each item's samples before its padding.
    """
    return _reduce(-snr(signal, fps=fps, bpm=bpm, lengths=lengths), reduction)
