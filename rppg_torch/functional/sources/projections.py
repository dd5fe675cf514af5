"""Published projections of RGB traces onto a pulse. Each result has the sign of a contact PPG."""

import torch
from torch import Tensor

from rppg_torch._core.options import Fps
from rppg_torch._core.precision import constant, precise
from rppg_torch._core.series import centered, covering, deviation, overlap_add, relative
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.signals.filters import bandpass
from rppg_torch.functional.sources.eigen import eigenvectors

WINDOW_S = 1.6  # a beat at 40 bpm (Wang 2017, de Haan 2013)
POS_PLANE = ((0.0, 1.0, -1.0), (-2.0, 1.0, 1.0))
CHROM_PLANE = ((3.0, -2.0, 0.0), (1.5, 1.0, -1.5))


def _short_windows(traces: Tensor, fps: float, overlap: bool) -> Tensor:
    length = min(max(round(WINDOW_S * fps), 2), traces.shape[-1])
    return covering(traces.shape[-1], length, 1 if overlap else max(length // 2, 1), traces.device)


def _take(traces: Tensor, index: Tensor) -> Tensor:
    """Return `(..., windows, C, L)`."""
    return traces.index_select(-1, index.flatten()).unflatten(-1, index.shape).transpose(-3, -2)


@operation(3, "T")
def pos(traces: Tensor, *, fps: Fps, projection: Tensor | None = None) -> Tensor:
    """Project onto the plane orthogonal to the skin's tone (Wang 2017).

    In each 1.6 s window of traces over their mean, a = G - B and b = G + B - 2R; the pulse is
    the overlap-added ``a + b * std(a) / std(b)``, negated.

    Args:
        traces: ``(..., 3, T)``, RGB.
        fps: Samples a second.
        projection: ``(2, 3)``, other rows for a and b. It may be a parameter.

    Example:
        >>> pos(torch.ones(3, 90), fps=30).shape
        torch.Size([90])
    """
    fps = float(fps)
    if projection is not None and projection.shape != (2, 3):
        raise ValueError(f"expected projection of shape (2, 3), got {tuple(projection.shape)}")
    index = _short_windows(traces, fps, overlap=True)
    plane = constant(POS_PLANE if projection is None else projection, traces)
    a, b = (plane @ relative(_take(traces, index))).unbind(-2)
    return -overlap_add(a + b * deviation(a) / deviation(b), index, traces.shape[-1], taper=False)


@operation(3, "T")
def chrom(traces: Tensor, *, fps: Fps) -> Tensor:
    """Combine two chrominance signals (de Haan 2013).

    X = 3R - 2G and Y = 1.5R + G - 1.5B are band-passed; the pulse is ``X - Y * std(X) / std(Y)``
    in 1.6 s Hann windows.

    Args:
        traces: ``(..., 3, T)``, RGB.
        fps: Samples a second.
    """
    fps = float(fps)
    index = _short_windows(traces, fps, overlap=False)
    level = _take(traces, index).mean(-1, keepdim=True).abs() + 1e-6
    x, y = (
        constant(CHROM_PLANE, traces) @ (_take(bandpass(traces, fps=fps), index) / level)
    ).unbind(-2)
    return overlap_add(x - y * deviation(x) / deviation(y), index, traces.shape[-1])


@operation(3, "T")
def pbv(traces: Tensor) -> Tensor:
    """Keep the blood-volume signature and suppress all else (de Haan 2014).

    With C the traces over their mean and p their standard deviations as a unit vector, the
    weights are proportional to ``inverse(C C') p``.

    Args:
        traces: ``(..., 3, T)``, RGB; one window.
    """
    change = precise(relative(traces))
    signature = deviation(change)
    signature = signature / signature.norm(dim=-2, keepdim=True)
    covariance = change @ change.mT / traces.shape[-1]
    ridge = 1e-7 * covariance.diagonal(0, -2, -1).sum(-1)[..., None, None] + 1e-14
    eye = torch.eye(3, dtype=change.dtype, device=change.device)
    weights = torch.linalg.inv_ex(covariance + ridge * eye).inverse @ signature
    return -((weights * change).sum(-2) / (weights * signature).sum(-2)).to(traces.dtype)


def _green_without(traces: Tensor, direction: Tensor) -> Tensor:
    along = (direction * centered(traces)).sum(-2) / (direction.square().sum(-2) + 1e-12)
    return direction[..., 1, :] * along - centered(traces[..., 1, :])


@operation(3, "T")
def lgi(traces: Tensor) -> Tensor:
    """Project off the traces' first left singular vector, and take green (Pilz 2018).

    Args:
        traces: ``(..., 3, T)``, RGB; one window.
    """
    wide = precise(traces)
    return _green_without(traces, eigenvectors(wide @ wide.mT)[..., :1, :].mT.to(traces.dtype))


@operation(3, "T")
def omit(traces: Tensor) -> Tensor:
    """Project off the first column of the QR factorisation, and take green (Álvarez Casado 2023).

    That column is the first frame's colour, so no factorisation is needed.

    Args:
        traces: ``(..., 3, T)``, RGB; one window.
    """
    return _green_without(traces, traces[..., :1])
