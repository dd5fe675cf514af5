"""The estimator's steps, run on as few batches as the traces' lengths allow."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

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
from rppg_torch.functional.estimator.rate.whitening import Spectra, padded_length, rate_spectra
from rppg_torch.functional.estimator.waveform.traces import Traces

if TYPE_CHECKING:
    from rppg_torch.functional.methods import Method

UNEVEN_DOUBT = 10.0  # the odds against a ridge through uneven pairs of beats
BATCH_SAMPLES = 2**15  # bounds the memory of batches that are joined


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

    def cpu(self) -> Tracked:
        return tree_map(Tensor.cpu, self)


class Estimate(NamedTuple):
    rates: list[Rate]  # by method
    tracked: Tracked


Group = dict[int, Traces]  # batches that can be joined, by their places among all


def _groups(batches: list[Traces], length: Callable[[Traces], int]) -> Iterator[Group]:
    alike: dict[tuple[Any, ...], list[int]] = {}
    for place, traces in enumerate(batches):
        key = (length(traces), *traces.coverage.shape[1:], traces.waveform is None)
        alike.setdefault(key, []).append(place)
    for (samples, *_), places in alike.items():
        size = max(BATCH_SAMPLES // samples, 1)
        for start in range(0, len(places), size):
            yield {place: batches[place] for place in places[start : start + size]}


def _apart(group: Group, *joined: Tensor) -> Iterator[tuple[Any, ...]]:
    """Yield the place of each batch of the group, with its own rows of the `joined` results."""
    sizes = [len(traces.present) for traces in group.values()]
    return zip(group, *(values.split(sizes) for values in joined))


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


def _track(batches: list[Traces], band_bpm: Band, device: torch.device) -> dict[int, Tracked]:
    tracked = {}
    for group in _groups(batches, padded_length):
        spectra = rate_spectra([*group.values()], band_bpm, device)
        rates, evidence, all_hints = weigh_ridge(spectra, band_bpm)
        joined = (spectra.pulse, rates, *confidences(evidence), *all_hints)
        for place, pulse, bpm, confidence, whole, *hints in _apart(group, *joined):
            traces = group[place]
            count = len(layout.centers_s(traces.samples, layout.WINDOW_S, layout.HOP_S, bpm))
            if traces.waveform is not None:
                pulse = traces.waveform.to(device)
            long_enough = traces.samples >= round(MIN_DURATION_S * CLOCK_FPS)
            tracked[place] = Tracked(
                pulse=pulse[:, : traces.samples],
                bpm=bpm[:, :count],
                confidence=confidence[:, :count] * long_enough,
                whole_confidence=whole * long_enough,
                hints=Hints(*hints),
            )
    return tracked


def _rate(
    traces: Traces,
    tracked: Tracked,
    method: Method,
    own: tuple[Tensor, Tensor] | None,
    reading: readout.Reading,
) -> Rate:
    """Read one method. `own` is its pulse and its windows' spectra, or None for `auto`."""
    windowing = (reading.window_s, reading.hop_s)
    present = layout.presence(traces.present.to(tracked.pulse.device), *windowing)
    both = torch.stack([tracked.bpm, tracked.confidence])
    tracked_bpm, confidence = readout.rewindow(both, traces.samples, *windowing)
    pulse, bpm = tracked.pulse, tracked_bpm
    if own is not None:
        pulse, measured = own[0], readout.measured_windows(present)
        bpm = readout.peak_rates(method, own[1], measured, traces.top_hz, reading)
    elif windowing != (layout.WINDOW_S, layout.HOP_S):
        power = readout.window_powers(method, pulse, reading)
        bpm = readout.peak_near(power, tracked_bpm, reading.band_bpm)
    time_s = layout.centers_s(traces.samples, *windowing, bpm)
    windows = readout.judge_windows(time_s, bpm, tracked_bpm, confidence, present)
    return readout.judge_whole(pulse, windows, tracked_bpm, tracked.whole_confidence)


def estimate(
    batches: list[Traces],
    methods: Mapping[str, Method],
    *,
    device: torch.device,
    window_s: float | None = None,
    hop_s: float = layout.HOP_S,
    band_bpm: Band = PULSE_BAND_BPM,
    options: Mapping[str, Any] | None = None,
) -> list[Estimate]:
    """Return, for each batch, its rates by each method, on `device` and at `CLOCK_FPS`."""
    tracked, options = _track(batches, band_bpm, device), options or {}
    found = [Estimate([], tracked[place]) for place in range(len(batches))]
    for name, method in methods.items():
        reading = readout.Reading(window_s or method.window_s, hop_s, band_bpm, options)
        for group in _groups(batches, lambda traces: traces.samples):
            own = {}
            if name != "auto":
                cells = torch.cat([traces.cells[name] for traces in group.values()]).to(device)
                pulses, powers = readout.pulse_and_powers(method, cells, reading)
                own = {each: (pulse, power) for each, pulse, power in _apart(group, pulses, powers)}
            for place, traces in group.items():
                rate = _rate(traces, tracked[place], method, own.get(place), reading)
                found[place].rates.append(rate)
    return found
