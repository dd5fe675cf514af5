"""Columns of times, in whatever unit they were written."""

import re
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from rppg_torch._text.tables import LOST, Table, find_table, read_text
from rppg_torch.errors import RppgError

TIME_COLUMNS = (
    *("time", "t", "timestamp", "time_s", "time_sec", "time_ms", "seconds", "ms"),
    *("timestamp_s", "timestamp_ms", "timestamp_ns", "datetime", "date_time"),
)
UNITS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e3, "ns": 1e9}
FAST_STEP_S = 0.5  # a PPG is sampled 2 to 2,000 times a second, which leaves one possible unit
SLOW_STEP_S = 15.0  # a watch gives a rate at least this often, and an oximeter at most at 66 Hz
EPOCH_S = (946_684_800, 4_102_444_800)  # the years 2000 to 2100
SERIAL_DAYS, DAY_S = (36_526, 73_051), 86_400  # the same years, as a spreadsheet counts them
CLOCK_TIME = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:[.,]\d+)?)")


def rising(path: Path, lines: list[int], time: np.ndarray) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(time))
    if len(back := known[1:][np.diff(time[known]) < 0]):
        raise RppgError(f"{path}, line {lines[back[0]]}: time runs backwards; sort the rows")
    return time


def in_seconds(time: np.ndarray, longest_step_s: float = FAST_STEP_S) -> np.ndarray:
    """Take the unit in which the times are Unix times, or else the first that has such steps."""
    stamps, repeats = np.unique(time[np.isfinite(time)], return_counts=True)
    if len(stamps) < 2:
        return time
    step = np.median(np.diff(stamps) / repeats[:-1])  # a coarse clock repeats itself
    if SERIAL_DAYS[0] < stamps[0] < SERIAL_DAYS[1] and step < SLOW_STEP_S / DAY_S:
        return time * DAY_S
    units = [unit for unit in (1, 1e3, 1e6) if step / unit < longest_step_s] + [1e9]
    dated = [unit for unit in (1, 1e3, 1e6, 1e9) if EPOCH_S[0] < stamps[0] / unit < EPOCH_S[1]]
    return time / (dated if dated and longest_step_s > FAST_STEP_S else units)[0]


def _written_time(path: Path, line: int, cell: str) -> float:
    if not cell or LOST.fullmatch(cell):
        return np.nan
    if clock := CLOCK_TIME.fullmatch(cell):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        raise RppgError(
            f"{path}, line {line}: {cell[:40]!r} is not a time; write seconds, 10:15:52.033 or "
            "2026-01-31 10:15:52.033"
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def read_times(table: Table, column: int, *, slow: bool = False) -> np.ndarray:
    """Return seconds that never fall; NaN where one is lost. `slow` ones are of beats or rates."""
    cells, unit = table.texts(column), UNITS.get(table.header[column].rpartition("_")[2])
    if any(":" in cell for _, cell in cells[:10]):
        time_s = np.array([_written_time(table.path, *pair) for pair in cells])
    elif slow and unit:
        time_s = table.samples(column) / unit
    else:
        time_s = in_seconds(table.samples(column), SLOW_STEP_S if slow else FAST_STEP_S)
    return rising(table.path, [line for line, _ in cells], time_s)


def times_in_file(path: Path) -> np.ndarray:
    """Return the time column of a table with a row for each frame."""
    table = find_table(path, read_text(path), TIME_COLUMNS)
    if table is None or (column := table.column(TIME_COLUMNS)) is None or len(table.rows) < 2:
        raise RppgError(f"{path} has no column of times; name it time")
    time_s = read_times(table, column)
    if not np.isfinite(time_s).all():
        line = table.rows[np.flatnonzero(np.isnan(time_s))[0]][0]
        raise RppgError(f"{path}, line {line}: the time is missing; correct it")
    return time_s
