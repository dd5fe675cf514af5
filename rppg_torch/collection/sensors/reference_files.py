"""The files of contact sensors: a PPG, an ECG, beat times, intervals or rates."""

import json
import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from rppg_torch._text.tables import Table, find_table, numeric_rows, parse_samples, read_text
from rppg_torch._text.times import (
    SLOW_STEP_S,
    TIME_COLUMNS,
    in_seconds,
    read_times,
    rising,
    times_in_file,
)
from rppg_torch.collection.sensors.contact import Reference, rates_of_beats, rates_of_intervals
from rppg_torch.errors import RppgError
from rppg_torch.video.arrays import on_disk


def _with_units(names: tuple[str, ...], *units: str) -> tuple[str, ...]:
    return (*names, *(f"{name}_{unit}" for name in names for unit in units))


PPG_COLUMNS = ("ppg", "bvp", "pulse", "pleth", "waveform")
# Of a table that has several, the first is used. A bare "rr" may also be a breathing rate.
COLUMNS = {
    "ppg": PPG_COLUMNS,
    "beats": _with_units(
        ("beat", "beats", "beat_time", "beat_times", "r_peak", "r_peaks"), "s", "ms"
    ),
    "ecg": _with_units(("ecg", "ekg"), "mv", "uv"),
    "intervals": (
        *_with_units(("ibi", "rr_interval", "rr_intervals", "interval"), "s", "ms"),
        *("rr_s", "rr_ms"),
    ),
    "rate": ("bpm", *_with_units(("hr", "heart_rate", "heartrate", "pulse_rate", "rate"), "bpm")),
    "rr": ("rr",),
}
KNOWN_COLUMNS = {name for names in COLUMNS.values() for name in names}
INTERVAL_FILE = re.compile(r"(?:.*[\W_])?(?:rr|ibi)(?:[\W_].*)?", re.I)  # a stem, with no header
# A stored array's name, and its rate unless it is per frame: MMPD, SCAMPS, COHFACE and any other.
STORED = {"GT_ppg": None, "d_ppg": None, "pulse": 256.0, "ppg": None, "bvp": None}
UBFC_PHYS_HZ = 64.0
MIN_SAMPLES, MIN_BEATS = 2, 5
# A clock that starts later than this is taken to start with the video.
LATEST_SAMPLE_S, LATEST_BEAT_S = 1.0, 60.0


def _from_intervals(path: Path, intervals: np.ndarray, end_s: np.ndarray | None) -> Reference:
    usual = np.median(intervals[intervals > 0]) if (intervals > 0).any() else 1
    interval_s = intervals / (1000 if usual > SLOW_STEP_S else 1)
    if end_s is None:
        end_s = np.nan_to_num(intervals, nan=usual).cumsum() / (1000 if usual > SLOW_STEP_S else 1)
    time_s, bpm = rates_of_intervals(end_s, interval_s)
    return Reference(path, bpm, time_s, kind="rate")


def _from_beats(path: Path, beat_s: np.ndarray) -> Reference:
    time_s, bpm = rates_of_beats(beat_s)
    return Reference(path, bpm, time_s, kind="rate")


def _started(time_s: np.ndarray, latest_s: float, origin_s: float | None) -> np.ndarray:
    """Count the times from the video's first frame, which is at `origin_s` if that is known."""
    first_s = next(iter(time_s[np.isfinite(time_s)]), 0)
    return time_s - (first_s * (first_s >= latest_s) if origin_s is None else origin_s)


def _from_table(table: Table, text: str, origin_s: float | None) -> Reference:
    kind, column = next(
        (kind, k) for kind, names in COLUMNS.items() if (k := table.column(names)) is not None
    )
    slow = kind not in ("ppg", "ecg")
    clock, time_s = column if kind == "beats" else table.column(TIME_COLUMNS), None
    if clock is not None:
        latest_s = LATEST_BEAT_S if slow else LATEST_SAMPLE_S
        time_s = _started(read_times(table, clock, slow=slow), latest_s, origin_s)
        if kind == "beats":
            return _from_beats(table.path, time_s)
    if kind in ("intervals", "rr"):
        return _from_intervals(table.path, table.samples(column), time_s)
    values = (table.with_empty_rows(text) if time_s is None else table).samples(column)
    if kind == "rate":  # a watch that has lost the pulse writes 0
        values = np.where(values > 0, values, np.nan)
        return Reference(table.path, values, time_s, time_s is None, "rate")
    return Reference(table.path, values, time_s, time_s is None, "ecg" if kind == "ecg" else "ppg")


