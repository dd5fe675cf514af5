"""Measurements as JSON and CSV."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor

from rppg_torch._core.series import ramp
from rppg_torch._system.files import write_csv
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.pulse_map import MEASURED
from rppg_torch.report.words import behind_first

MAP_FIELDS = ("power", "phase", "level", *MEASURED, "perfused")


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        value = value.tolist()
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.7g}") if math.isfinite(value) else None
    return value


def to_json(value: Any) -> str:
    """Serialise, with NaN as null."""
    return json.dumps(_plain(value), allow_nan=False)


def _windows(measurements: Sequence[Measurement], index: int) -> dict[str, Tensor]:
    found = measurements[index]
    centers_s, perfusion = found.windows.time_s, found.perfusion(window_s=found.window_s)
    frames = (centers_s * found.fps).long().clamp(max=len(found.pulse) - 1)

    def at_centers(values: Tensor, time_s: Tensor) -> Tensor:
        nearest = torch.bucketize(centers_s, (time_s[1:] + time_s[:-1]) / 2)
        return values[nearest].where(found.windows.bpm.isfinite(), math.nan)

    delays = dict.fromkeys(("delay_s", "delay_error_s"), centers_s * math.nan)
    if lag := behind_first(measurements, index, found.window_s):
        time_s = measurements[0].perfusion(window_s=found.window_s).time_s
        delays = {name: at_centers(getattr(lag, name), time_s) for name in delays}
    return vars(found.windows) | {
        "amplitude": found.amplitude()[frames],
        "perfusion": at_centers(perfusion.amplitude, perfusion.time_s),
        "perfusion_error": at_centers(perfusion.amplitude_error, perfusion.time_s),
        **delays,
    }


def _described(measurements: Sequence[Measurement], index: int) -> dict[str, Any]:
    found, lag = measurements[index], behind_first(measurements, index)
    whole = found.perfusion(window_s=None)
    return {
        "bpm": found.bpm,
        "reliable": found.reliable,
        "method": found.method,
        "fps": found.fps,
        "box": found.boxes.nanmedian(0).values,
        "window_s": found.window_s,
        "windows": _windows(measurements, index),
        "beats_s": found.beats(),
        "breathing": found.breathing(),
        "variability": found.variability(),
        "delay_s": lag and lag.delay_s,
        "map": found.map and {name: getattr(found.map, name) for name in MAP_FIELDS},
        "advice": found.advice,
        "confidence": found.confidence,
        "answer": found.answer,
        "band_bpm": found.band_bpm,
        "delay_error_s": lag and lag.delay_error_s,
        "perfusion": whole.amplitude[0],
        "perfusion_error": whole.amplitude_error[0],
        "other_faces": found.other_faces,
    }


def describe(measurements: Sequence[Measurement]) -> dict[str, Any]:
    """Return what `run --json` prints."""
    return {
        "source": measurements[0].source,
        "warnings": measurements[0].warnings,
        "measurements": [_described(measurements, index) for index in range(len(measurements))],
    }


def _write_columns(path: str | os.PathLike[str], tables: list[dict[str, Tensor]]) -> None:
    rows = (
        (region, *row)
        for region, table in enumerate(tables, 1)
        for row in zip(*(column.tolist() for column in table.values()))
    )
    write_csv(path, ["region", *tables[0]], rows)


def write_windows(measurements: Sequence[Measurement], path: str | os.PathLike[str]) -> None:
    _write_columns(path, [_windows(measurements, index) for index in range(len(measurements))])


def _breaths(found: Measurement) -> Tensor:
    waveform = found.breathing().waveform
    return found.pulse * math.nan if waveform is None else waveform


def write_signals(measurements: Sequence[Measurement], path: str | os.PathLike[str]) -> None:
    tables = [
        {
            "time_s": ramp(len(found.pulse), found.pulse.double()) / found.fps,
            "pulse": found.pulse,
            "amplitude": found.amplitude(),
            **{f"green_{name}": band for name, band in found.bands()._asdict().items()},
            "breathing": _breaths(found),
        }
        for found in measurements
    ]
    _write_columns(path, tables)
