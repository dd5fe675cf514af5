"""Rebuilding a table's clock from its stamps."""

from typing import NamedTuple

import numpy as np

from rppg_torch._text import times
from rppg_torch._text.moments import DATE, DAY_S, written_times
from rppg_torch.errors import RppgError
from rppg_torch.sensors.tables import names, packets
from rppg_torch.sensors.tables.sheets import Sheet, holds_values

UNIT_NAMES = {1: "s", 1e3: "ms", 1e6: "microseconds", 1e9: "ns", 1 / 60: "min", 1 / DAY_S: "days"}
SAME_SPAN = 0.05  # two columns whose spans differ by less than this share are one clock
LEAST_ROWS = 5  # that show a table to be newest first
LONGEST_S = 1e12


class Stamps(NamedTuple):
    time_s: np.ndarray  # never falling; NaN where one is lost
    source: str  # says where they came from
    doubt: str = ""  # says why they tell no rate, if they do not

    @property
    def span_s(self) -> float:
        known = self.time_s[np.isfinite(self.time_s)]
        return float(known[-1] - known[0]) if len(known) else 0.0


def mean_hz(time_s: np.ndarray) -> float:
    """Return the samples in a second, apart from gaps; 0 if there is no telling."""
    steps_s = np.diff(time_s[np.isfinite(time_s)])
    if not steps_s.any():
        return 0.0
    usual_s = steps_s[steps_s < packets.GAP_STEPS * np.quantile(steps_s[steps_s > 0], 0.9)]
    return len(usual_s) / float(usual_s.sum())


def unpacked(stamps: Stamps, interval_s: np.ndarray | None = None) -> Stamps:
    """Give the rows that share a stamp their own times. They may be the ends of intervals."""
    time_s = stamps.time_s.copy()
    known = np.isfinite(time_s)
    if (starts := packets.first_rows(time_s[known])) is None:
        return stamps
    is_coarse = interval_s is None and not packets.tell_step(time_s[known], starts)
    if is_coarse:  # until the rate is given, any even step will do
        time_s = np.linspace(time_s[known][0], time_s[known][-1], len(time_s))
        doubt = f"{stamps.source} has only {len(starts)} different stamps, which tell no rate"
        return Stamps(time_s, stamps.source, doubt)
    time_s[known] = packets.spread(
        time_s[known], starts, None if interval_s is None else interval_s[known]
    )
    return Stamps(time_s, f"{stamps.source}, spread over the rows that share a stamp", stamps.doubt)


def _written(sheet: Sheet, column: int) -> Stamps:
    """Read times of day, with the dates of another column if they have none."""
    cells, source = sheet.table.texts(column), sheet.label(column)
    sample = next(cell for _, cell in cells if ":" in cell)
    for k in range(len(sheet.names)):
        first = "".join(sheet.table.rows[0][1][k : k + 1])
        if DATE.fullmatch(first) and not DATE.search(sample):
            dates = [date for _, date in sheet.table.texts(k)]
            if all(dates):
                cells = [(n, cell and f"{date} {cell}") for (n, cell), date in zip(cells, dates)]
                source = f"{sheet.label(k)} and {source}"
                break
    return Stamps(written_times(sheet.path, cells), source)


def _numbered(sheet: Sheet, column: int, slow: bool) -> Stamps:
    time, named = sheet.table.samples(column), names.time_unit(sheet.names[column])
    step, longest_s = times.usual_step(time), times.SLOW_STEP_S if slow else times.FAST_STEP_S
    if step == 1 and sheet.stated_hz and not named:
        return Stamps(time / sheet.stated_hz, f"{sheet.label(column)} at {sheet.stated_hz:g} Hz")
    dated = times.dated_unit(time)
    # A large number may also be a counter, which has steps that no sensor would have in that unit.
    if dated and not slow and not 1e-5 < step / dated < times.SLOW_STEP_S:
        dated = None
    unit = named or dated or times.unit_by_step(step, longest_s)
    if named == 1 and not slow and step > 1:  # milliseconds under a name for seconds
        unit = times.unit_by_step(step)
    is_sure = slow or unit in (named, dated) or times.fits_well(step, unit)
    doubt = f"{sheet.label(column)} steps by {step:.6g}, in a unit that it does not name"
    return Stamps(
        time / unit, f"{sheet.label(column)} in {UNIT_NAMES[unit]}", "" if is_sure else doubt
    )