def _from_one_column(path: Path, values: np.ndarray, origin_s: float | None) -> Reference:
    if path.name.lower().startswith("bvp_"):
        return Reference(path, values, np.arange(len(values)) / UBFC_PHYS_HZ)
    if len(values) >= MIN_BEATS and (np.diff(values) > 0).all():  # as no PPG does
        beat_s = in_seconds(values, SLOW_STEP_S)
        return _from_beats(path, _started(beat_s, LATEST_BEAT_S, origin_s))
    return Reference(path, values, None, per_frame=True)


def _from_text(path: Path, origin_s: float | None) -> Reference:
    text, name = read_text(path), path.name.lower()
    is_dump, is_truth = name.endswith(".xmp"), name.startswith("ground_truth")
    table = find_table(path, text, PPG_COLUMNS) or find_table(path, text, KNOWN_COLUMNS)
    if table:
        return _from_table(table, text, origin_s)
    if (table := find_table(path, text, TIME_COLUMNS)) and not is_dump:
        raise RppgError(
            f"{path} has the columns {', '.join(table.header)}; name the PPG's ppg, or give ecg, "
            "beat_s, rr_ms or bpm"
        )
    rows = numeric_rows(path, text, single=not is_dump and not is_truth)
    columns, table = len(rows[0][1]), Table(path, [""], rows)
    if INTERVAL_FILE.fullmatch(path.stem) and 1 in (columns, len(rows)):
        cells = [(line, cell) for line, own in rows for cell in own]
        return _from_intervals(path, parse_samples(path, cells), None)
    if len(rows) == 3 and columns > 4:  # UBFC-rPPG 2: the PPG, the rate and the time
        ppg, _, time_s = (parse_samples(path, [(n, cell) for cell in cells]) for n, cells in rows)
        if len(ppg) != len(time_s):
            raise RppgError(
                f"{path}, line {rows[2][0]}: {len(time_s)} times for {len(ppg)} samples; "
                "copy it again"
            )
        return Reference(path, ppg, np.fmax.accumulate(time_s), per_frame=True)
    if is_dump and columns == 4:  # UBFC-rPPG 1: milliseconds, the rate, SpO2 and the PPG
        time_ms = rising(path, [line for line, _ in rows], table.samples(0))
        return Reference(path, table.samples(3), time_ms / 1000)
    if columns > 1 or is_dump:
        raise RppgError(
            f"{path}, line {rows[0][0]}: {columns} columns and no header; name the PPG's column ppg"
        )
    return _from_one_column(path, table.with_empty_rows(text).samples(0), origin_s)


def _from_pure(path: Path) -> Reference:
    try:
        data = json.loads(read_text(path))
        start = int(data["/Image"][0]["Timestamp"])
        samples = [
            (int(s["Timestamp"]) - start, s["Value"]["waveform"]) for s in data["/FullPackage"]
        ]
        time_ns, ppg = np.array(sorted(samples), float).reshape(-1, 2).T
    except json.JSONDecodeError as error:
        raise RppgError(f"{path}, line {error.lineno}: {error.msg}; copy it again") from error
    except (LookupError, TypeError, ValueError, OverflowError) as error:
        raise RppgError(f"{path} lacks PURE's /Image or /FullPackage; copy it again") from error
    return Reference(path, ppg, time_ns / 1e9)


def _from_arrays(path: Path) -> Reference:
    with ExitStack() as stack:
        arrays = on_disk.open_arrays(path, stack)
        names = [*arrays] if path.suffix.lower() == ".npy" else [n for n in STORED if n in arrays]
        if not names:
            raise RppgError(f"{path} has no array named {' or '.join(STORED)}; name the PPG ppg")
        with on_disk.explained(path):
            ppg = np.array(arrays[names[0]].whole(), float).ravel()
    if (rate_hz := STORED.get(names[0])) and path.suffix.lower() in (".h5", ".hdf5"):
        return Reference(path, ppg, np.arange(len(ppg)) / rate_hz)
    return Reference(path, ppg, None, per_frame=True)


def read_reference(
    path: Path, rate_hz: float | None = None, frame_times: Path | None = None
) -> Reference:
    """Read any known format.

    Args:
        path: The file.
        rate_hz: Overrides its own clock.
        frame_times: A table of the video's frames, whose clock the file shares.
    """
    frame_s = None if frame_times is None else times_in_file(frame_times)
    if path.suffix.lower() == ".json":
        reference = _from_pure(path)
    elif on_disk.is_array_file(path):
        reference = _from_arrays(path)
    else:
        reference = _from_text(path, None if frame_s is None else frame_s[0])
    if np.isfinite(reference.values).sum() < MIN_SAMPLES:
        raise RppgError(f"{path} has too few samples that are numbers; copy it again")
    if rate_hz:
        time_s = np.arange(len(reference.values)) / rate_hz
        return reference._replace(time_s=time_s, per_frame=False)
    return reference if frame_s is None else reference._replace(frame_s=frame_s - frame_s[0])
