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
# A unit that is only guessed must give a rate in its range here, or one that recorders are set to.
# Video counts 90,000 ticks a second and Windows 10 million, and both look like microseconds.
LIKELY_HZ = {1: (0, np.inf), 1e3: (3.95, 1010), 1e6: (9, 105), 1e9: (9, 105)}
RECORDERS_HZ = (
    *(120, 125, 128, 130, 135, 200, 240, 250, 256),
    *(300, 360, 400, 500, 512, 1000, 1024, 2000),
)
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


def fits_well(step: float, unit: float) -> bool:
    """Say whether a guessed unit gives a rate that a camera or a sensor is likely to have."""
    if not step:
        return True
    hz, (slowest, fastest) = unit / step, LIKELY_HZ[unit]
    return slowest <= hz <= fastest or bool(np.isclose(hz, RECORDERS_HZ, rtol=0.01).any())


def in_seconds(table: Table, column: int, time: np.ndarray) -> np.ndarray:
    """Convert the times of frames, which are that column's numbers."""
    step, dated = usual_step(time), dated_unit(time)
    unit = dated if dated == 1 / DAY_S else unit_by_step(step)
    is_named = "".join(table.header[column : column + 1]).endswith(("ms", "_ns"))
    if not (unit == dated or is_named or fits_well(step, unit)):
        raise RppgError(
            f"{table.path}: its times step by {step:.6g}, in no usual unit; write them in seconds"
        )
    return time / unit


def is_written(cells: list[tuple[int, str]]) -> bool:
    return any(":" in cell for _, cell in cells[:100])


def read_times(table: Table, column: int) -> np.ndarray:
    """Return the times of frames, in seconds that never fall; NaN where one is lost."""
    cells = table.texts(column)
    is_text = is_written(cells)
    time_s = (
        written_times(table.path, cells)
        if is_text
        else in_seconds(table, column, table.samples(column))
    )
    return rising(table.path, [line for line, _ in cells], time_s)
