"""Finding a sensor's table, under whatever its device wrote above it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from rppg_torch._text import tables
from rppg_torch._text.moments import DATE
from rppg_torch._text.tables import DELIMITERS, LOST, Row, Table
from rppg_torch.errors import RppgError
from rppg_torch.sensors.tables import names, preamble
from rppg_torch.sensors.tables.headers import (
    ENOUGH_ROWS,
    Header,
    epoch_s,
    filled_width,
    find_header,
    head_rows,
    is_value,
)

HEAD_LINES, HEAD_CHARACTERS = 500, 200_000  # a header is looked for this far down
MOST_HZ = 20_000


def _before_brackets(name: str) -> str:
    return names.words(re.split(r"[(\[]", name)[0])


def _within_brackets(name: str) -> str:
    return names.words(re.split(r"[(\[]", name)[-1])


@dataclass(frozen=True)
class Sheet:
    names: list[str]  # as they were written; empty where a column has none
    table: Table
    text: str
    above: str  # the preamble
    stated_hz: float | None
    start_s: float | None  # a Unix time, from which the table's own times count

    @property
    def path(self) -> Path:
        return self.table.path

    def with_rows(self, rows: list[Row]) -> "Sheet":
        return replace(self, table=replace(self.table, rows=rows))

    def with_empty_rows(self) -> "Sheet":
        return replace(self, table=self.table.with_empty_rows(self.text))

    def label(self, column: int) -> str:
        return repr(self.names[column][:60]) if self.names[column] else f"column {column + 1}"

    def listing(self) -> str:
        return ", ".join(name[:40] or str(k) for k, name in enumerate(self.names[:30], 1))

    def find(self, wanted: str) -> int:
        """Return the column with this name, or with this number from 1."""
        for key in (str.strip, names.words, _before_brackets, _within_brackets):
            found = [k for k, name in enumerate(self.names) if name and key(name) == key(wanted)]
            if len(found) == 1:
                return found[0]
        if re.fullmatch("[0-9]{1,6}", wanted) and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        raise RppgError(
            f"{self.path} has no single column {wanted!r}; choose among {self.listing()}, by name "
            "or by number from 1"
        )


def _under_header(path: Path, text: str, header: Header) -> Sheet:
    own = [name.strip("' ") for name in header.names]
    for _, cells in header.below:
        for k, unit in enumerate(cell.strip("' ") for cell in cells[: len(own)]):
            own[k] += f" ({unit})" if names.words(unit) and names.is_unit(unit) else ""
    last = max([header.line, *(line for line, _ in header.below)])
    *above, body = text.split("\n", last) if text.count("\n") >= last else (text, "")
    repeated = [header.names, *(cells for _, cells in header.below)]  # where files were joined
    rows = [
        (last + line, cells)
        for line, cells in tables.split(path, body, header.delimiter)
        if cells not in repeated
    ]
    before = "\n".join(above[: header.line - 1])
    start_s = preamble.stated_start_s(before)
    if is_value(own[0]):
        start_s = epoch_s(own[0])
        own[0] = "time (s)"
    if rows and before and set(rows[0][1]) - {""} == {str(len(rows) - 1)}:  # a row of counts
        rows = rows[1:]
    own = preamble.channel_names(before, own[: filled_width(own)])
    table = tables.checked(path, ["_"] * len(header.names), rows)
    # A row of units may give the step: "0.008 sec" under "sample interval".
    pairs = (pair for _, cells in header.below for pair in zip(header.names, cells))
    hz = preamble.stated_hz("\n".join([before, *map(": ".join, pairs)]))
    return Sheet(own, table, text, before, hz, start_s)


def _stamped_rows(path: Path, text: str, head: str) -> list[Row] | None:
    """Return the rows of a table with no header, if each starts with a written time."""
    for delimiter in DELIMITERS:
        rows = [cells for _, cells in islice(head_rows(path, head, delimiter), ENOUGH_ROWS)]
        if rows and all(
            len(cells) > 1 and ":" in cells[0] and all(map(is_value, cells)) for cells in rows
        ):
            return tables.checked(path, rows[0], [*tables.split(path, text, delimiter)]).rows
    return None


def _without_header(path: Path, text: str, head: str) -> Sheet:
    rows = _stamped_rows(path, text, head) or tables.numeric_rows(path, text, single=True)
    lines = text.split("\n", rows[0][0] - 1)[:-1]
    above = "\n".join(lines[:HEAD_LINES])[:HEAD_CHARACTERS].rstrip()
    hz, start_s = preamble.stated_hz(above), preamble.stated_start_s(above)
    # A preamble of bare numbers is the start, and then the sample rate.
    firsts = [cells[0] for _, cells in rows[:ENOUGH_ROWS]]
    if len(firsts) > 3 and epoch_s(firsts[0]) and not any(map(epoch_s, firsts[1:])):
        start_s, rows = epoch_s(firsts[0]), rows[1:]
        has_rate = True
    else:
        is_whole = [bool(re.fullmatch(r"[0-9]+([.,]0*)?", cell)) for cell in firsts]
        has_rate = bool(DATE.match(above)) and "\n" not in above and is_whole[0] > all(is_whole)
    if has_rate:
        hz = float(tables.parse_numbers(path, [(rows[0][0], rows[0][1][0])])[0])
        if not 0 < hz <= MOST_HZ:
            raise RppgError(
                f"{path}, line {rows[0][0]}: {hz:g} stands under the start, and is no sample rate; "
                "correct it"
            )
        rows = rows[1:]
    own = preamble.channel_names(above, [""] * len(rows[0][1]))
    return Sheet(own, Table(path, [""] * len(own), rows), text, above, hz, start_s)


def find_sheet(path: Path, text: str, wanted: Sequence[str | None] = ()) -> Sheet:
    """Find the table, by `find_header` or else by its values."""
    head = "\n".join(text[:HEAD_CHARACTERS].split("\n")[:HEAD_LINES])
    best = find_header(path, head, wanted)
    sheet = _under_header(path, text, best) if best else _without_header(path, text, head)
    if not sheet.table.rows:
        raise RppgError(f"{path} has a header and no rows; copy it again")
    return sheet


def holds_values(sheet: Sheet, column: int) -> bool:
    """Say whether a column is mostly values, and not notes or nothing."""
    rows = sheet.table.rows
    picks = np.unique(np.linspace(0, len(rows) - 1, 2000).astype(int))
    cells = [own[column] for k in picks if column < len(own := rows[k][1])]
    filled = [cell for cell in cells if cell and not LOST.fullmatch(cell)]
    return bool(filled) and 2 * sum(map(is_value, filled)) >= len(filled)
