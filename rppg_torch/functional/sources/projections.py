"""Published projections of RGB traces onto a pulse. Each result has the sign of a contact PPG."""

import torch
from torch import Tensor

from rppg_torch._core.options import Fps, Lengths
from rppg_torch._core.pieces import Pieces
from rppg_torch._core.precision import constant, precise
from rppg_torch._core.series import centered, deviation, relative
from rppg_torch._core.timing import UNPADDED, Timing
from rppg_torch.functional._shared.batches import timing_of
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.signals.filters import band_passed
from rppg_torch.functional.sources.eigen import eigenvectors

WINDOW_S = 1.6  # a beat at 40 bpm (Wang 2017, de Haan 2013)
POS_PLANE = ((0.0, 1.0, -1.0), (-2.0, 1.0, 1.0))
CHROM_PLANE = ((3.0, -2.0, 0.0), (1.5, 1.0, -1.5))


def _short_length(fps: float, count: int) -> int:
    return min(max(round(WINDOW_S * fps), 2), count)


def _balanced(pair: Tensor, timing: Timing) -> tuple[Tensor, Tensor]:
    """Return the two of `(..., 2, L)`, the second at the size of the first."""
    first, second = pair.unbind(-2)
    return first, second * deviation(first, timing) / deviation(second, timing)


def pos_pulse(traces: Tensor, timing: Timing, projection: Tensor | None = None) -> Tensor:
    if projection is not None and projection.shape != (2, 3):
        raise ValueError(f"expected projection of shape (2, 3), got {tuple(projection.shape)}")
    pieces = Pieces(timing, lambda fps, count: (_short_length(fps, count), 1), traces)
    plane = constant(POS_PLANE if projection is None else projection, traces)
    changes = relative(pieces.take(traces).transpose(-3, -2), pieces.timing)
    a, b = _balanced(plane @ changes, pieces.timing)
    return -pieces.joined(a + b, taper=False)


def chrom_pulse(traces: Tensor, timing: Timing) -> Tensor:
    def sizes(fps: float, count: int) -> "tuple[int, int]":
        return _short_length(fps, count), max(_short_length(fps, count) // 2, 1)

    pieces = Pieces(timing, sizes, traces)
    level = pieces.timing.mean(pieces.take(traces)).abs() + 1e-6
    changes = (pieces.take(band_passed(traces, timing)) / level).transpose(-3, -2)
    x, y = _balanced(constant(CHROM_PLANE, traces) @ changes, pieces.timing)
    return pieces.joined(x - y)


def pbv_pulse(traces: Tensor, timing: Timing) -> Tensor:
    change = precise(relative(traces, timing))
    signature = deviation(change, timing)
    signature = signature / signature.norm(dim=-2, keepdim=True)
    covariance = change @ change.mT / timing.counts(traces)
    ridge = 1e-7 * covariance.diagonal(0, -2, -1).sum(-1)[..., None, None] + 1e-14
    eye = torch.eye(3, dtype=change.dtype, device=change.device)
    weights = torch.linalg.inv_ex(covariance + ridge * eye).inverse @ signature
    return -((weights * change).sum(-2) / (weights * signature).sum(-2)).to(traces.dtype)


def _green_without(traces: Tensor, timing: Timing, direction: Tensor) -> Tensor:
    level = centered(traces, timing)
    along = (direction * level).sum(-2) / (direction.square().sum(-2) + 1e-12)
    return direction[..., 1, :] * along - level[..., 1, :]


def lgi_pulse(traces: Tensor, timing: Timing) -> Tensor:
    wide = precise(timing.cut(traces))
    first = eigenvectors(wide @ wide.mT)[..., :1, :].mT
    return _green_without(traces, timing, first.to(traces.dtype))


def omit_pulse(traces: Tensor, timing: Timing) -> Tensor:
    return _green_without(traces, timing, traces[..., :1])


@operation(3, "T", own_clocks="host", result="pulse")
def pos(
    traces: Tensor, *, fps: Fps, projection: Tensor | None = None, lengths: Lengths | None = None
) -> Tensor:
    """Project onto the plane orthogonal to the skin's tone (Wang 2017).

    In each 1.6 s window of traces over their mean, a = G - B and b = G + B - 2R; the pulse is
    the overlap-added ``a + b * std(a) / std(b)``, negated.

    Args:
        traces: ``(..., 3, T)``, RGB.
        fps: Samples a second.
        projection: ``(2, 3)``, other rows for a and b. It may be a parameter.
        lengths: Each item's samples before its padding.

    Example:
        >>> pos(torch.ones(3, 90), fps=30).shape
        torch.Size([90])
    """
    return pos_pulse(traces, timing_of(fps, lengths, traces, 2), projection)


@operation(3, "T", own_clocks="host", result="pulse")
def chrom(traces: Tensor, *, fps: Fps, lengths: Lengths | None = None) -> Tensor:
    """Combine two chrominance signals (de Haan 2013).

    X = 3R - 2G and Y = 1.5R + G - 1.5B are band-passed; the pulse is ``X - Y * std(X) / std(Y)``
    in 1.6 s Hann windows.

    Args:
        traces: ``(..., 3, T)``, RGB.
        fps: Samples a second.
        lengths: Each item's samples before its padding.
    """
    return chrom_pulse(traces, timing_of(fps, lengths, traces, 2))


@operation(3, "T")
def pbv(traces: Tensor) -> Tensor:
    """Keep the blood-volume signature and suppress all else (de Haan 2014).

    With C the traces over their mean and p their standard deviations as a unit vector, the
    weights are proportional to ``inverse(C C') p``.

    Args:
        traces: ``(..., 3, T)``, RGB; one window.
    """
    return pbv_pulse(traces, UNPADDED)


@operation(3, "T")
def lgi(traces: Tensor) -> Tensor:
    """Project off the traces' first left singular vector, and take green (Pilz 2018).

    Args:
        traces: ``(..., 3, T)``, RGB; one window.
    """
    return lgi_pulse(traces, UNPADDED)


@operation(3, "T")
def omit(traces: Tensor) -> Tensor:
    """Project off the first column of the QR factorisation, and take green (Álvarez Casado 2023).

    That column is the first frame's colour, so no factorisation is needed.

    Args:
        traces: ``(..., 3, T)``, RGB; one window.
    """
    return omit_pulse(traces, UNPADDED)
