"""Dates and times of day, as people and devices write them."""

import math
import re
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from dateutil import parser

from rppg_torch._text.tables import LOST
from rppg_torch.errors import RppgError

HOUR_S, DAY_S = 3600, 86_400
TIME_OF_DAY = re.compile(
    r"(?<![0-9:])([0-9]{1,4}):([0-9]{1,2})(?::([0-9]{1,2}))?(?:[.,:]([0-9]{1,12}))?(?![0-9])"
    r"\s*(?:([ap])\.?\s?m\b\.?)?\s*(?:z\b|utc|gmt)?\s*(?:([+-][0-9]{2}):?([0-9]{2})?$)?",
    re.I,
)
DATE = re.compile(
    r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}|[0-9]{1,2}[- ]?[a-z]{3,9}\.?[- ,]*[0-9]{2,4}"
    r"|[a-z]{3,9}\.?[- ][0-9]{1,2}[- ,]+[0-9]{4}",
    re.I,
)
YEAR_FIRST = re.compile(r"[0-9]{4}")
WRAP_SHARE = 1 / 12  # of a clock's round: a longer step across its top is taken to run backwards


def _not_a_time(path: Path, line: int, cell: str) -> RppgError:
    return RppgError(
        f"{path}, line {line}: {cell[:40]!r} is not a time; write seconds, 10:15:52.033 or "
        "2026-01-31 10:15:52.033"
    )


def _apart(cell: str) -> tuple[str, float, int] | None:
    """Return a cell's date as text, its seconds since midnight, and those of its clock's round."""
    cell = cell.strip("'[] ")
    if not (found := TIME_OF_DAY.search(cell)):
        return (cell, 0.0, DAY_S) if DATE.fullmatch(cell) else None  # as spreadsheets show midnight
    date = (cell[: found.start()].removesuffix("T") + " " + cell[found.end() :]).strip(" ,_")
    first, second, third, digits, half, zone_hours, zone_minutes = found.groups()
    fraction = float("0." + (digits or "0"))
    if third is None and not date and not half:  # a stopwatch's minutes and seconds
        return date, 60 * int(first) + int(second) + fraction, HOUR_S
    hours = int(first) % 12 + 12 * (half.lower() == "p") if half else int(first)
    minutes = 60 * hours + int(second)
    if zone_hours:
        minutes -= 60 * int(zone_hours) + int(zone_hours[0] + (zone_minutes or "0"))
    return date, 60 * minutes + int(third or 0) + fraction, DAY_S if half else DAY_S // 2


def _midnight_s(date: str, day_first: bool) -> float:
    if not date:
        return 0.0
    try:
        day_first = day_first and not YEAR_FIRST.match(date)
        day = parser.parse(
            date[:60], default=datetime(2000, 1, 1), dayfirst=day_first, ignoretz=True
        )
    except (ValueError, ArithmeticError):
        return math.nan
    return day.replace(tzinfo=UTC).timestamp()


def _midnights_s(dates: list[str]) -> dict[str, float]:
    """Put the day or the month first, whichever leaves the dates closer together."""
    both = [{date: _midnight_s(date, first) for date in dates} for first in (False, True)]
    return min(both, key=lambda found: np.abs(np.diff([*found.values()])).sum())


def written_times(path: Path, cells: list[tuple[int, str]]) -> np.ndarray:
    """Return seconds, which run on across midnight; NaN where a cell is empty."""
    rows, parts = [], []
    for row, (line, cell) in enumerate(cells):
        if cell and not LOST.fullmatch(cell):
            if (found := _apart(cell)) is None:
                raise _not_a_time(path, line, cell)
            rows.append(row)
            parts.append(found)
    time_s = np.full(len(cells), np.nan)
    if not rows:
        return time_s
    dates, since_s, round_s = zip(*parts)
    midnight_s = _midnights_s([*dict.fromkeys(dates)])
    known_s = np.array([midnight_s[date] for date in dates]) + since_s
    if np.isnan(known_s).any():
        raise _not_a_time(path, *cells[rows[np.isnan(known_s).argmax()]])

    # With no "AM" or "PM", a round may be half a day or a whole one.
    steps_s, rounds_s = np.diff(known_s), np.array(round_s[1:])
    turns = np.ceil(-steps_s / rounds_s)
    has_wrapped = np.isin(turns, (1, 2)) & (steps_s + turns * rounds_s < WRAP_SHARE * rounds_s)
    time_s[rows] = known_s + np.append(0, (has_wrapped * turns * rounds_s).cumsum())
    return time_s


def first_when_sorted(cells: list[tuple[int, str]]) -> int:
    """Return the earliest row, if times that pass the clock's top were sorted; or else 0."""
    first, last = _apart(cells[0][1]), _apart(cells[-1][1])
    if not first or not last or first[0] or last[0]:  # dates leave no doubt
        return 0
    (_, first_s, own_round_s), (_, last_s, _) = first, last
    # Each is a round, and the time at which it ends. A clock of 12 hours goes from 12:59 to 1:00.
    rounds = (
        [(HOUR_S, HOUR_S)] if own_round_s == HOUR_S else [(DAY_S, DAY_S), (DAY_S // 2, 13 * HOUR_S)]
    )
    for round_s, top_s in rounds:
        across_s = first_s + round_s - last_s
        if last_s < top_s <= first_s + round_s and across_s < WRAP_SHARE * round_s:
            since_s = [found[1] if (found := _apart(cell)) else math.nan for _, cell in cells]
            steps_s = np.diff(np.fmax.accumulate(since_s))
            if steps_s.max() > WRAP_SHARE * round_s:
                return int(steps_s.argmax()) + 1
    return 0
