"""Short-time spectra, and their peaks."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from rppg_torch._core.checks import check_choice
from rppg_torch._core.options import Fps, Frequencies, Lengths, Taper
from rppg_torch._core.precision import TINY, constant, precise
from rppg_torch._core.series import (
    centered,
    is_peak,
    ramp,
    sample,
    vertex,
    window_sizes,
)
from rppg_torch._core.timing import UNPADDED, Timing, even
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


def _basis(length: int, fps: float, freqs: Tensor, taper: str | None) -> Tensor:
    angle = (-2 * math.pi / fps) * torch.outer(ramp(length, freqs), freqs)
    basis = torch.stack([angle.cos(), angle.sin()])
    if taper is None:
        return basis
    weights = taper_weights(ramp(length, freqs) / length, taper).unsqueeze(-1)
    basis = basis * (weights / (weights.sum() + TINY))
    return basis - basis.mean(1, keepdim=True)


@lru_cache(KEPT_BASES)
def _kept_basis(
    length: int, fps: float, freqs_hz: tuple[float, ...], taper: str | None, dtype: torch.dtype
) -> Tensor:
    with torch.inference_mode(False):  # a later caller may want a gradient
        freqs = torch.tensor(freqs_hz, dtype=torch.float64, device="cpu")
        return _basis(length, fps, freqs, taper).to(dtype)


def fourier_basis(
    length: int, fps: float, freqs_hz: Frequencies, taper: str | None, other: Tensor
) -> Tensor:
    """Return `(2, length, F)`: the tapered cosines and negated sines, blind to a window's mean.

    With no `taper` they are plain, and see the mean.
    """
    freqs = frequencies(freqs_hz, precise(other.new_empty(0)))
    if is_plain_cpu(freqs) and length * len(freqs) <= CHUNK_VALUES:
        return _kept_basis(length, fps, tuple(freqs.tolist()), taper, other.dtype)
    return _basis(length, fps, freqs, taper).to(other.dtype)


class Windowing:
    """The whole windows of signals at one rate. An item that is shorter is one window."""

    def __init__(self, timing: Timing, window_s: float, hop_s: float) -> None:
        self.timing, self.fps = timing, timing.fps
        self.length, self.hop = window_sizes(timing.width, self.fps, window_s, hop_s)
        self.within = timing.counting(lambda _, count: min(count, self.length))  # one window
        self.windows = timing.counting(lambda _, count: max(count - self.length, 0) // self.hop + 1)

    def frames(self, signal: Tensor) -> Tensor:
        """Return a view, `(..., windows, L)`."""
        return signal.unfold(-1, self.length, self.hop)

    def centers_s(self, other: Tensor) -> Tensor:
        """Return `(windows,)`, or `(B, windows)` if they differ."""
        first = self.within.each(lambda fps, length: length / 2 / fps, other, 1)
        return ramp(self.windows.width, other) * (self.hop / self.fps) + first

    def along(self, values: Tensor) -> Tensor:
        """Interpolate the windows' values, `(..., windows)`, to each sample."""
        position = (ramp(self.timing.width, values) - self.length / 2) / self.hop
        return sample(values, position, self.windows)

    def weights(self, taper: str, frames: Tensor, offset: float = 0) -> Tensor:
        """Return a taper whose sum is 1, to multiply `frames` with."""
        position = (ramp(self.length, frames) + offset) / self.within.counts(frames)
        weights = self.within.cut(taper_weights(position, taper))
        return weights / (weights.sum(-1, keepdim=True) + TINY)

    def _factors(self, signal: Tensor, freqs_hz: Frequencies, taper: str) -> tuple[Tensor, ...]:
        """Return the frames, and the cosines and sines that transform them."""
        frames = self.frames(centered(signal, self.timing))
        if self.within.is_full:
            return frames, *fourier_basis(self.length, self.fps, freqs_hz, taper, signal)
        tapered = (frames - self.within.mean(frames)) * self.weights(taper, frames)
        return tapered, *fourier_basis(self.length, self.fps, freqs_hz, None, signal)

    def spectra(
        self, signal: Tensor, freqs_hz: Frequencies, taper: str = "hann"
    ) -> tuple[Tensor, Tensor]:
        """Return the real and the imaginary part, each `(..., windows, F)`."""
        frames, cosines, sines = self._factors(signal, freqs_hz, taper)
        rows, shape = frames.reshape(-1, self.length), (*frames.shape[:-1], -1)
        return (rows @ cosines).view(shape), (rows @ sines).view(shape)

    def power(self, signal: Tensor, freqs_hz: Frequencies, taper: str = "hann") -> Tensor:
        """Return `(..., windows, F)`."""
        frames, cosines, sines = self._factors(signal, freqs_hz, taper)
        shape = (*frames.shape[:-1], cosines.shape[1])
        if is_plain_cpu(frames) and is_plain_cpu(cosines) and math.prod(shape) > CHUNK_VALUES:
            return _power_by_chunk(frames.reshape(-1, *frames.shape[-2:]), cosines, sines).view(
                shape
            )
        rows = frames.reshape(-1, self.length)
        imaginary = rows @ sines
        return (rows @ cosines).square().addcmul(imaginary, imaginary).view(shape)


