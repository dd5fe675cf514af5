"""Scoring waveforms that were computed elsewhere."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch._core.options import PULSE_BAND_BPM, Band
from rppg_torch._system.devices import CPU
from rppg_torch.collection.datasets.layouts import Recording, find_recordings
from rppg_torch.collection.evaluation.protocols import Protocol, ProtocolName
from rppg_torch.collection.evaluation.scores import Evaluation, evaluation_of, score_recording
from rppg_torch.collection.runs.outcome import Failure
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.clocking.given_traces import as_numbers, clock_traces
from rppg_torch.pipeline.judging.estimation import estimate
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.settings import Settings
from rppg_torch.sensors.references.contact import Reference

Pair = tuple[Recording, Callable[[Band], Reference]]


def _by_name(values: Any) -> dict[Any, Any]:
    """Number a batch or a list. A single waveform is a batch of one."""
    if isinstance(values, Mapping):
        return dict(values)
    is_single = len(values) and (isinstance(values[0], Real) or getattr(values[0], "ndim", 1) == 0)
    return dict(enumerate([values] if is_single else values))


def _waveform(label: str, values: Any) -> np.ndarray:
    found = as_numbers(label, values)
    if found.ndim != 1:
        raise ValueError(f"expected {label} of shape (T,), got {found.shape}")
    return found


def _pair(key: Any, reference: Any, fps: float, reference_fps: float | None) -> Pair:
    if isinstance(reference, str | os.PathLike):
        recording = Recording(str(key), Path(), Path(reference), fps, reference_fps, str(key))
        return recording, recording.read_reference
    label = f"the reference of {key}"
    ppg = _waveform(label, reference)
    given = Reference(Path(label), ppg, np.arange(len(ppg)) / (reference_fps or fps))
    return Recording(str(key), Path(), given.path, fps, subject=str(key)), lambda _: given


def measure_waveform(
    name: str, pulse: np.ndarray, time_s: np.ndarray | None, settings: Settings
) -> Measurement:
    [[found]] = estimate([clock_traces(name, pulse, time_s, settings)], settings, CPU)
    if time_s is not None:
        pulse = np.interp(np.arange(len(found.pulse)) / found.fps, time_s, pulse)
    return replace(found, _unfiltered=pulse)


def _measure(name: str, pulse: np.ndarray, settings: Settings) -> list[Measurement] | Failure:
    try:
        return [measure_waveform(name, pulse, None, settings)]
    except RppgError as error:
        return Failure(str(error), True)


def score_waveforms(
    pulses: Any,
    references: Any,
    *,
    fps: float,
    reference_fps: float | None = None,
    name: str = "waveform",
    subjects: Any = None,
    protocol: ProtocolName = "windows",
    window_s: float = 10.0,
    hop_s: float = 1.0,
    band_bpm: Band = PULSE_BAND_BPM,
) -> Evaluation:
    """Score pulses from anywhere by the rules of `evaluate`, which has the other options.

    Args:
        pulses: ``(T,)`` arrays or tensors, in a mapping by recording, a list or a batch. Each
            starts with its video, and NaN is a gap.
        references: In the same form, contact PPGs or the paths of references. Or one ``source``
            of `evaluate`, whose recordings the keys of ``pulses`` then name.
        fps: The pulses' samples a second.
        reference_fps: That of the references. By default ``fps``, or a file's own clock.
        name: What the scores call the method.
        subjects: In the same form, each recording's subject. By default each is its own.

    Example:
        >>> wave = torch.sin(2 * torch.pi * 1.2 * torch.arange(600) / 30)
        >>> score_waveforms([wave], [wave], fps=30, protocol="video").pooled["waveform"].mae
        0.0
    """
    settings = Settings(fps=fps, window_s=window_s, hop_s=hop_s, band_bpm=band_bpm)
    rules = Protocol(protocol, window_s, hop_s, settings.band_bpm)
    if reference_fps is not None and not 0 < reference_fps < np.inf:
        raise ValueError(f"reference_fps must be positive, got {reference_fps}")
    if not (waves := _by_name(pulses)):
        raise ValueError("expected at least one pulse, got none")
    pairs: dict[Any, Pair]
    if isinstance(references, str | os.PathLike):
        pairs = {each.name: (each, each.read_reference) for each in find_recordings(references)}
    else:
        pairs = {k: _pair(k, own, fps, reference_fps) for k, own in _by_name(references).items()}
    people = {} if subjects is None else subjects
    people = people if isinstance(people, Mapping) else dict(enumerate(people))
    if lacking := [key for key in waves if key not in pairs]:
        known = ", ".join(map(str, pairs))
        raise ValueError(f"the pulse {lacking[0]!r} has no reference; there are {known:.300}")
    scores = []
    for key, values in waves.items():
        (recording, read), label = pairs[key], f"the pulse {key}"
        recording = recording._replace(subject=str(people.get(key, recording.subject)))
        result = _measure(label, _waveform(label, values), settings)
        scores += score_recording(recording, read, result, [name], rules)
    return evaluation_of(scores)
