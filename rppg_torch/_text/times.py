"""Columns of times, in whatever unit they were written."""

from pathlib import Path

import numpy as np

from rppg_torch._text.moments import DAY_S, written_times
from rppg_torch._text.tables import Table
from rppg_torch.errors import RppgError

TIME_COLUMNS = (
    *("time", "t", "timestamp", "time_s", "time_sec", "time_ms", "seconds", "ms"),
    *("timestamp_s", "timestamp_ms", "timestamp_ns", "datetime", "date_time"),
)
FAST_STEP_S = 0.5  # a PPG is sampled 2 to 2,000 times a second, which leaves one possible unit
SLOW_STEP_S = 15.0  # a watch gives a rate at least this often, and an oximeter at most at 66 Hz
EPOCH_S = (946_684_800, 4_102_444_800)  # the years 2000 to 2100
SERIAL_DAYS = (36_526, 73_051)  # the same years, as a spreadsheet counts them
STEP_PARTS = 9
JITTER_S, JITTER_SHARE = 0.5, 0.01  # of the whole: a stamp that is so little too early is jitter


def rising(path: Path, lines: list[int], time_s: np.ndarray) -> np.ndarray:
    """Return the times, with any that fall back by jitter held at the latest."""
    latest_s = np.fmax.accumulate(time_s)
    known_s = time_s[np.isfinite(time_s)]
    allowed_s = min(JITTER_S, JITTER_SHARE * np.ptp(known_s)) if len(known_s) else 0
    if len(back := np.flatnonzero(latest_s - time_s > allowed_s)):
        raise RppgError(
            f"{path}, line {lines[back[0]]}: time runs backwards; correct the times, or keep only "
            "the rows above that line"
        )
    return np.where(np.isnan(time_s), np.nan, latest_s)


def usual_step(time: np.ndarray) -> float:
    """Return the mean step, as the median of several parts: neither gaps nor packets move that."""
    known = time[np.isfinite(time)]
    if len(known) < 2:
        return 0.0
    edges = np.unique(np.linspace(0, len(known) - 1, STEP_PARTS + 1).astype(int))
    steps = np.abs(np.diff(known[edges]) / np.diff(edges))
    return float(np.median(steps) or steps.mean())


def dated_unit(time: np.ndarray) -> float | None:
    """Return the ticks in a second, if the times are Unix times or a spreadsheet's dates."""
    first = next(iter(time[np.isfinite(time)]), 0)
    if SERIAL_DAYS[0] < first < SERIAL_DAYS[1] and usual_step(time) < SLOW_STEP_S / DAY_S:
        return 1 / DAY_S
    return next((u for u in (1, 1e3, 1e6, 1e9) if EPOCH_S[0] < first / u < EPOCH_S[1]), None)


def unit_by_step(step: float, longest_step_s: float = FAST_STEP_S) -> float:
    """Return the ticks in a second, of the first unit in which the step is short enough."""
    return next((unit for unit in (1, 1e3, 1e6) if step / unit < longest_step_s), 1e9)


def in_seconds(time: np.ndarray) -> np.ndarray:
    """Convert the times of frames."""
    return time / (1 / DAY_S if dated_unit(time) == 1 / DAY_S else unit_by_step(usual_step(time)))


def is_written(cells: list[tuple[int, str]]) -> bool:
    return any(":" in cell for _, cell in cells[:100])


def read_times(table: Table, column: int) -> np.ndarray:
    """Return the times of frames, in seconds that never fall; NaN where one is lost."""
    cells = table.texts(column)
    is_text = is_written(cells)
    time_s = written_times(table.path, cells) if is_text else in_seconds(table.samples(column))
    return rising(table.path, [line for line, _ in cells], time_s)
