"""Each method's rate in the windows that the user asked for, and for the whole recording."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.options import PULSE_BAND_BPM, RELIABLE_CONFIDENCE, Band
from rppg_torch._core.pieces import Pieces, take_windows
from rppg_torch._core.precision import precise
from rppg_torch._core.results import Rate, Windows
from rppg_torch._core.series import median_of
from rppg_torch._core.timing import Timing, aligned, select
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.rate import layout
from rppg_torch.functional.estimator.rate.confidence import RIGHT_BPM, surer_half
from rppg_torch.functional.estimator.stack import Stack
from rppg_torch.functional.estimator.tracking import Tracked
from rppg_torch.functional.estimator.waveform.traces import Traces
from rppg_torch.functional.signals.ridge import gated_peaks, peak_among
from rppg_torch.functional.signals.spectrograms import Windowing, refine, strongest_peak

if TYPE_CHECKING:
    from rppg_torch.functional.methods import Method

RELIABLE_SHARE = 0.75  # A window is reliable only if the region is present for this much of it.
SNAP_BPM = 4  # The tracked rate moves to a peak of another window's spectrum that is this near.
AGREEMENT_SIGMA_BPM = 0.5  # This softens the edge of "agrees with the tracker".
CHUNK_WINDOWS = 256  # A method is fitted to so many windows at a time, which bounds the memory.


class _Reading(NamedTuple):
    """How the user wants a method's rates read."""

    window_s: float
    hop_s: float
    band_bpm: Band
    options: Mapping[str, Any]

    def band_hz(self) -> Band:
        return self.band_bpm[0] / 60, self.band_bpm[1] / 60


def _rewindowed(values: Tensor, windowing: Windowing, window_s: float) -> Tensor:
    """Average `(B, ..., windows)` values of the tracker's own windows over each of the user's."""
    tracker = layout.tracker_windows(windowing.timing)
    position = (windowing.centers_s(values) - tracker.centers_s(values)[..., :1]) / layout.HOP_S
    reach = max(window_s - layout.WINDOW_S, 0) / 2 / layout.HOP_S
    first, last = (
        (position + offset).round().long().clamp(min=0).clamp(max=tracker.windows.lasts(values))
        for offset in (-reach, reach)
    )
    total = pad(precise(values), (1, 0)).cumsum(-1)
    sums = select(total, last + 1) - select(total, first)
    return (sums / aligned(last + 1 - first, sums)).to(values.dtype)


def _window_powers(method: Method, signal: Tensor, windowing: Windowing, band_bpm: Band) -> Tensor:
    """Return the signal's spectra, `(..., windows, F)`."""
    return windowing.power(signal, layout.rate_grid(band_bpm, signal), method.taper)


def _fitted_by_window(
    method: Method, cells: Tensor, windowing: Windowing, reading: _Reading
) -> tuple[Tensor, Tensor]:
    """Fit a method to the windows whose rates are read, and to the pieces that make its pulse."""
    timing = windowing.timing

    def window_sizes(_: float, count: int) -> tuple[int, int]:
        return min(count, windowing.length), windowing.hop

    def fitted(index: Tensor, within: Timing) -> Tensor:
        parts = (take_windows(cells, part) for part in index.split(CHUNK_WINDOWS, -2))
        return torch.cat([method.waveform(x, within, **reading.options) for x in parts], -2)

    windows = Pieces(timing, window_sizes, cells, to_end=False)
    pieces = method.pieces(timing, cells)
    if windows.timing.clocks == pieces.timing.clocks:  # One pass then serves both.
        index = Stack(
            windows=windows.index.expand(len(cells), -1, -1),
            pieces=pieces.index.expand(len(cells), -1, -1),
        )
        waves = index.unpack(fitted(index.packed, windows.timing))
    else:
        waves = {
            "windows": fitted(windows.index, windows.timing),
            "pieces": fitted(pieces.index, pieces.timing),
        }
    pulse = method.finished(pieces.joined(waves["pieces"]), timing, reading.band_hz())
    one_window = Windowing(windows.timing, reading.window_s, reading.hop_s)
    return pulse, _window_powers(method, waves["windows"], one_window, reading.band_bpm).squeeze(-2)


def _pulse_and_powers(
    method: Method, cells: Tensor, windowing: Windowing, reading: _Reading
) -> tuple[Tensor, Tensor]:
    """Return the method's pulse, and the spectra from which it reads its rates."""
    if method.by_window:
        return _fitted_by_window(method, cells, windowing, reading)
    pulse = method.pulse(cells, windowing.timing, reading.options, reading.band_hz())
    if not method.spectra:
        return pulse, _window_powers(method, pulse, windowing, reading.band_bpm)
    freqs, band_hz = layout.rate_grid(reading.band_bpm, pulse), method.band_for(reading.band_bpm)
    return pulse, method.spectra(cells, windowing, freqs, band_hz)


