"""The estimator's steps, run on one padded batch."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.options import MIN_DURATION_S, PULSE_BAND_BPM, Band
from rppg_torch._core.results import map_result
from rppg_torch._core.series import pick
from rppg_torch.functional.estimator import artefacts
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.pieces import whiten_in_pieces
from rppg_torch.functional.estimator.rate import layout
from rppg_torch.functional.estimator.rate.confidence import Evidence, confidences, gather_evidence
from rppg_torch.functional.estimator.rate.counting import count_beats
from rppg_torch.functional.estimator.rate.rhythm import Rhythm
from rppg_torch.functional.estimator.rate.ridge import follow_ridge
from rppg_torch.functional.estimator.rate.spectra import Signs
from rppg_torch.functional.estimator.steps import check_steps
from rppg_torch.functional.estimator.waveform.traces import Traces


class Tracked(NamedTuple):
    """`auto`'s result, in the tracker's own windows."""

    pulse: Tensor  # (B, T)
    bpm: Tensor  # (B, windows)
    confidence: Tensor  # (B, windows)
    whole_confidence: Tensor  # (B,)
    evidence: Evidence  # what those two were made from
    signs: Signs  # each (B, ...), averaged over the measured windows


def _averaged(signs: Signs, measured: Tensor, other: Tensor) -> Signs:
    weights = measured.to(other.dtype) / measured.sum(-1, keepdim=True).clamp(min=1)

    def average(_: str, sign: Tensor) -> Tensor:
        return (sign * (weights if sign.ndim == 2 else weights.unsqueeze(-1))).sum(1)

    return map_result(average, signs)


def track(
    traces: Traces, band_bpm: Band = PULSE_BAND_BPM, without: Collection[str] = ()
) -> Tracked:
    """Find each region's pulse, track its rate, and say how far to trust that.

    `without` names steps to switch off, from `steps.all_steps`.
    """
    check_steps(without)
    timing, windowing = traces.timing, layout.tracker_windows(traces.timing)
    waveforms, spectra = whiten_in_pieces(traces, band_bpm, without)
    ridge = follow_ridge(spectra, waveforms.steadied, windowing, band_bpm, without)

    rhythm = Rhythm(waveforms, ridge, spectra.measured, windowing, band_bpm)
    answers = artefacts.ask("in_rhythm", rhythm, without)
    suspicions = {step: pick(by_rate, ridge.path) for step, by_rate in spectra.suspicions.items()}
    suspicions |= artefacts.suspicions_of(answers)

    # Beats in pairs cannot be counted, since the weaker of each may be a dicrotic wave.
    pairs = sum(x for step, x in suspicions.items() if artefacts.cause_of(step) == "beats")
    is_whole = windowing.frames(timing.cut(traces.present, True)).all(-1) & spectra.measured
    is_countable = is_whole & (pairs < 1) & ("counting" not in without)
    counted = count_beats(waveforms.differences, windowing, is_countable)
    freqs = layout.rate_grid(band_bpm, ridge.bpm)
    evidence = gather_evidence(spectra, freqs, ridge, suspicions, counted, without)

    confidence, whole_confidence = confidences(evidence)
    long_enough = timing.values(lambda _, count: count >= round(MIN_DURATION_S * CLOCK_FPS))
    if not all(long_enough):
        confidence = confidence * timing.spread(long_enough, confidence)
        whole_confidence = whole_confidence * timing.spread(long_enough, whole_confidence)

    signs = artefacts.joined_signs(spectra.signs, artefacts.signs_of(answers))
    signs["beats"] |= {
        "is_uneven": counted.is_uneven,
        "counted_bpm": counted.bpm * counted.is_uneven,
    }
    return Tracked(
        pulse=waveforms.pulse if traces.waveform is None else traces.waveform,
        bpm=torch.where(evidence.is_counted, counted.bpm.clamp(*band_bpm), ridge.bpm),
        confidence=confidence,
        whole_confidence=whole_confidence,
        evidence=evidence,
        signs=_averaged(signs, spectra.measured, confidence),
    )
