"""Filtering and resampling."""

import math
from typing import Any

import torch
from torch import Tensor

from rppg_torch._core.checks import check_paired, usable_band
from rppg_torch._core.options import PULSE_BAND_HZ, Band, Fps, Lengths
from rppg_torch._core.precision import like, precise
from rppg_torch._core.results import Bands
from rppg_torch._core.series import centered, nested_length, ramp, without_line
from rppg_torch._core.timing import Each, Timing, aligned, select
from rppg_torch._kernels.dispatch import is_free_to_read
from rppg_torch._system.extras import require
from rppg_torch.functional._shared.batches import timing_of
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional._shared.learning import refuse_learnt
from rppg_torch.functional._shared.nan import with_nan, without_nan

BAND_EDGES_HZ = (0.055, 0.75, 3.75)  # between drift, breathing, pulse and noise (Rustand 2012)
SETTLING_CYCLES = 4  # of the lowest edge, after which a filter has forgotten the signal's end
ORDER = 3
Edges = Any  # a `Band` whose edges may be tensors, or one tensor of both


def _is_learnt(band_hz: Edges) -> bool:
    return any(isinstance(edge, Tensor) for edge in band_hz)


def _warped_edges(band_hz: Edges, timing: Timing, other: Tensor) -> tuple[Each, Each]:
    """Return the lower edge, and the inverse of the upper, which is 0 for a high-pass."""
    if _is_learnt(band_hz):
        fps = timing.each_fps(other)
        low, high = ((like(edge, other) / fps).clamp(0, 0.5) for edge in band_hz)
        return torch.tan(math.pi * low), torch.tan(math.pi * (0.5 - high))
    return (
        timing.each(lambda fps, _: math.tan(math.pi * usable_band(band_hz, fps)[0] / fps), other),
        timing.each(lambda fps, _: math.tan(math.pi * max(0.5 - band_hz[1] / fps, 0)), other),
    )


def fft_lengths(timing: Timing, settling_s: float) -> Timing:
    """Return each item's length of FFT, with so much room for a filter's tail."""
    return timing.counting(lambda fps, count: nested_length(count + round(settling_s * fps)))