def _peak_rates(
    method: Method, power: Tensor, measured: Tensor, traces: Traces, reading: _Reading
) -> Tensor:
    """Read `(B, windows, F)` spectra by the method's own rule."""
    # Each item has its own count of rates, since a low frame rate shows fewer.
    low_hz, high_hz = method.band_for(reading.band_bpm)
    bands = [layout.band_slice(reading.band_bpm, low_hz, min(high_hz, x)) for x in traces.tops_hz]
    rates = Timing([(CLOCK_FPS, min(band.stop, power.shape[-1]) - band.start) for band in bands])
    widest = max(bands, key=lambda band: band.stop)
    power, freqs = power[..., widest], layout.rate_grid(reading.band_bpm, power)[widest]

    limit_bpm, limit_share = (limit * max(reading.hop_s, 1) for limit in method.gate)
    if math.isinf(limit_bpm):
        return 60 * refine(power, freqs, strongest_peak(power, extent=rates), rates)
    return gated_peaks(power, freqs, limit_bpm, limit_share, measured, rates)


def _snapped(power: Tensor, bpm: Tensor, band_bpm: Band) -> Tensor:
    """Move each rate to the strongest peak within `SNAP_BPM`, if there is one."""
    freqs = layout.rate_grid(band_bpm, power)
    near = (60 * freqs - bpm.unsqueeze(-1)).abs() <= SNAP_BPM + 1e-3
    return (60 * peak_among(power, freqs, near, bpm / 60)).clamp(*band_bpm)


def _measured_windows(presence: Tensor) -> Tensor:
    """Mark the windows that are present enough. If none is, mark the fullest ones."""
    enough = presence.amax(-1, keepdim=True).clamp(max=layout.MEASURED_SHARE)
    return (presence >= enough) & (presence > 0)


def _agreement(bpm: Tensor, ridge_bpm: Tensor) -> Tensor:
    return torch.sigmoid((RIGHT_BPM - (bpm - ridge_bpm).abs()) / AGREEMENT_SIGMA_BPM)


def _judge_whole(pulse: Tensor, windows: Windows, ridge_bpm: Tensor, confidence: Tensor) -> Rate:
    """Believe the windows' median as far as it agrees with the ridge, which has `confidence`."""
    counted = surer_half(windows.confidence, windows.bpm.isfinite())
    bpm = median_of(windows.bpm, counted)
    agreement = _agreement(bpm.nan_to_num(), median_of(ridge_bpm, counted).nan_to_num())
    confidence = confidence * agreement * counted.any(-1)
    return Rate(pulse, bpm, confidence, confidence >= RELIABLE_CONFIDENCE, windows)


def read_rate(
    traces: Traces,
    tracked: Tracked,
    name: str,
    method: Method,
    *,
    window_s: float | None = None,
    hop_s: float = layout.HOP_S,
    band_bpm: Band = PULSE_BAND_BPM,
    options: Mapping[str, Any] | None = None,
) -> Rate:
    """Return a method's rates, and its pulse at `CLOCK_FPS`."""
    reading = _Reading(window_s or method.window_s, hop_s, band_bpm, options or {})
    windowing = Windowing(traces.timing, reading.window_s, hop_s)
    presence = layout.presence(traces.present, windowing)
    measured = _measured_windows(presence)

    ridge_bpm, confidence = tracked.bpm, tracked.confidence
    has_other_windows = (reading.window_s, hop_s) != (layout.WINDOW_S, layout.HOP_S)
    if has_other_windows:
        both = Stack(bpm=ridge_bpm, confidence=confidence)
        moved = both.unpack(_rewindowed(both.packed, windowing, reading.window_s))
        ridge_bpm, confidence = moved["bpm"], moved["confidence"]

    pulse, bpm = tracked.pulse, ridge_bpm
    if name != "auto":
        cells = traces.cells.get(name, traces.cells["auto"])
        pulse, power = _pulse_and_powers(method, cells, windowing, reading)
        bpm = _peak_rates(method, power, measured, traces, reading)
    elif has_other_windows:
        bpm = _snapped(_window_powers(method, pulse, windowing, band_bpm), ridge_bpm, band_bpm)

    # Any method's rate is believed only as far as it agrees with the ridge.
    confidence = confidence * _agreement(bpm, ridge_bpm) * measured
    windows = Windows(
        time_s=windowing.windows.cut(windowing.centers_s(bpm).expand_as(bpm), math.nan),
        bpm=torch.where(measured, bpm, math.nan),
        confidence=confidence,
        reliable=(confidence >= RELIABLE_CONFIDENCE) & (presence >= RELIABLE_SHARE),
    )
    return _judge_whole(pulse, windows, ridge_bpm, tracked.whole_confidence)
