"""The estimator's steps, run on as few batches as the traces' lengths allow."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.options import MIN_DURATION_S
from rppg_torch._core.results import Rate
from rppg_torch.functional.estimator import _grid, _windows
from rppg_torch.functional.estimator._clock import CLOCK_FPS
from rppg_torch.functional.estimator._confidence import ridge_support
from rppg_torch.functional.estimator._ridge import follow_ridge, peak_near
from rppg_torch.functional.estimator._spectra import padded_length, rate_spectra
from rppg_torch.functional.estimator._traces import Traces

if TYPE_CHECKING:
    from rppg_torch.functional.methods import Method

BATCH_SAMPLES = 2**15  # bounds the memory of batches that are joined


class Tracked(NamedTuple):
    """`auto`'s result in the tracker's own windows."""

    pulse: Tensor  # (B, T)
    bpm: Tensor  # (B, windows)
    confidence: Tensor  # (B, windows)


def _groups(batches: list[Traces], length: Callable[[Traces], int]) -> Iterator[list[Traces]]:
    """Yield the batches that can be joined."""
    groups = defaultdict(list)
    for traces in batches:
        groups[length(traces), traces.coverage.shape[1:]].append(traces)
    for (samples, _), group in groups.items():
        size = max(BATCH_SAMPLES // samples, 1)
        yield from (group[start : start + size] for start in range(0, len(group), size))


def _apart(group: list[Traces], *joined: Tensor) -> Iterator[tuple[Any, ...]]:
    """Yield each batch of the group with its own rows of the `joined` results."""
    sizes = [len(traces.present) for traces in group]
    return zip(group, *(values.split(sizes) for values in joined))


def _track(batches: list[Traces], device: torch.device) -> dict[Traces, Tracked]:
    tracked = {}
    for group in _groups(batches, padded_length):
        spectra = rate_spectra(group, device)
        ridge = follow_ridge(spectra)
        chance = ridge_support(spectra, ridge).confidence() * spectra.measured
        for traces, pulse, bpm, confidence in _apart(group, spectra.pulse, ridge.bpm, chance):
            count = len(_grid.centers_s(traces.samples, _grid.WINDOW_S, _grid.HOP_S, bpm))
            if traces.waveform is not None:
                pulse = traces.waveform.to(device)
            long_enough = traces.samples >= round(MIN_DURATION_S * CLOCK_FPS)
            tracked[traces] = Tracked(
                pulse[:, : traces.samples], bpm[:, :count], confidence[:, :count] * long_enough
            )
    return tracked


def _rate(
    traces: Traces,
    tracked: Tracked,
    method: Method,
    own: tuple[Tensor, Tensor] | None,
    window_s: float,
    hop_s: float,
) -> Rate:
    """Read one method. `own` is its pulse and its windows' spectra, or None for `auto`."""
    present = _grid.presence(traces.present.to(tracked.pulse.device), window_s, hop_s)
    both = torch.stack([tracked.bpm, tracked.confidence])
    tracked_bpm, confidence = _windows.rewindow(both, traces.samples, window_s, hop_s)
    pulse, bpm = tracked.pulse, tracked_bpm
    if own is not None:
        pulse, measured = own[0], _windows.measured_windows(present)
        bpm = _windows.peak_rates(method, own[1], measured, traces.top_hz, hop_s)
    elif (window_s, hop_s) != (_grid.WINDOW_S, _grid.HOP_S):
        power = _windows.window_powers(method, pulse, pulse, window_s, hop_s, {})
        bpm = peak_near(power, _grid.rate_grid(power), tracked_bpm)
    time_s = _grid.centers_s(traces.samples, window_s, hop_s, bpm)
    windows = _windows.judge_windows(time_s, bpm, tracked_bpm, confidence, present)
    return _windows.judge_whole(pulse, windows)


def estimate(
    batches: list[Traces],
    methods: Mapping[str, Method],
    *,
    device: torch.device,
    window_s: float | None = None,
    hop_s: float = _grid.HOP_S,
    options: Mapping[str, Any] | None = None,
) -> list[list[Rate]]:
    """Return, for each batch, its rates by each method, on `device` and at `CLOCK_FPS`."""
    tracked, options = _track(batches, device), options or {}
    rates: dict[Traces, list[Rate]] = {traces: [] for traces in batches}
    for name, method in methods.items():
        windowing = (window_s or method.window_s, hop_s)
        for group in _groups(batches, lambda traces: traces.samples):
            own = {}
            if name != "auto":
                cells = torch.cat([traces.cells[name] for traces in group]).to(device)
                pulses = method.pulse(cells, CLOCK_FPS, options)
                powers = _windows.window_powers(method, cells, pulses, *windowing, options)
                own = {each: (pulse, power) for each, pulse, power in _apart(group, pulses, powers)}
            for traces in group:
                rate = _rate(traces, tracked[traces], method, own.get(traces), *windowing)
                rates[traces].append(rate)
    return list(rates.values())
