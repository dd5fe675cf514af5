"""Losses for training through the pipeline."""

from torch import Tensor

from rppg_torch._core.checks import check_choice, check_shape
from rppg_torch._core.options import Reduction
from rppg_torch._core.series import zscore
from rppg_torch.functional._contract import operation
from rppg_torch.functional._spectral import snr


def _reduce(loss: Tensor, reduction: str) -> Tensor:
    check_choice("reduction", reduction, ("mean", "sum", "none"))
    return loss if reduction == "none" else getattr(loss, reduction)()


@operation("T")
def negative_pearson_loss(
    signal: Tensor, target: Tensor, *, reduction: Reduction = "mean"
) -> Tensor:
    """Return 1 less the correlation of two signals: 0 when they match, 2 when one is inverted.

    Args:
        signal: ``(..., T)``.
        target: ``(..., T)``.
        reduction: How to combine the batch.

    Example:
        >>> negative_pearson_loss(torch.tensor([1.0, 3.0]), torch.tensor([5.0, 4.0]))
        tensor(2.)
    """
    check_shape("target", target, signal.shape[-1])
    return _reduce(1 - (zscore(signal) * zscore(target.to(signal))).mean(-1), reduction)


@operation("T")
def snr_loss(signal: Tensor, bpm: Tensor, *, fps: float, reduction: Reduction = "mean") -> Tensor:
    """Return the negated `snr` at the true rate, in dB. It needs no aligned waveform.

    Args:
        signal: ``(..., T)``.
        bpm: ``(...)``, the true rate.
        fps: Samples a second.
        reduction: How to combine the batch.
    """
    return _reduce(-snr(signal, fps=fps, bpm=bpm), reduction)