def _as_written(sheet: Sheet, column: int, slow: bool) -> Stamps:
    is_text = times.is_written(sheet.table.texts(column))
    found = _written(sheet, column) if is_text else _numbered(sheet, column, slow)
    if (np.abs(found.time_s) > LONGEST_S).any():
        raise RppgError(f"{sheet.path}: {sheet.label(column)} is too large for a time; correct it")
    return found


def read_stamps(
    sheet: Sheet, column: int, *, slow: bool, interval_s: np.ndarray | None = None
) -> Stamps:
    """Read one column as times. `slow` ones are of rates, or of beats that may have intervals."""
    found, lines = _as_written(sheet, column, slow), [line for line, _ in sheet.table.rows]
    time_s = found.time_s if interval_s is None else packets.on_time(found.time_s, interval_s)
    return found._replace(time_s=times.rising(sheet.path, lines, time_s))


def time_columns(sheet: Sheet, wanted: str | None = None) -> list[int]:
    if wanted:
        return [sheet.find(wanted)]
    named, written = [], []
    for column, name in enumerate(sheet.names):
        cells = [(n, own[column]) for n, own in sheet.table.rows[:100] if column < len(own)]
        if times.is_written(cells) and holds_values(sheet, column):
            written += [column] * (not names.meaning(name).kinds)
        if names.is_time(name) and any(cell for _, cell in cells):
            named.append(column)
    if named or written:
        return named or written
    if len(sheet.names) > 1 and not sheet.names[0] and len(sheet.table.rows) > LEAST_ROWS:
        steps = np.diff(sheet.table.samples(0))
        is_counter = (steps == 1).all()  # as pandas writes before its columns
        return [0] if (steps >= 0).all() and steps.any() and not is_counter else []
    return []


def is_newest_first(sheet: Sheet, columns: list[int]) -> bool:
    rows = sheet.table.rows
    if not columns or len(rows) < LEAST_ROWS:
        return False
    some = sheet.with_rows([rows[k] for k in np.linspace(0, len(rows) - 1, 50).astype(int)])
    try:
        steps_s = np.diff(_as_written(some, columns[0], slow=True).time_s)
    except RppgError:  # reading the whole column says what is wrong
        return False
    return bool((steps_s <= 0).all() and steps_s.any())


def best_stamps(
    sheet: Sheet, columns: list[int], *, slow: bool, interval_s: np.ndarray | None = None
) -> Stamps | None:
    """Return the finest of the table's clocks, which must agree; None if it has none."""
    found, faults = [], []
    for column in columns:
        try:
            found.append(read_stamps(sheet, column, slow=slow, interval_s=interval_s))
        except RppgError as error:
            faults.append(error)
    if faults and not found:
        raise faults[0]
    running = [stamps for stamps in found if stamps.span_s]
    if not running:
        return next(iter(found), None)
    best = max(running, key=lambda stamps: len(np.unique(stamps.time_s)))
    for other in running:
        tick_s = times.usual_step(np.unique(other.time_s))
        if abs(other.span_s - best.span_s) > SAME_SPAN * best.span_s + tick_s:
            raise RppgError(
                f"{sheet.path} has two clocks: {best.source} spans {best.span_s:.6g} s, and "
                f"{other.source} {other.span_s:.6g} s; choose one with --time-column, or "
                "time_column in a pairing list"
            )
    return best if all(each.doubt for each in running) else best._replace(doubt="")
