"""The spectrum of a whole signal, on a grid that suits its own length and rate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.checks import usable_band
from rppg_torch._core.options import Band, Fps
from rppg_torch._core.precision import TINY, like, precise
from rppg_torch._core.series import (
    FLAT,
    fast_length,
    is_peak,
    look_up,
    power_of,
    ramp,
    without_line,
    zscore,
)
from rppg_torch._core.timing import Timing
from rppg_torch._kernels.dispatch import is_free_to_read
from rppg_torch.functional._shared.batches import within
from rppg_torch.functional.signals.spectrograms import strongest_peak, taper_weights

OVERSAMPLING = 4  # bins per resolved frequency; a parabola does the rest
LEAST_BINS = 8  # in the band, however short the signal
LEAST_BOUND = 2048  # an FFT length that gives those at any usual rate


class Periodogram(NamedTuple):
    freqs: Tensor  # (F,) or (..., F), in Hz
    power: Tensor  # (..., F), of the standardised signal
    in_band: Tensor  # like `freqs`. An item with fewer bins than F repeats its last beyond them.

    def strongest_peak(self) -> Tensor:
        inner = pad(self.in_band, (-1, 1))
        return strongest_peak(self.power, is_peak(self.power) & inner)


def _shared(signal: Tensor, fps: float, band_hz: Band, taper: str) -> Periodogram:
    low, high = usable_band(band_hz, fps)
    count = signal.shape[-1]
    length = fast_length(max(OVERSAMPLING * count, math.ceil(LEAST_BINS * fps / (high - low))))
    first, last = math.ceil(low * length / fps), math.floor(high * length / fps)
    weights = taper_weights(ramp(count, signal) / count, taper)
    spectrum = torch.fft.rfft(zscore(without_line(signal)) * weights / count, length)
    freqs = (first + ramp(last + 1 - first, signal)) * (fps / length)
    return Periodogram(freqs, power_of(spectrum[..., first : last + 1]), freqs >= 0)


def _standardised(signal: Tensor, lengths: Tensor) -> Tensor:
    """`zscore(without_line(signal))` over each item's own samples, and 0 beyond them."""
    inside, count = within(lengths, signal.shape[-1]), lengths.unsqueeze(-1).to(signal.dtype)
    time = (ramp(signal.shape[-1], signal) - (count - 1) / 2) * inside
    level = (signal - signal.sum(-1, keepdim=True) / count) * inside
    slope = (level * time).sum(-1, keepdim=True) / (time.square().sum(-1, keepdim=True) + TINY)
    level = level - slope * time
    return level * (level.square().sum(-1, keepdim=True) / count + FLAT).rsqrt()


def _fast_lengths(least: Tensor, most: int) -> Tensor:
    """`fast_length` of each value, up to `most`."""
    table = [fast_length(LEAST_BINS + 1)]
    while table[-1] < most:
        table.append(fast_length(table[-1] + 1))
    lengths = like(table, least)
    return look_up(lengths, (lengths[:-1] < least.unsqueeze(-1)).sum(-1))


def _chirp_z_power(signal: Tensor, length: Tensor, bins: int) -> Tensor:
    """Return the first `bins` of each item's DFT of its own `length`, `(..., 1)` (Bluestein)."""
    count = signal.shape[-1]
    lags = torch.arange(1 - count, bins, device=signal.device)
    half_turns = (lags * lags % (2 * length.long())) / length  # exact, since it wraps in integers
    angle = (math.pi * half_turns).to(signal.dtype)
    chirp = torch.complex(angle.cos(), angle.sin())
    size = fast_length(count + bins)
    weighted = signal * chirp[..., :count].flip(-1).conj()
    convolved = torch.fft.ifft(torch.fft.fft(weighted, size) * torch.fft.fft(chirp, size))
    return power_of(convolved[..., count - 1 : count - 1 + bins])


def _per_item(
    signal: Tensor, fps: Tensor, lengths: Tensor, band_hz: Band, taper: str
) -> Periodogram:
    """What `_shared` gives each item alone, with no look at `fps` or `lengths`."""
    count, rate = lengths.unsqueeze(-1), fps.unsqueeze(-1)  # (..., 1)
    low, high = band_hz[0], (rate / 2).clamp(max=band_hz[1])
    bound = fast_length(max(OVERSAMPLING * signal.shape[-1], LEAST_BOUND))
    least = torch.maximum(OVERSAMPLING * count, (LEAST_BINS * rate / (high - low)).ceil())
    length = _fast_lengths(least, bound)
    weights = taper_weights(ramp(signal.shape[-1], signal) / count, taper)
    power = _chirp_z_power(_standardised(signal, lengths) * weights / count, length, bound // 2 + 1)

    first, last = (low * length / rate).ceil(), (high * length / rate).floor()
    bins = first + ramp(power.shape[-1], rate)
    kept = torch.minimum(bins, last)
    freqs = (kept * rate / length).to(signal.dtype)
    return Periodogram(freqs, power.gather(-1, kept.long().expand_as(power)), bins <= last)


def periodogram(
    signal: Tensor, fps: Fps, band_hz: Band, taper: str, lengths: Tensor | None = None
) -> Periodogram:
    """Return the power at finely spaced frequencies in the band. Padding must be zeros."""
    if not isinstance(fps, Tensor):
        if lengths is None:
            return _shared(signal, fps, band_hz, taper)
        usable_band(band_hz, fps)
        fps = precise(signal.new_empty(0)).new_full(signal.shape[:-1], fps)
    else:
        usable_band(band_hz, float(fps.min()) if is_free_to_read(fps) else math.inf)
    if lengths is None:
        lengths = torch.full_like(fps, signal.shape[-1], dtype=torch.long)
    return _per_item(signal, precise(fps), lengths, band_hz, taper)


def own_periodogram(signal: Tensor, timing: Timing, band_hz: Band, taper: str) -> Periodogram:
    """The same, for clocks that the host knows."""
    if timing.is_even:
        return _shared(signal, timing.fps, band_hz, taper)
    usable_band(band_hz, min(timing.values(lambda fps, _: fps)))
    zeros = precise(signal.new_zeros([1] * (signal.ndim - 1)))
    fps = zeros + timing.each_fps(zeros)
    lengths = zeros.long() + timing.each(lambda _, count: count, zeros)
    return _per_item(timing.cut(signal), fps, lengths, band_hz, taper)
