"""The estimator's steps, run on one padded batch."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.options import MIN_DURATION_S, PULSE_BAND_BPM, Band
from rppg_torch._core.results import Rate
from rppg_torch.functional.estimator import readout
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.rate import layout
from rppg_torch.functional.estimator.rate.confidence import (
    Evidence,
    confidences,
    gather_evidence,
)
from rppg_torch.functional.estimator.rate.out_of_band import outside_band
from rppg_torch.functional.estimator.rate.ridge_path import follow_ridge
from rppg_torch.functional.estimator.rate.uneven_beats import uneven_beats
from rppg_torch.functional.estimator.rate.whitening import Spectra, rate_spectra
from rppg_torch.functional.estimator.waveform.traces import Traces
from rppg_torch.functional.signals.spectrograms import Windowing

if TYPE_CHECKING:
    from rppg_torch.functional.methods import Method

UNEVEN_DOUBT = 10.0  # the odds against a ridge through uneven pairs of beats


class Hints(NamedTuple):
    """What may explain a low confidence. Each is `(B,)`."""

    outside_bpm: Tensor  # a clear rhythm outside the band, or NaN
    machine_snr: Tensor  # of the strongest lasting rhythm that an encoder left
    has_bands: Tensor  # bool: mains light drifts through the picture
    uneven_share: Tensor  # of the windows, whose beats come in uneven pairs


class Tracked(NamedTuple):
    """`auto`'s result in the tracker's own windows."""

    pulse: Tensor  # (B, T)
    bpm: Tensor  # (B, windows)
    confidence: Tensor  # (B, windows)
    whole_confidence: Tensor  # (B,)
    hints: Hints


def weigh_ridge(spectra: Spectra, band_bpm: Band) -> tuple[Tensor, Evidence, Hints]:
    """Return the ridge's rates, `(B, windows)`, and all that speaks for and against them."""
    ridge, measured = follow_ridge(spectra, band_bpm), spectra.measured
    outside = outside_band(spectra, ridge, band_bpm)
    is_uneven = uneven_beats(spectra, ridge, outside.noise) & measured
    doubt = outside.share.square() + UNEVEN_DOUBT * is_uneven
    evidence = gather_evidence(spectra, layout.rate_grid(band_bpm, ridge.bpm), ridge, doubt)
    shares = measured / measured.sum(-1, keepdim=True).clamp(min=1)
    machine_snr = (spectra.machine.log1p() * shares.unsqueeze(-1)).sum(1).amax(-1).expm1()
    uneven_share = (is_uneven * shares).sum(-1)
    return (
        ridge.bpm,
        evidence,
        Hints(outside.bpm, machine_snr, spectra.has_bands.any(-1), uneven_share),
    )


def track(traces: Traces, band_bpm: Band = PULSE_BAND_BPM) -> Tracked:
    spectra = rate_spectra(traces, band_bpm)
    bpm, evidence, hints = weigh_ridge(spectra, band_bpm)
    confidence, whole = confidences(evidence)
    least = round(MIN_DURATION_S * CLOCK_FPS)
    long_enough = traces.timing.values(lambda _, count: count >= least)
    if not all(long_enough):
        confidence, whole = (x * traces.timing.spread(long_enough, x) for x in (confidence, whole))
    pulse = spectra.pulse if traces.waveform is None else traces.waveform
    return Tracked(pulse, bpm, confidence, whole, hints)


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
    reading = readout.Reading(window_s or method.window_s, hop_s, band_bpm, options or {})
    windowing = Windowing(traces.timing, reading.window_s, hop_s)
    present = layout.presence(traces.present, windowing)
    pulse, bpm = tracked.pulse, tracked.bpm
    tracked_bpm, confidence = tracked.bpm, tracked.confidence
    is_rewindowed = (reading.window_s, hop_s) != (layout.WINDOW_S, layout.HOP_S)
    if is_rewindowed:
        both = torch.stack([tracked_bpm, confidence], 1)
        tracked_bpm, confidence = readout.rewindow(both, windowing, reading.window_s).unbind(1)
    if name != "auto":
        pulse, power = readout.pulse_and_powers(method, traces.cells[name], windowing, reading)
        bpm = readout.peak_rates(method, power, readout.measured_windows(present), traces, reading)
    elif is_rewindowed:
        power = readout.window_powers(method, pulse, windowing, band_bpm)
        bpm = readout.peak_near(power, tracked_bpm, band_bpm)
    time_s = windowing.windows.cut(windowing.centers_s(bpm).expand_as(bpm), math.nan)
    windows = readout.judge_windows(time_s, bpm, tracked_bpm, confidence, present)
    return readout.judge_whole(pulse, windows, tracked_bpm, tracked.whole_confidence)
