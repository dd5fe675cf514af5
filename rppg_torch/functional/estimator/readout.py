"""Each method's rate in the windows that the user asked for, and for the whole recording."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.options import RELIABLE_CONFIDENCE, Band
from rppg_torch._core.precision import precise
from rppg_torch._core.results import Rate, Windows
from rppg_torch._core.series import median_of, overlap_add, take_windows, window_sizes
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.rate import layout
from rppg_torch.functional.estimator.rate.confidence import RIGHT_BPM, surer_half
from rppg_torch.functional.signals.ridge import gated_peaks, peak_among
from rppg_torch.functional.signals.spectrograms import refine, spectrogram, strongest_peak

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

    def windowing(self) -> dict[str, Any]:
        return {"fps": CLOCK_FPS, "window_s": self.window_s, "hop_s": self.hop_s}

    def band_hz(self) -> Band:
        return self.band_bpm[0] / 60, self.band_bpm[1] / 60


def rewindow(values: Tensor, samples: int, window_s: float, hop_s: float) -> Tensor:
    """Average `(..., windows)` values of the tracker's own windows over each of the user's."""
    first = layout.centers_s(samples, layout.WINDOW_S, layout.HOP_S, values)[0]
    position = (layout.centers_s(samples, window_s, hop_s, values) - first) / layout.HOP_S
    reach = max(window_s - layout.WINDOW_S, 0) / 2 / layout.HOP_S
    low, high = (
        (position + r).round().long().clamp(0, values.shape[-1] - 1) for r in (-reach, reach)
    )
    total = pad(precise(values), (1, 0)).cumsum(-1)
    sums = total.index_select(-1, high + 1) - total.index_select(-1, low)
    return (sums / (high + 1 - low)).to(values.dtype)


def window_powers(method: Method, signal: Tensor, reading: Reading) -> Tensor:
    """Return the signal's spectra, `(..., windows, F)`."""
    freqs = layout.rate_grid(reading.band_bpm, signal)
    return spectrogram(signal, freqs_hz=freqs, taper=method.taper, **reading.windowing()).mT


def _fitted_by_window(method: Method, cells: Tensor, reading: Reading) -> tuple[Tensor, Tensor]:
    """Fit the windows that are read and those of the pulse, together if they are of one length."""
    count, band_hz = cells.shape[-1], reading.band_hz()
    sizes = window_sizes(count, CLOCK_FPS, reading.window_s, reading.hop_s)
    read = torch.arange(count, device=cells.device).unfold(0, *sizes)
    pieces = method.pieces(count, CLOCK_FPS, cells.device)

    def fitted(index: Tensor) -> Tensor:
        parts = (take_windows(cells, part) for part in index.split(CHUNK_WINDOWS))
        return torch.cat([method.waveform(x, CLOCK_FPS, **reading.options) for x in parts], -2)

    if read.shape[1] == pieces.shape[1]:
        waves, own = fitted(torch.cat([read, pieces])).split([len(read), len(pieces)], -2)
    else:
        waves, own = fitted(read), fitted(pieces)
    pulse = method.finished(overlap_add(own, pieces, count), CLOCK_FPS, band_hz)
    return pulse, window_powers(method, waves, reading).squeeze(-2)


def pulse_and_powers(method: Method, cells: Tensor, reading: Reading) -> tuple[Tensor, Tensor]:
    """Return the method's pulse, and the spectra from which it reads its rates."""
    if method.by_window:
        return _fitted_by_window(method, cells, reading)
    pulse = method.pulse(cells, CLOCK_FPS, reading.options, reading.band_hz())
    if not method.spectra:
        return pulse, window_powers(method, pulse, reading)
    freqs, band_hz = layout.rate_grid(reading.band_bpm, pulse), method.band_for(reading.band_bpm)
    return pulse, method.spectra(cells, freqs, band_hz, **reading.windowing())


def peak_rates(
    method: Method, power: Tensor, measured: Tensor, top_hz: float, reading: Reading
) -> Tensor:
    """Read `(B, windows, F)` spectra by the method's own rule."""
    low_hz, high_hz = method.band_for(reading.band_bpm)
    band = layout.band_slice(reading.band_bpm, low_hz, min(high_hz, top_hz))
    power, freqs = power[..., band], layout.rate_grid(reading.band_bpm, power)[band]
    if math.isinf(method.gate[0]):
        return 60 * refine(power, freqs, strongest_peak(power))
    limit_bpm, limit_share = (limit * max(reading.hop_s, 1) for limit in method.gate)
    return gated_peaks(power, freqs, limit_bpm, limit_share, measured)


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
    return Windows(
        time_s.expand_as(bpm), torch.where(measured, bpm, math.nan), confidence, reliable
    )


def judge_whole(pulse: Tensor, windows: Windows, tracked_bpm: Tensor, confidence: Tensor) -> Rate:
    """Believe the windows' median as far as it agrees with the ridge, which has `confidence`."""
    counted = surer_half(windows.confidence, windows.bpm.isfinite())
    bpm = median_of(windows.bpm, counted)
    agreement = _agreement(bpm.nan_to_num(), median_of(tracked_bpm, counted).nan_to_num())
    confidence = confidence * agreement * counted.any(-1)
    return Rate(pulse, bpm, confidence, confidence >= RELIABLE_CONFIDENCE, windows)
