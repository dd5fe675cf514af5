"""Single beats, and the variability of their intervals."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.checks import usable_band
from rppg_torch._core.options import PULSE_BAND_HZ, Band, Fps, Lengths
from rppg_torch._core.precision import TINY
from rppg_torch._core.results import Variability
from rppg_torch._core.series import is_peak, nan_median, ramp, sample, vertex, zscore
from rppg_torch._core.timing import Timing, even
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.signals.filters import band_passed
from rppg_torch.functional.signals.ridge import track_ridge
from rppg_torch.functional.signals.spectrograms import Windowing

SHAPE_BAND_HZ = (0.5, 6.0)  # the harmonics that make an upstroke steep, for the default band
REFRACTORY_BEATS = 0.55  # no second upstroke comes sooner, so the dicrotic wave is passed over
SHAPE_BEATS = (-0.25, 0.6)  # the stretch round an upstroke that is compared
SHAPE_POINTS = 24
MIN_CORRELATION = 0.9
RATE_WINDOW_S, RATE_HOP_S = 8.0, 2.0
LF_HZ, HF_HZ = (0.04, 0.15), (0.15, 0.4)  # Task Force of the ESC and NASPE, 1996


def _periods(signal: Tensor, timing: Timing, band_hz: Band) -> Tensor:
    """Return the length of a beat, in samples, at each sample."""
    low, high = usable_band(band_hz, timing.fps)
    freqs = low + ramp(int((high - low) * 30) + 1, signal) / 30
    windowing = Windowing(timing, RATE_WINDOW_S, RATE_HOP_S)
    bpm = track_ridge(windowing.power(signal, freqs).mT, freqs_hz=freqs, hop_s=RATE_HOP_S)
    return 60 * timing.fps / windowing.along(bpm)


def _upstrokes(slope: Tensor, period: Tensor, longest: float) -> Tensor:
    """Mark each sample whose slope is the steepest within its refractory time."""
    steepest = is_peak(slope) & (slope > 1e-4)
    for shift in range(2, min(int(REFRACTORY_BEATS * longest) + 1, slope.shape[-1])):
        rival = torch.maximum(pad(slope, (shift, -shift)), pad(slope, (-shift, shift)))
        steepest = steepest & ((slope >= rival) | (shift > REFRACTORY_BEATS * period))
    return steepest


class Beats(NamedTuple):
    """Each is `(..., beats)`."""

    time_s: Tensor
    whole: Tensor  # false for padding, and for a beat that the signal's ends cut
    correlation: Tensor  # of its shape with the median beat

    def accepted(self, min_correlation: float = MIN_CORRELATION) -> Tensor:
        """Return the times, with NaN for the rejected beats."""
        kept = self.whole & (self.correlation >= min_correlation)
        return torch.where(kept, self.time_s, math.nan)


def beat_wave(signal: Tensor, timing: Timing, band_hz: Band) -> Tensor:
    """Keep the frequencies that shape a beat."""
    low, high = (
        edge * own / usual for edge, own, usual in zip(SHAPE_BAND_HZ, band_hz, PULSE_BAND_HZ)
    )
    return zscore(band_passed(signal, timing, (low, max(high, SHAPE_BAND_HZ[1]))), timing)


def find_beats(
    wave: Tensor, period: Tensor, timing: Timing, band_hz: Band, max_beats: int | None
) -> Beats:
    """Find the upstrokes of a `beat_wave` whose beats last about `period` samples, `(..., T)`."""
    fps, count, end = timing.fps, wave.shape[-1], timing.counts(wave) - 1
    slope = pad((wave[..., 2:] - wave[..., :-2]) / 2, (1, 1))[..., :count]
    slope = slope * (ramp(count, wave) < end)
    marked = _upstrokes(slope.detach(), period, fps / band_hz[0])
    width = max(int(marked.sum(-1).max()) if max_beats is None else max_beats, 1)
    index = marked.to(torch.uint8).argsort(dim=-1, descending=True, stable=True)[..., :width]
    position = index + vertex(slope, index)

    first, last = SHAPE_BEATS
    offsets = first + (last - first) * ramp(SHAPE_POINTS, wave) / (SHAPE_POINTS - 1)
    points = position.unsqueeze(-1) + period.gather(-1, index).unsqueeze(-1) * offsets
    whole = marked.gather(-1, index) & (points[..., 0] >= 0) & (points[..., -1] <= end)
    shapes = zscore(sample(wave, points.flatten(-2), timing).reshape(points.shape))
    median = nan_median(torch.where(whole.unsqueeze(-1), shapes, math.nan), -2).unsqueeze(-2)
    correlation = (shapes * zscore(median.nan_to_num())).mean(-1)
    return Beats(position / fps, whole, correlation)


@operation("T")
def beat_times(
    signal: Tensor,
    *,
    fps: Fps,
    band_hz: Band = PULSE_BAND_HZ,
    min_correlation: float = MIN_CORRELATION,
    max_beats: int | None = None,
    lengths: Lengths | None = None,
) -> Tensor:
    """Time each beat at its steepest upstroke, between samples.

    Args:
        signal: ``(..., T)``, with the sign of a contact PPG: negate a camera's raw trace.
        fps: Samples a second.
        band_hz: The rates that the heart may have.
        min_correlation: A beat whose shape correlates less with the median beat is rejected.
        max_beats: The output's length. By default it fits the signal with most beats, which has
            to be read from the device.
        lengths: Each item's samples before its padding.

    Returns:
        ``(..., beats)``, seconds from the first sample. A rejected beat is NaN in its place, and
        so is padding.

    Example:
        >>> beats = beat_times(torch.sin(2 * torch.pi * (torch.arange(300) / 30 - 0.51)), fps=30)
        >>> beats[3:6].round(decimals=2)
        tensor([3.5100, 4.5100, 5.5100])
    """
    timing = even(float(fps), signal.shape[-1])
    if not band_hz[0] > 0:
        raise ValueError(f"band_hz must start above 0, got {band_hz}")
    wave = beat_wave(signal, timing, band_hz)
    period = _periods(wave.detach(), timing, band_hz)
    times = find_beats(wave, period, timing, band_hz, max_beats).accepted(min_correlation)
    return pad(times, (0, max((max_beats or 0) - times.shape[-1], 0)), value=math.nan)


def _band_power(time_s: Tensor, values: Tensor, band_hz: tuple[float, float]) -> Tensor:
    step_hz = 0.002
    freqs = band_hz[0] + step_hz * (ramp(round((band_hz[1] - band_hz[0]) / step_hz), values) + 0.5)
    angle = 2 * math.pi * time_s.unsqueeze(-1) * freqs
    parts = values.unsqueeze(-2) @ torch.stack([angle.cos(), angle.sin()])
    return parts.square().sum(0).sum((-2, -1))


@operation("beats", own_nan=True)
def variability(beats_s: Tensor) -> Variability:
    """Summarise the intervals between beats. One that touches a rejected beat is not used.

    Args:
        beats_s: ``(..., beats)``, from `beat_times`.

    Example:
        >>> variability(torch.tensor([0.0, 1.0, 1.9, torch.nan, 4.0])).rmssd_ms.round()
        tensor(100.)
    """
    seen, time_s = beats_s.isfinite(), beats_s.nan_to_num(0, 0, 0)
    used = seen[..., 1:] & seen[..., :-1]
    paired = used[..., 1:] & used[..., :-1]
    count, pairs = used.sum(-1), paired.sum(-1)
    intervals = 1000 * time_s.diff() * used
    mean = intervals.sum(-1) / count.clamp(min=1)
    change = (intervals - mean.unsqueeze(-1)) * used
    sdnn = (change.square().sum(-1) / (count - 1).clamp(min=1) + TINY).sqrt()
    rmssd = ((intervals.diff() * paired).square().sum(-1) / pairs.clamp(min=1) + TINY).sqrt()
    low, high = (_band_power(time_s[..., 1:], change, band) for band in (LF_HZ, HF_HZ))
    found = (intervals, mean, sdnn, rmssd, low / (high + 1e-9))
    known = (used, count > 0, count > 1, pairs > 0, count > 3)
    return Variability(*(torch.where(ok, value, math.nan) for ok, value in zip(known, found)))
