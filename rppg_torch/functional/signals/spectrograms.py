"""Short-time spectra, and their peaks."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from rppg_torch._core.checks import check_choice
from rppg_torch._core.options import Fps, Frequencies, Taper
from rppg_torch._core.precision import TINY, constant, precise
from rppg_torch._core.series import (
    centered,
    is_peak,
    ramp,
    vertex,
    window_sizes,
)
from rppg_torch._kernels.dispatch import is_plain_cpu, large_empty
from rppg_torch.functional._shared.contract import operation

TAPERS = {"hann": 0.5, "hamming": 0.54, "boxcar": 1.0}  # a in a - (1 - a) cos
CHUNK_VALUES = 2**19  # results made at a time on the CPU, to stay in its cache
KEPT_BASES = 12  # a measurement uses about eight, and they cost more than applying them


def frequencies(freqs_hz: Frequencies, other: Tensor) -> Tensor:
    freqs = constant(freqs_hz, other)
    if freqs.ndim != 1 or not len(freqs):
        raise ValueError(f"expected freqs_hz of shape (F,), got {tuple(freqs.shape)}")
    return freqs


def taper_weights(position: Tensor, taper: str) -> Tensor:
    """Return a taper's weight at each `position`, which runs from 0 to 1 through a window."""
    check_choice("taper", taper, TAPERS)
    return TAPERS[taper] - (1 - TAPERS[taper]) * torch.cos(2 * math.pi * position)


def _basis(length: int, fps: float, freqs: Tensor, taper: str) -> Tensor:
    angle = (-2 * math.pi / fps) * torch.outer(ramp(length, freqs), freqs)
    weights = taper_weights(ramp(length, freqs) / length, taper).unsqueeze(-1)
    basis = torch.stack([angle.cos(), angle.sin()]) * (weights / (weights.sum() + TINY))
    return basis - basis.mean(1, keepdim=True)


@lru_cache(KEPT_BASES)
def _kept_basis(
    length: int, fps: float, freqs_hz: tuple[float, ...], taper: str, dtype: torch.dtype
) -> Tensor:
    with torch.inference_mode(False):  # a later caller may want a gradient
        freqs = torch.tensor(freqs_hz, dtype=torch.float64, device="cpu")
        return _basis(length, fps, freqs, taper).to(dtype)


def fourier_basis(
    length: int, fps: float, freqs_hz: Frequencies, taper: str, other: Tensor
) -> Tensor:
    """Return `(2, length, F)`: the tapered cosines and negated sines, blind to a window's mean."""
    freqs = frequencies(freqs_hz, precise(other.new_empty(0)))
    if is_plain_cpu(freqs) and length * len(freqs) <= CHUNK_VALUES:
        return _kept_basis(length, fps, tuple(freqs.tolist()), taper, other.dtype)
    return _basis(length, fps, freqs, taper).to(other.dtype)


@operation("T")
def stft(
    signal: Tensor,
    *,
    fps: Fps,
    window_s: float,
    hop_s: float,
    freqs_hz: Frequencies,
    taper: Taper = "hann",
) -> Tensor:
    """Transform each whole window, less its mean, at just the chosen frequencies.

    A cosine of amplitude 1 has magnitude 0.5, and its phase is that at the window's start.

    Args:
        signal: ``(..., T)``. If it is shorter than a window, it is one window.
        fps: Samples a second.
        window_s: The windows' length, rounded to whole samples.
        hop_s: The step between them, rounded too.
        freqs_hz: ``(F,)``, at any spacing.
        taper: The windows' shape.

    Returns:
        Complex ``(..., F, windows)``.

    Example:
        >>> stft(torch.zeros(600), fps=30, window_s=10, hop_s=1, freqs_hz=[1.0, 1.5]).shape
        torch.Size([2, 11])
    """
    fps = float(fps)
    length, hop = window_sizes(signal.shape[-1], fps, window_s, hop_s)
    frames = centered(signal).unfold(-1, length, hop).contiguous()
    cosines, sines = fourier_basis(length, fps, freqs_hz, taper, signal)
    return torch.complex(frames @ cosines, frames @ sines).mT


@operation("T")
def spectrogram(
    signal: Tensor,
    *,
    fps: Fps,
    window_s: float,
    hop_s: float,
    freqs_hz: Frequencies,
    taper: Taper = "hann",
) -> Tensor:
    """Return the power of `stft`, ``(..., F, windows)``, for the same arguments."""
    fps = float(fps)
    length, hop = window_sizes(signal.shape[-1], fps, window_s, hop_s)
    frames = centered(signal).reshape(-1, signal.shape[-1]).unfold(-1, length, hop)
    cosines, sines = fourier_basis(length, fps, freqs_hz, taper, signal)
    count, bins = frames.shape[1], cosines.shape[1]
    if not (is_plain_cpu(frames) and is_plain_cpu(cosines)):
        power = (frames @ cosines).square() + (frames @ sines).square()
    else:
        power, step = (
            large_empty((len(frames), count, bins), signal),
            max(CHUNK_VALUES // count // bins, 1),
        )
        for part, out in zip(frames.split(step), power.split(step)):
            part = part.contiguous()
            imaginary = part @ sines
            torch.matmul(part, cosines, out=out).square_().addcmul_(imaginary, imaginary)
    return power.reshape(*signal.shape[:-1], count, bins).mT


def strongest_peak(power: Tensor, peaks: Tensor | None = None) -> Tensor:
    """Return the index of the highest local maximum: a slope at the band's edge is not a rhythm."""
    return torch.where(is_peak(power) if peaks is None else peaks, power, power * 1e-6).argmax(-1)


def refine_each(power: Tensor, freqs: Tensor, index: Tensor) -> Tensor:
    """Return the tops of the log-parabolas at `(..., N)` indices into `(..., F)`, in Hz."""
    floor = power.amax(-1, keepdim=True) * 1e-9 + TINY
    offset = vertex((power + floor).log(), index)
    neighbour = (index + torch.where(offset < 0, -1, 1)).clamp(0, freqs.shape[-1] - 1)
    freqs = freqs.expand(*index.shape[:-1], -1)
    return freqs.gather(-1, index).lerp(freqs.gather(-1, neighbour), offset.abs())


def refine(power: Tensor, freqs: Tensor, index: Tensor) -> Tensor:
    """The same, for one index into each spectrum."""
    return refine_each(power, freqs, index.unsqueeze(-1)).squeeze(-1)
