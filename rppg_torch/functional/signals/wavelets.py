"""The Morlet wavelet transform."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.checks import check_shape
from rppg_torch._core.options import Fps, Frequencies, Lengths
from rppg_torch._core.series import centered, fast_length, ramp
from rppg_torch._core.timing import Each
from rppg_torch._kernels.cpu.threads import in_threads
from rppg_torch._kernels.dispatch import is_plain_cpu, large_empty
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.signals.filters import apply_gain
from rppg_torch.functional.signals.spectrograms import frequencies

OMEGA = 6.0  # the wavelet's radians per standard deviation of its envelope
REACH_SIGMAS = 4.0  # beyond which the envelope is nothing
INVERSE_STEPS = 24
CHUNK_VALUES = 2**18  # coefficients made at a time on the CPU, to stay in its cache


def wavelet_response(ratio: Tensor) -> Tensor:
    """Return the wavelet's gain at `ratio` times its own frequency, with no denormals."""
    exponent = (OMEGA * (ratio - 1)).square() / 2
    return torch.where(exponent < 18, torch.exp(-exponent.clamp(max=18)), 0)


def wavelet_reach(fps: float, lowest_hz: float) -> int:
    """Return the samples beyond which the slowest wavelet is nothing."""
    return math.ceil(REACH_SIGMAS * OMEGA / (2 * math.pi * lowest_hz) * fps)


def wavelet_gains(length: int, fps: Each, freqs: Tensor) -> Tensor:
    """Return `(..., F, bins)` for a real FFT."""
    return wavelet_response(ramp(length // 2 + 1, freqs) * (fps / length) / freqs.unsqueeze(-1))


def wavelet_bank(
    count: int, fps: float, freqs_hz: Frequencies, other: Tensor
) -> tuple[Tensor, int]:
    """Return the wavelets' gains `(F, bins)`, and an FFT length at which nothing wraps round."""
    freqs = frequencies(freqs_hz, other)
    margin = count  # reading the lowest frequency from a device would stall it
    if not isinstance(freqs_hz, Tensor) or (type(freqs_hz) is Tensor and freqs_hz.is_cpu):
        values = freqs_hz.tolist() if isinstance(freqs_hz, Tensor) else freqs_hz
        if min(values) <= 0 or max(values) > fps / 2 * 1.0001:
            raise ValueError(f"freqs_hz must be above 0 and at most fps / 2 = {fps / 2}")
        margin = wavelet_reach(fps, min(values))
    length = fast_length(count + margin)
    return wavelet_gains(length, fps, freqs), length


def each_transform(spectra: np.ndarray, gains: np.ndarray, length: int) -> Iterator[np.ndarray]:
    """Yield each spectrum's coefficients, `(F, length)`, which are few enough for the cache."""
    scratch = np.zeros((len(gains), length), spectra.dtype)
    product, padded = scratch[:, : gains.shape[1]], torch.from_numpy(scratch)
    for spectrum in spectra:
        np.multiply(spectrum, gains, out=product)
        yield torch.fft.ifft(padded, norm="forward").numpy()


def _inverted_by_item(spectra: Tensor, bank: Tensor, length: int, count: int) -> Tensor:
    result = large_empty((len(spectra), len(bank), count), spectra)
    out, signals, gains = result.numpy(), spectra.numpy(), bank.numpy()

    def work(start: int, stop: int) -> None:
        transforms = each_transform(signals[start:stop], gains, length)
        for item, coefficients in enumerate(transforms, start):
            out[item] = coefficients[:, :count]

    in_threads(work, len(signals), result.numel())
    return result


@operation("T", result="pulse")
def cwt(
    signal: Tensor, *, fps: Fps, freqs_hz: Frequencies, lengths: Lengths | None = None
) -> Tensor:
    """Convolve with analytic Morlet wavelets of six radians per standard deviation.

    A sinusoid's magnitude at its own frequency is its amplitude. The signal's mean is removed, and
    it is taken to be zero beyond its ends.

    Args:
        signal: ``(..., T)``.
        fps: Samples a second.
        freqs_hz: ``(F,)``.
        lengths: Each item's samples before its padding.

    Returns:
        Complex ``(..., F, T)``.

    Example:
        >>> wave = 3 * torch.sin(2 * torch.pi * torch.arange(600) / 30)
        >>> cwt(wave, fps=30, freqs_hz=[1.0, 2.0])[:, 300].abs().round()
        tensor([3., 0.])
    """
    fps = float(fps)
    count = signal.shape[-1]
    bank, length = wavelet_bank(count, fps, freqs_hz, signal)
    spectra = torch.fft.rfft(centered(signal), length).reshape(-1, 1, bank.shape[-1])
    bank = (bank * (2 / length)).to(spectra.dtype)
    if not (is_plain_cpu(spectra) and is_plain_cpu(bank)):
        result = torch.fft.ifft(spectra * bank, length, norm="forward")[..., :count]
    else:
        result = _inverted_by_item(spectra, bank, length, count)
    return result.reshape(*signal.shape[:-1], len(bank), count)


def _spacing(freqs: Tensor) -> Tensor:
    """Return each frequency's share of the logarithmic axis, `(F, 1)`."""
    steps = freqs.log().diff().abs()
    return ((torch.cat([steps[:1], steps]) + torch.cat([steps, steps[-1:]])) / 2).unsqueeze(-1)


@operation("F", "T", result="pulse")
def icwt(
    coefficients: Tensor, *, fps: Fps, freqs_hz: Frequencies, lengths: Lengths | None = None
) -> Tensor:
    """Rebuild the part of a signal that lies within the frequencies of its `cwt`.

    The sum over frequencies is weak near the band's edges and the signal's ends; a few steps of
    deconvolution restore both.

    Args:
        coefficients: Complex ``(..., F, T)``.
        fps: Samples a second.
        freqs_hz: ``(F,)``, as given to `cwt`: in order, at least four to the octave.
        lengths: Each item's samples before its padding.

    Returns:
        ``(..., T)``.
    """
    fps = float(fps)
    parts = coefficients.real
    freqs = frequencies(freqs_hz, parts)
    check_shape("coefficients", coefficients, len(freqs), "T")
    if len(freqs) < 2:
        raise ValueError("icwt needs at least two frequencies, got 1")
    bank, length = wavelet_bank(parts.shape[-1], fps, freqs_hz, parts)
    gain = (bank * _spacing(freqs)).sum(0)
    gain, blurred = gain / gain.max(), (parts * _spacing(freqs)).sum(-2) / gain.max()
    signal = previous = blurred
    for step in range(INVERSE_STEPS):  # Van Cittert's iteration, with Nesterov's momentum
        ahead = signal + step / (step + 3) * (signal - previous)
        previous, signal = signal, ahead + blurred - apply_gain(ahead, gain, length)
    return signal
