"""Measurements as JSON and CSV."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import is_dataclass
from typing import Any

from torch import Tensor

from rppg_torch._core.series import ramp
from rppg_torch._system.files import write_csv
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.report.words import delay_s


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


def _windows(found: Measurement) -> dict[str, Tensor]:
    center = (found.windows.time_s * found.fps).long().clamp(max=len(found.pulse) - 1)
    return vars(found.windows) | {"amplitude": found.amplitude()[center]}


def describe(measurements: Sequence[Measurement]) -> dict[str, Any]:
    """Return what `run --json` prints."""
    described = [
        {
            "bpm": found.bpm,
            "reliable": found.reliable,
            "method": found.method,
            "fps": found.fps,
            "box": found.boxes.nanmedian(0).values,
            "window_s": found.window_s,
            "windows": _windows(found),
            "beats_s": found.beats(),
            "breathing": found.breathing(),
            "variability": found.variability(),
            "delay_s": delay_s(measurements, index),
            "map": found.map and {k: getattr(found.map, k) for k in ("power", "phase", "level")},
            "advice": found.advice,
            "confidence": found.confidence,
            "answer": found.answer,
            "band_bpm": found.band_bpm,
        }
        for index, found in enumerate(measurements)
    ]
    return {
        "source": measurements[0].source,
        "warnings": measurements[0].warnings,
        "measurements": described,
    }


def _write_columns(path: str | os.PathLike[str], tables: list[dict[str, Tensor]]) -> None:
    rows = (
        (region, *row)
        for region, table in enumerate(tables, 1)
        for row in zip(*(column.tolist() for column in table.values()))
    )
    write_csv(path, ["region", *tables[0]], rows)


def write_windows(measurements: Sequence[Measurement], path: str | os.PathLike[str]) -> None:
    _write_columns(path, [_windows(found) for found in measurements])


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
