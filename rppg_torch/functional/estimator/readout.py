"""Each method's rate in the windows that the user asked for, and for the whole recording."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.options import RELIABLE_CONFIDENCE, Band
from rppg_torch._core.pieces import Pieces, take_windows
from rppg_torch._core.precision import precise
from rppg_torch._core.results import Rate, Windows
from rppg_torch._core.series import median_of
from rppg_torch._core.timing import Timing, aligned, select
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.rate import layout
from rppg_torch.functional.estimator.rate.confidence import RIGHT_BPM, surer_half
from rppg_torch.functional.estimator.waveform.traces import Traces
from rppg_torch.functional.signals.ridge import gated_peaks, peak_among
from rppg_torch.functional.signals.spectrograms import Windowing, refine, strongest_peak

if TYPE_CHECKING:
    from rppg_torch.functional.methods import Method

RELIABLE_PRESENT = 0.75  # of a window
SNAP_BPM = 4  # the tracked rate moves to a peak of another window's spectrum that is this near
TRACKER_SIGMA_BPM = 0.5  # softens the edge of "agrees with the tracker"
CHUNK_WINDOWS = 256  # bounds the memory of a method that is fitted to each window


class Reading(NamedTuple):
    """How the user wants a method's rates read."""

    window_s: float
    hop_s: float
    band_bpm: Band
    options: Mapping[str, Any]

    def band_hz(self) -> Band:
        return self.band_bpm[0] / 60, self.band_bpm[1] / 60


def rewindow(values: Tensor, windowing: Windowing, window_s: float) -> Tensor:
    """Average `(B, ..., windows)` values of the tracker's own windows over each of the user's."""
    own = layout.tracker_windows(windowing.timing)
    position = (windowing.centers_s(values) - own.centers_s(values)[..., :1]) / layout.HOP_S
    reach, last = max(window_s - layout.WINDOW_S, 0) / 2 / layout.HOP_S, own.windows.lasts(values)
    low, high = (
        (position + r).round().long().clamp(min=0).clamp(max=last) for r in (-reach, reach)
    )
    total = pad(precise(values), (1, 0)).cumsum(-1)
    sums = select(total, high + 1) - select(total, low)
    return (sums / aligned(high + 1 - low, sums)).to(values.dtype)


def window_powers(method: Method, signal: Tensor, windowing: Windowing, band_bpm: Band) -> Tensor:
    """Return the signal's spectra, `(..., windows, F)`."""
    return windowing.power(signal, layout.rate_grid(band_bpm, signal), method.taper)


def _fitted_by_window(
    method: Method, cells: Tensor, windowing: Windowing, reading: Reading
) -> tuple[Tensor, Tensor]:
    """Fit the windows that are read and those of the pulse, together if they are of one length."""
    timing = windowing.timing
    read = Pieces(
        timing, lambda _, n: (min(n, windowing.length), windowing.hop), cells, to_end=False
    )
    pieces = method.pieces(timing, cells)

    def fitted(index: Tensor, within: Timing) -> Tensor:
        parts = (take_windows(cells, part) for part in index.split(CHUNK_WINDOWS, -2))
        return torch.cat([method.waveform(x, within, **reading.options) for x in parts], -2)

    if read.timing.clocks == pieces.timing.clocks:
        both = [each.index.expand(len(cells), -1, -1) for each in (read, pieces)]
        waves, own = fitted(torch.cat(both, 1), read.timing).split([x.shape[1] for x in both], 1)
    else:
        waves, own = fitted(read.index, read.timing), fitted(pieces.index, pieces.timing)
    pulse = method.finished(pieces.joined(own), timing, reading.band_hz())
    alone = Windowing(read.timing, reading.window_s, reading.hop_s)
    return pulse, window_powers(method, waves, alone, reading.band_bpm).squeeze(-2)


def pulse_and_powers(
    method: Method, cells: Tensor, windowing: Windowing, reading: Reading
) -> tuple[Tensor, Tensor]:
    """Return the method's pulse, and the spectra from which it reads its rates."""
    if method.by_window:
        return _fitted_by_window(method, cells, windowing, reading)
    pulse = method.pulse(cells, windowing.timing, reading.options, reading.band_hz())
    if not method.spectra:
        return pulse, window_powers(method, pulse, windowing, reading.band_bpm)
    freqs, band_hz = layout.rate_grid(reading.band_bpm, pulse), method.band_for(reading.band_bpm)
    return pulse, method.spectra(cells, windowing, freqs, band_hz)


def peak_rates(
    method: Method, power: Tensor, measured: Tensor, traces: Traces, reading: Reading
) -> Tensor:
    """Read `(B, windows, F)` spectra by the method's own rule."""
    low_hz, high_hz = method.band_for(reading.band_bpm)
    bands = [
        layout.band_slice(reading.band_bpm, low_hz, min(high_hz, top)) for top in traces.tops_hz
    ]
    band, sizes = (
        max(bands, key=lambda x: x.stop),
        [(CLOCK_FPS, min(x.stop, power.shape[-1]) - x.start) for x in bands],
    )
    power, freqs = power[..., band], layout.rate_grid(reading.band_bpm, power)[band]
    rates = Timing(sizes)  # a low frame rate shows fewer
    if math.isinf(method.gate[0]):
        return 60 * refine(power, freqs, strongest_peak(power, own=rates), rates)
    limit_bpm, limit_share = (limit * max(reading.hop_s, 1) for limit in method.gate)
    return gated_peaks(power, freqs, limit_bpm, limit_share, measured, rates)


def peak_near(power: Tensor, bpm: Tensor, band_bpm: Band) -> Tensor:
    """Move each rate to the strongest peak within `SNAP_BPM`, if there is one."""
    freqs = layout.rate_grid(band_bpm, power)
    near = (60 * freqs - bpm.unsqueeze(-1)).abs() <= SNAP_BPM + 1e-3
    return (60 * peak_among(power, freqs, near, bpm / 60)).clamp(*band_bpm)


def measured_windows(present: Tensor) -> Tensor:
    """Mark the windows that are present enough; if none is, the fullest ones."""
    return (present >= present.amax(-1, keepdim=True).clamp(max=layout.MIN_PRESENT)) & (present > 0)


def _agreement(bpm: Tensor, tracked_bpm: Tensor) -> Tensor:
    return torch.sigmoid((RIGHT_BPM - (bpm - tracked_bpm).abs()) / TRACKER_SIGMA_BPM)


def judge_windows(
    time_s: Tensor, bpm: Tensor, tracked_bpm: Tensor, confidence: Tensor, present: Tensor
) -> Windows:
    """Believe any method's `bpm` only as far as it agrees with the tracked ridge."""
    measured = measured_windows(present)
    confidence = confidence * _agreement(bpm, tracked_bpm) * measured
    reliable = (confidence >= RELIABLE_CONFIDENCE) & (present >= RELIABLE_PRESENT)
    return Windows(time_s, torch.where(measured, bpm, math.nan), confidence, reliable)


def judge_whole(pulse: Tensor, windows: Windows, tracked_bpm: Tensor, confidence: Tensor) -> Rate:
    """Believe the windows' median as far as it agrees with the ridge, which has `confidence`."""
    counted = surer_half(windows.confidence, windows.bpm.isfinite())
    bpm = median_of(windows.bpm, counted)
    agreement = _agreement(bpm.nan_to_num(), median_of(tracked_bpm, counted).nan_to_num())
    confidence = confidence * agreement * counted.any(-1)
    return Rate(pulse, bpm, confidence, confidence >= RELIABLE_CONFIDENCE, windows)
