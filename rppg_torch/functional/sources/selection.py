"""Choosing the pulse among separated components."""

import torch
from torch import Tensor

from rppg_torch._core.checks import check_choice
from rppg_torch._core.options import Fps, Lengths, Selector, Width
from rppg_torch._core.series import FLAT, centered, ramp
from rppg_torch._core.timing import Timing
from rppg_torch.functional._shared.batches import timing_of
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional._shared.nan import without_nan
from rppg_torch.functional.signals.periodogram import own_periodogram
from rppg_torch.functional.signals.rates import SNR_BAND_HZ, snr_of
from rppg_torch.functional.sources.fusion import fusion_score
from rppg_torch.functional.sources.markov import STATES, markov_score

SILENT_SCORE = -1e4  # of a flat component, which is chosen only if all are flat


def _scores(
    sources: Tensor, timing: Timing, by: Selector, band: str, matrix: Tensor | None
) -> Tensor:
    if matrix is not None and by not in STATES:
        raise ValueError(f"a matrix needs by to be one of {', '.join(STATES)}; got {by!r}")
    if isinstance(by, int):
        check_choice("a fixed index", by, range(sources.shape[-2]))
        return (SILENT_SCORE * (ramp(sources.shape[-2], sources) != by)).expand(sources.shape[:-1])
    check_choice("by", by, ("fusion", "peak", "snr", *STATES))
    if by == "fusion":
        scores = fusion_score(sources, timing)
    elif by in ("peak", "snr"):
        spectrum = own_periodogram(sources, timing, SNR_BAND_HZ, "boxcar")
        scores = snr_of(spectrum) if by == "snr" else (spectrum.power.amax(-1) + 1e-9).log()
    else:
        scores = markov_score(sources, timing, by, band, matrix)
    variance = timing.mean(centered(sources, timing).square()).squeeze(-1)
    audible = variance > 1e-10 * variance.amax(-1, keepdim=True) + FLAT
    return torch.where(audible, scores, SILENT_SCORE)


def blended(
    sources: Tensor,
    timing: Timing,
    by: Selector,
    softness: float,
    band: str = "narrow",
    matrix: Tensor | None = None,
) -> Tensor:
    scores = _scores(sources, timing, by, band, matrix)
    if softness > 0:
        weights = torch.softmax(scores / softness, -1)
    else:
        weights = ramp(scores.shape[-1], sources) == scores.argmax(-1, keepdim=True)
    return (weights.unsqueeze(-1) * sources).sum(-2)


@operation("C", "T", own_nan=True, own_clocks="host")
def select_component(
    sources: Tensor,
    *,
    fps: Fps,
    by: Selector = "fusion",
    band: Width = "narrow",
    matrix: Tensor | None = None,
    lengths: Lengths | None = None,
) -> Tensor:
    """Return the index, ``(...)``, of the component that is most like a pulse.

    An index cannot be NaN, so a component that holds one is passed over, as a flat one is.

    Args:
        sources: ``(..., C, T)``, about 10 s.
        fps: Samples a second.
        by: A fixed index; the highest spectral ``"peak"``; selfSNR (``"snr"``); a Markov model of
            Wedekind 2015; or ``"fusion"``, which weighs how far the peak stands out from a
            sloping spectrum, its second harmonic, and how smooth and even the component is.
        band: The Markov model's band: 0.25-7 Hz, or 0.5-5 Hz.
        matrix: A matrix from `fit_markov`, in place of the published one.
        lengths: Each item's samples before its padding.

    Example:
        >>> beat = torch.sin(2 * torch.pi * 1.2 * torch.arange(300) / 30)
        >>> select_component(torch.stack([torch.zeros(300), beat]), fps=30)
        tensor(1)
    """
    timing = timing_of(fps, lengths, sources, 2)
    return _scores(without_nan(sources, 1)[0], timing, by, band, matrix).argmax(-1)


@operation("C", "T", own_clocks="host", result="pulse")
def blend_components(
    sources: Tensor,
    *,
    fps: Fps,
    by: Selector = "snr",
    band: Width = "narrow",
    matrix: Tensor | None = None,
    softness: float = 1.0,
    lengths: Lengths | None = None,
) -> Tensor:
    """Mix the components by the softmax of their scores: `select_component` for training.

    The Markov scores count states, so only the spectral ones pass a gradient to the choice.

    Args:
        sources: ``(..., C, T)``.
        fps: Samples a second.
        by: As in `select_component`, like ``band`` and ``matrix``.
        softness: The softmax's temperature, in the score's unit: dB for ``"snr"``. At 0 the best
            component comes back alone.
        lengths: Each item's samples before its padding.

    Returns:
        ``(..., T)``.
    """
    return blended(sources, timing_of(fps, lengths, sources, 2), by, softness, band, matrix)
