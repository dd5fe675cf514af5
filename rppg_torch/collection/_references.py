"""Contact PPG files."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rppg_torch._extras import require
from rppg_torch.collection._tables import Table, find_table, numeric_rows, parse_numbers, read_text
from rppg_torch.errors import RppgError

PPG_COLUMNS = ("ppg", "bvp", "pulse", "pleth", "waveform")
TIME_COLUMNS = (
    *("time", "t", "timestamp", "time_s", "time_sec", "time_ms", "seconds", "ms"),
    *("timestamp_s", "timestamp_ms", "timestamp_ns"),
)
UBFC_PHYS_HZ, COHFACE_HZ = 64.0, 256.0
FRAME_SLACK = 2  # samples by which a per-frame reference may differ from its video
MIN_SAMPLES = 2


class Reference(NamedTuple):
    path: Path
    ppg: np.ndarray
    time_s: np.ndarray | None  # from the video's first frame
    per_frame: bool = False  # sampled at each frame, which is then a better clock than `time_s`

    def times(self, frame_time_s: np.ndarray) -> np.ndarray:
        """Return each sample's time in a video that has these frames."""
        count, frames = len(self.ppg), len(frame_time_s)
        if self.per_frame and abs(count - frames) <= FRAME_SLACK:
            beyond = np.arange(1, FRAME_SLACK + 1) * np.diff(frame_time_s).mean()
            return np.append(frame_time_s, frame_time_s[-1] + beyond)[:count]
        if self.time_s is None:
            raise RppgError(
                f"{self.path} has {count} samples and no time column, for {frames} frames; add a "
                "time column, or give its rate as reference_hz in the pairing list"
            )
        return self.time_s


def rising(path: Path, lines: list[int], time: np.ndarray) -> np.ndarray:
    if len(back := np.flatnonzero(np.diff(time) < 0)):
        raise RppgError(f"{path}, line {lines[back[0] + 1]}: time runs backwards; sort the rows")
    return time


def in_seconds(time: np.ndarray) -> np.ndarray:
    """A PPG is sampled 2 to 2,000 times a second, which leaves one possible unit."""
    stamps, repeats = np.unique(time, return_counts=True)  # a coarse clock repeats itself
    step = np.median(np.diff(stamps) / repeats[:-1]) if len(stamps) > 1 else 0
    return time / next((unit for unit in (1, 1e3, 1e6) if step / unit < 0.5), 1e9)


def _from_table(table: Table) -> Reference:
    ppg, column = table.numbers(table.column(PPG_COLUMNS) or 0), table.column(TIME_COLUMNS)
    if column is None or len(ppg) < MIN_SAMPLES:
        return Reference(table.path, ppg, None, per_frame=True)
    time = rising(table.path, [line for line, _ in table.rows], table.numbers(column))
    time = in_seconds(time)
    return Reference(table.path, ppg, time if time[0] < 1 else time - time[0])


def _from_text(path: Path) -> Reference:
    text, name = read_text(path), path.name.lower()
    if table := find_table(path, text, PPG_COLUMNS):
        return _from_table(table)
    if (table := find_table(path, text, TIME_COLUMNS)) and not name.endswith(".xmp"):
        raise RppgError(f"{path} has the columns {', '.join(table.header)}; name the PPG's ppg")
    is_dump = name.endswith(".xmp")
    rows = numeric_rows(path, text, single=not is_dump and not name.startswith("ground_truth"))
    columns, table = len(rows[0][1]), Table(path, [], rows)
    if len(rows) == 3 and columns > 4:  # UBFC-rPPG 2: the PPG, the rate and the time
        ppg, _, time_s = (parse_numbers(path, [(n, cell) for cell in cells]) for n, cells in rows)
        if len(ppg) != len(time_s):
            raise RppgError(
                f"{path}, line {rows[2][0]}: {len(time_s)} times for {len(ppg)} samples; "
                "copy it again"
            )
        return Reference(path, ppg, np.maximum.accumulate(time_s), per_frame=True)
    if is_dump and columns == 4:  # UBFC-rPPG 1: milliseconds, the rate, SpO2 and the PPG
        time_ms = rising(path, [line for line, _ in rows], table.numbers(0))
        return Reference(path, table.numbers(3), time_ms / 1000)
    if columns > 1 or is_dump:
        raise RppgError(
            f"{path}, line {rows[0][0]}: {columns} columns and no header; name the PPG's column ppg"
        )
    ppg = table.numbers(0)
    if name.startswith("bvp_"):
        return Reference(path, ppg, np.arange(len(ppg)) / UBFC_PHYS_HZ)
    return Reference(path, ppg, None, per_frame=True)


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


def _from_cohface(path: Path) -> Reference:
    h5py = require("h5py", extra="hdf5", feature="an HDF5 reference")
    try:
        with h5py.File(path, "r") as file:
            ppg = np.asarray(file["pulse"], float).ravel()
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise RppgError(f"{path} is not HDF5 with a data set named pulse; copy it again") from error
    return Reference(path, ppg, np.arange(len(ppg)) / COHFACE_HZ)


def read_reference(path: Path, rate_hz: float | None = None) -> Reference:
    """Read any known format. `rate_hz` overrides the file's own clock."""
    readers = {".json": _from_pure, ".hdf5": _from_cohface, ".h5": _from_cohface}
    reference = readers.get(path.suffix.lower(), _from_text)(path)
    if len(reference.ppg) < MIN_SAMPLES or not np.isfinite(reference.ppg).all():
        raise RppgError(f"{path} has too few samples, or some that are not numbers; copy it again")
    if rate_hz:
        return Reference(path, reference.ppg, np.arange(len(reference.ppg)) / rate_hz)
    return reference
