"""A sensor's table with its clock, as the user's word and the file's own give it."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rppg_torch._core.options import PULSE_BAND_BPM, Band
from rppg_torch._text.moments import first_when_sorted
from rppg_torch.errors import RppgError
from rppg_torch.sensors.tables import clocks
from rppg_torch.sensors.tables.clocks import Stamps
from rppg_torch.sensors.tables.names import Kind
from rppg_torch.sensors.tables.sheets import Sheet, find_sheet
from rppg_torch.sensors.tables.totals import count_totals

USUAL_FPS = 30.0  # of a reference with a row for each frame, until its video is known
SAME_HZ = 0.01  # a given sample rate that is within this share of a clock's says nothing new


class Request(NamedTuple):
    """What the user says of a table."""

    column: str | None = None
    time_column: str | None = None
    hz: float | None = None
    band_bpm: Band = PULSE_BAND_BPM


def lost_warning(path: Path, known: int, count: int, kind: Kind = "ppg") -> list[str]:
    lost = {
        "rate": "rates are lost or outside the band",
        "beats": "intervals span lost or false beats",
    }
    what = lost.get(kind, "samples are lost")
    return [f"{path}: {count - known} of {count} {what}, and are left out"] * int(known < count)


def _stretched(own: Stamps, hz: float) -> Stamps:
    first_s, factor = np.nanmin(own.time_s), clocks.mean_hz(own.time_s) / hz
    return Stamps(first_s + (own.time_s - first_s) * factor, f"the given {hz:g} Hz")


class SensorTable:
    """A table with its clock. `warnings` gathers what was passed over."""

    def __init__(self, path: Path, text: str, request: Request) -> None:
        self.path, self.request, self.warnings = path, request, list[str]()
        sheet = self._without_totals(find_sheet(path, text, (request.column, request.time_column)))
        self.time_columns = clocks.time_columns(sheet, request.time_column)
        self.sheet = self._in_order(sheet) if self.time_columns else sheet.with_empty_rows()
        self._numbers: dict[int, np.ndarray] = {}

    def _without_totals(self, sheet: Sheet) -> Sheet:
        if not (count := count_totals(sheet.table)):
            return sheet
        line, _ = sheet.table.rows[-count]
        self.warnings.append(f"{self.path}, line {line}: the totals from here on are left out")
        return sheet.with_rows(sheet.table.rows[:-count])

    def _in_order(self, sheet: Sheet) -> Sheet:
        if clocks.is_newest_first(sheet, self.time_columns):
            sheet = sheet.with_rows(sheet.table.rows[::-1])
        rows = sheet.table.rows
        if first := first_when_sorted(sheet.table.texts(self.time_columns[0])):
            self.warnings.append(
                f"{self.path} was sorted across midnight, or the top of its clock, so line "
                f"{rows[first][0]} is taken as its start"
            )
        return sheet.with_rows(rows[first:] + rows[:first])

    @cached_property
    def _fast_stamps(self) -> Stamps | None:
        found = clocks.best_stamps(self.sheet, self.time_columns, slow=False)
        return found and clocks.unpacked(found)

    @cached_property
    def _slow_stamps(self) -> Stamps | None:
        found = clocks.best_stamps(self.sheet, self.time_columns, slow=True)
        return found and clocks.unpacked(found)

    def _own_clock(self, slow: bool) -> Stamps | None:
        found = self._slow_stamps if slow else self._fast_stamps
        if found is None and (hz := self.sheet.stated_hz):
            return Stamps(np.arange(len(self.sheet.table.rows)) / hz, f"its stated {hz:g} Hz")
        return found

    def hz(self, *, slow: bool) -> float:
        """Return the rows in a second, if they are beats or rates, or else a wave."""
        own, given = self._own_clock(slow), self.request.hz
        if own is None or (given and (own.doubt or not slow)):
            return given or USUAL_FPS
        return clocks.mean_hz(own.time_s)

    def assume_hz(self, hz: float) -> None:
        """Take this rate if the table states none, and none was given."""
        if not self.request.hz:
            self.sheet = replace(self.sheet, stated_hz=self.sheet.stated_hz or hz)

    def keep_own_times(self) -> None:
        if self.request.hz:
            self.warnings.append(
                f"{self.path} has its own times, so the given {self.request.hz:g} Hz is not used"
            )

    def _settled(self, own: Stamps) -> Stamps:
        """Put times that tell no rate on the one that was given, or that the table states."""
        if not (hz := self.request.hz or self.sheet.stated_hz):
            raise RppgError(
                f"{self.path}: {own.doubt}; give the rows in a second with --fps, or reference_hz "
                "in a pairing list, or write exact times in seconds, under time_s"
            )
        return _stretched(own, hz)

    def clock(self, *, slow: bool) -> Stamps | None:
        """Return the rows' times. A given rate stretches a wave's own clock, and keeps its gaps."""
        own, hz = self._own_clock(slow), self.request.hz
        if own and own.doubt:
            return self._settled(own)
        if not hz:
            return own
        if own is None or not (own_hz := clocks.mean_hz(own.time_s)):
            return Stamps(np.arange(len(self.sheet.table.rows)) / hz, f"the given {hz:g} Hz")
        if abs(own_hz / hz - 1) < SAME_HZ:
            return own
        if slow:
            self.keep_own_times()
            return own
        self.warnings.append(
            f"{self.path} has {own_hz:.4g} samples a second by {own.source}; the given {hz:g} Hz "
            "overrides that"
        )
        return _stretched(own, hz)

    def numbers(self, column: int) -> np.ndarray:
        if column not in self._numbers:
            self._numbers[column] = self.sheet.table.samples(column)
        return self._numbers[column]