def _power_by_chunk(frames: Tensor, cosines: Tensor, sines: Tensor) -> Tensor:
    power = large_empty((*frames.shape[:-1], cosines.shape[1]), frames)
    step = max(CHUNK_VALUES // math.prod(power.shape[1:]), 1)
    for part, out in zip(frames.split(step), power.split(step)):
        part = part.contiguous()
        imaginary = part @ sines
        torch.matmul(part, cosines, out=out).square_().addcmul_(imaginary, imaginary)
    return power


@operation("T")
def stft(
    signal: Tensor,
    *,
    fps: Fps,
    window_s: float,
    hop_s: float,
    freqs_hz: Frequencies,
    taper: Taper = "hann",
    lengths: Lengths | None = None,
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
        lengths: Each item's samples before its padding.

    Returns:
        Complex ``(..., F, windows)``.

    Example:
        >>> stft(torch.zeros(600), fps=30, window_s=10, hop_s=1, freqs_hz=[1.0, 1.5]).shape
        torch.Size([2, 11])
    """
    windowing = Windowing(even(float(fps), signal.shape[-1]), window_s, hop_s)
    return torch.complex(*windowing.spectra(signal, freqs_hz, taper)).mT


@operation("T")
def spectrogram(
    signal: Tensor,
    *,
    fps: Fps,
    window_s: float,
    hop_s: float,
    freqs_hz: Frequencies,
    taper: Taper = "hann",
    lengths: Lengths | None = None,
) -> Tensor:
    """Return the power of `stft`, ``(..., F, windows)``, for the same arguments."""
    windowing = Windowing(even(float(fps), signal.shape[-1]), window_s, hop_s)
    return windowing.power(signal, freqs_hz, taper).mT


def strongest_peak(power: Tensor, peaks: Tensor | None = None, extent: Timing = UNPADDED) -> Tensor:
    """Return the index of the highest local maximum: a slope at the band's edge is not a rhythm.

    Here and below, `extent` counts each item's frequencies.
    """
    peaks = is_peak(power, extent) if peaks is None else peaks
    return extent.cut(torch.where(peaks, power, power * 1e-6), -1).argmax(-1)


def refine_each(power: Tensor, freqs: Tensor, index: Tensor, extent: Timing = UNPADDED) -> Tensor:
    """Return the tops of the log-parabolas at `(..., N)` indices into `(..., F)`, in Hz."""
    floor = extent.cut(power).amax(-1, keepdim=True) * 1e-9 + TINY
    offset = vertex((power + floor).log(), index, extent)
    neighbour = (index + torch.where(offset < 0, -1, 1)).clamp(0, freqs.shape[-1] - 1)
    freqs = freqs.expand(*index.shape[:-1], -1)
    return freqs.gather(-1, index).lerp(freqs.gather(-1, neighbour), offset.abs())


def refine(power: Tensor, freqs: Tensor, index: Tensor, extent: Timing = UNPADDED) -> Tensor:
    """The same, for one index into each spectrum."""
    return refine_each(power, freqs, index.unsqueeze(-1), extent).squeeze(-1)