def bin_turns(lengths: Timing, other: Tensor) -> Tensor:
    """Return the turns a sample at each bin of the longest real FFT, kept just off both ends."""
    return (ramp(lengths.width // 2 + 1, other) / lengths.width).clamp(1e-7, 0.5 - 1e-7)


def at_own_bins(gain: Tensor, lengths: Timing, other: Tensor) -> Tensor:
    """Keep only the bins that each item's own FFT has, so that it is filtered as it is alone."""
    if lengths.is_full:
        return gain
    stride = lengths.each(lambda _, length: lengths.width // length, other)
    return gain * (stride * (torch.arange(gain.shape[-1], device=gain.device) % stride == 0))


def butterworth_gain(lengths: Timing, band_hz: Edges, order: int, other: Tensor) -> Tensor:
    """Return a digital Butterworth filter's squared magnitude `at_own_bins`, to filter `other`."""
    warped = torch.tan(math.pi * bin_turns(lengths, other))
    below, per_above = _warped_edges(band_hz, lengths, other)
    scale = 1 - below * per_above
    distance = warped * (per_above / scale) - (below / scale) / warped
    gain = (1 + distance.square().clamp(max=1e3) ** order).reciprocal()
    return at_own_bins(gain, lengths, other)


def apply_gain(signal: Tensor, gain: Tensor, length: int) -> Tensor:
    """Filter with a real `gain` per FFT bin, after padding with zeros to `length`."""
    spectrum = torch.view_as_real(torch.fft.rfft(signal, length)) * gain.unsqueeze(-1)
    return torch.fft.irfft(torch.view_as_complex(spectrum), length)[..., : signal.shape[-1]]


def _settling_samples(band_hz: Edges, fps: float, most: int) -> int:
    """Edges on a GPU are not read, since that would stall it; they get the `most`."""
    if not all(is_free_to_read(edge) for edge in band_hz if isinstance(edge, Tensor)):
        return most
    low, high = (edge.item() if isinstance(edge, Tensor) else edge for edge in band_hz)
    slowest = usable_band((low, high), fps)[0] or high
    return min(math.ceil(SETTLING_CYCLES * fps / slowest), most)


def _mirrored(level: Tensor, timing: Timing, margins: Timing) -> Tensor:
    """Put the mirror image of each item's first and last `margins` samples beyond its ends."""
    count, margin = timing.width, margins.width
    if timing.is_full and margins.is_full:
        before, after = level[..., 1 : margin + 1], level[..., count - margin - 1 : count - 1]
        return torch.cat([before.flip(-1), level, after.flip(-1)], -1)
    index, last = torch.arange(-margin, count + margin, device=level.device), timing.lasts(level)
    own = margins.each(lambda _, margin: margin, level, 1)
    taken = select(level, (last - (last - index.abs()).abs()).clamp(min=0))
    return taken * aligned((index >= -own) & (index <= last + own), taken)


def zero_phase(signal: Tensor, timing: Timing, band_hz: Edges, order: int) -> Tensor:
    """`bandpass`, with zeros in the padding."""

    def margin(fps: float, count: int) -> int:
        return _settling_samples(band_hz, fps, count - 1)

    margins = timing.counting(margin)
    own = timing.values(lambda fps, count: (fps, nested_length(count + 2 * margin(fps, count))))
    lengths = Timing(own, nested_length(timing.width + 2 * margins.width), timing.batch)
    level, gain = without_line(signal, timing), butterworth_gain(lengths, band_hz, order, signal)
    mirrored = _mirrored(level, timing, margins)
    filtered = apply_gain(mirrored, gain, lengths.width).narrow(-1, margins.width, timing.width)
    if isinstance(band_hz[0], Tensor):
        return timing.cut(filtered + (like(band_hz[0], signal) <= 0) * (signal - level))
    return timing.cut(filtered if band_hz[0] else filtered + (signal - level))


def band_passed(signal: Tensor, timing: Timing, band_hz: Edges = PULSE_BAND_HZ) -> Tensor:
    return zero_phase(signal, timing, band_hz, ORDER)


def detrended(signal: Tensor, timing: Timing, cutoff_hz: float) -> Tensor:
    return zero_phase(signal, timing, (cutoff_hz, math.inf), 2)


@operation("T")
def _causal(signal: Tensor, *, fps: Fps, band_hz: Band, order: int) -> Tensor:
    from scipy.signal import butter

    fps = float(fps)
    audio = require("torchaudio.functional", extra="torchaudio", feature="causal filtering")
    low, high = usable_band(band_hz, fps)
    edges, kind = ((low, high), "bandpass") if low else (high, "lowpass")
    if high == fps / 2:
        edges, kind = low, "highpass"
    start = signal[..., :1]
    signal = signal - start
    for section in butter(order, edges, kind, fs=fps, output="sos"):
        signal = audio.lfilter(signal, like(section[3:], signal), like(section[:3], signal), False)
    return signal if low else signal + start


@operation("T", own_clocks="host", learns=("band_hz",), result="pulse")
def bandpass(
    signal: Tensor,
    *,
    fps: Fps,
    band_hz: Band = PULSE_BAND_HZ,
    order: int = ORDER,
    causal: bool = False,
    lengths: Lengths | None = None,
) -> Tensor:
    """Apply a Butterworth band-pass forwards and backwards, so that nothing is delayed.

    Args:
        signal: ``(..., T)``.
        fps: Samples a second.
        band_hz: The edges. 0 gives a low-pass, and ``fps / 2`` or more a high-pass. They may be
            a parameter, unless the filter is causal.
        order: The order of each pass.
        causal: Filter forwards only, as a live display must. Needs the ``torchaudio`` extra.
        lengths: Each item's samples before its padding.

    Example:
        >>> bool(bandpass(torch.arange(300.0), fps=30).abs().max() < 1e-3)
        True
    """
    if causal:
        refuse_learnt("a causal bandpass", {"band_hz": band_hz})
        return _causal(signal, fps=fps, band_hz=band_hz, order=order)
    return zero_phase(signal, timing_of(fps, lengths, signal), band_hz, order)


@operation("T", own_clocks="host", learns=("cutoff_hz",), result="pulse")
def detrend(
    signal: Tensor, *, fps: Fps, cutoff_hz: float = 0.3, lengths: Lengths | None = None
) -> Tensor:
    """Remove drift, with the fourth-power roll-off of smoothness priors (Tarvainen 2002).

    Args:
        signal: ``(..., T)``.
        fps: Samples a second.
        cutoff_hz: The frequency that is halved. It may be a parameter.
        lengths: Each item's samples before its padding.
    """
    return detrended(signal, timing_of(fps, lengths, signal), cutoff_hz)


@operation("T", own_clocks="host")
def split_bands(signal: Tensor, *, fps: Fps, lengths: Lengths | None = None) -> Bands:
    """Split at 0.055, 0.75 and 3.75 Hz into drift, breathing, pulse and noise (Rustand 2012).

    Args:
        signal: ``(..., T)``.
        fps: Samples a second.
        lengths: Each item's samples before its padding.
    """
    timing = timing_of(fps, lengths, signal)
    level = centered(signal, timing)
    slow, middle, fast = (zero_phase(level, timing, (0, edge), 6) for edge in BAND_EDGES_HZ)
    return Bands(slow + (signal - level), middle - slow, fast - middle, level - fast)


@operation("T", others={"time_s": ("T",)}, own_nan=True)
def resample(
    signal: Tensor,
    time_s: Tensor,
    *,
    fps: Fps,
    samples: int | None = None,
    lengths: Lengths | None = None,
) -> Tensor:
    """Interpolate linearly onto an even clock that starts at the first timestamp.

    Low-pass first if `fps` is well below the input's rate.

    Args:
        signal: ``(..., T)``.
        time_s: ``(..., T)`` or ``(T,)``, never falling. Times may repeat. For ``(B, C, T)`` traces
            with a clock for each item it is ``(B, 1, T)``.
        fps: The new clock's rate.
        samples: The output's length. By default it spans the longest input, which has to be
            read from the device. Beyond its last timestamp a signal keeps its last value.
        lengths: Each item's samples before its padding.

    Example:
        >>> resample(torch.tensor([0.0, 3.0]), torch.tensor([0.0, 1.5]), fps=2)
        tensor([0., 1., 2., 3.])
    """
    fps = float(fps)
    check_paired("time_s", time_s, 1, signal, by_first=True)
    time_s = precise(time_s)
    time_s, spoilt = without_nan(time_s - time_s[..., :1], 1)
    if samples is None:
        samples = int(time_s[..., -1].max() * fps + 1e-3) + 1
    clock = (ramp(samples, time_s) / fps).expand(*time_s.shape[:-1], -1).contiguous()
    after = torch.searchsorted(time_s.contiguous(), clock, right=True)
    before, after = (after - 1).clamp(min=0), after.clamp(max=signal.shape[-1] - 1)
    start, end = time_s.gather(-1, before), time_s.gather(-1, after)
    share = ((clock - start) / (end - start).clamp(min=1e-9)).clamp(0, 1).to(signal.dtype)
    shape = (*signal.shape[:-1], samples)
    low, high = (signal.gather(-1, index.expand(shape)) for index in (before, after))
    return with_nan(low.lerp(high, share), None if spoilt is None else spoilt.expand(shape[:-1]))
