"""Finding a sensor's table, under whatever its device wrote above it."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rppg_torch._text import tables
from rppg_torch._text.moments import DATE, TIME_OF_DAY
from rppg_torch._text.tables import DELIMITERS, LOST, Row, Table
from rppg_torch._text.times import EPOCH_S
from rppg_torch.collection.sensors import names, preamble
from rppg_torch.errors import RppgError

HEAD_LINES, HEAD_CHARACTERS = 500, 200_000  # a header is looked for this far down
MOST_UNIT_ROWS = 3  # between a header and its values
ENOUGH_ROWS = 5  # a summary above the table has fewer
MOST_HZ = 20_000
WORD_WITH_UNIT = re.compile(r"\S+(?: [(\[][^\s()\[\]]+[)\]])?")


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
        for key in (str.strip, names.words, lambda name: names.words(re.split(r"[(\[]", name)[0])):
            found = [k for k, name in enumerate(self.names) if name and key(name) == key(wanted)]
            if len(found) == 1:
                return found[0]
        if re.fullmatch("[0-9]{1,6}", wanted) and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        raise RppgError(
            f"{self.path} has no single column {wanted!r}; choose among {self.listing()}, by name "
            "or by number from 1"
        )


class _Header(NamedTuple):
    fitness: tuple[int, ...]
    delimiter: str
    line: int
    names: list[str]
    below: list[Row]  # the rows of units, between it and the values


def is_value(cell: str) -> bool:
    cell = cell.strip("'[]")
    is_moment = TIME_OF_DAY.match(cell) or DATE.match(cell)
    return bool(is_moment) or tables.is_number(cell)


def _has_values(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return any(map(is_value, filled)) or all(LOST.fullmatch(cell) for cell in filled)


def _epoch_s(cell: str) -> float | None:
    """Return the Unix time that a cell holds, if it holds one."""
    with suppress(RppgError):
        value = float(tables.parse_numbers(Path(), [(0, cell)])[0])
        return value if EPOCH_S[0] < value < EPOCH_S[1] else None
    return None


def _is_start(cell: str) -> bool:
    return bool(DATE.match(cell) or _epoch_s(cell))


def _width(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def _head_rows(path: Path, head: str, delimiter: str) -> Iterator[Row]:
    """Split each line by itself, since a preamble's quotes need not be paired."""
    for line, text in enumerate(head.split("\n"), 1):
        text = re.sub(r"^\s*[#%] *(?=[^\W\d])(?!n/a)", "", text, flags=re.I)
        if re.match(r'[#%\s]*\{"', text):  # JSON
            continue
        if delimiter == " ":
            if cells := WORD_WITH_UNIT.findall(text):
                yield line, cells
        else:
            yield from ((line, cells) for _, cells in tables.split(path, text, delimiter))


def _headers(path: Path, head: str, delimiter: str, wanted: set[str]) -> Iterator[_Header]:
    """Yield each row that names something known, and stands over values."""
    rows, seen = [*_head_rows(path, head, delimiter)], []
    has_values = [_has_values(cells) for _, cells in rows]
    for k, (line, cells) in enumerate(rows):
        near = range(k + 1, min(k + 2 + MOST_UNIT_ROWS, len(rows)))
        first = next((n for n in near if has_values[n]), near.stop)
        if first == near.stop < len(rows) or cells in seen:
            continue
        # In place of the name of its times, a table may have the moment from which they count.
        is_named = not any(map(is_value, cells[1:])) and any(cells[1:])
        if has_values[k] and not (is_named and _is_start(cells[0])):
            continue
        if not (known := [c for c in cells if names.is_known(c) or names.words(c) in wanted]):
            continue
        body = [rows[n][1] for n in takewhile(has_values.__getitem__, range(first, len(rows)))]
        between = rows[k + 1 : first]
        if has_values[k] and not (body and all(map(is_value, body[0]))):
            continue
        if not all(_is_about_columns(own, cells) for _, own in between):
            continue
        fits = not body or (_width(body[0]) <= len(cells) and _width(cells) <= len(body[0]))
        is_setting = re.search("[:=]", cells[0])  # such as "Channels: ECG, PPG"
        if fits or not (delimiter == " " or is_setting):
            seen.append(cells)
            signals = -min(names.meaning(cell).rank for cell in known)
            width = min(_width(cells), len(body[0])) if body else 0
            is_names = not all(map(names.is_unit, cells))
            fitness = (min(len(body), ENOUGH_ROWS), width, fits, is_names, signals, line)
            yield _Header(fitness, delimiter, line, cells, between)


def _is_about_columns(cells: list[str], header: list[str]) -> bool:
    return all(map(names.is_unit, cells)) or 1 < len(cells) == len(header)


def _under_header(path: Path, text: str, header: _Header) -> Sheet:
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
        start_s = _epoch_s(own[0])
        own[0] = "time (s)"
    if rows and before and set(rows[0][1]) - {""} == {str(len(rows) - 1)}:  # a row of counts
        rows = rows[1:]
    own = preamble.channel_names(before, own[: _width(own)])
    table = tables.checked(path, [name or "_" for name in own], rows)
    # A row of units may give the step: "0.008 sec" under "sample interval".
    pairs = (pair for _, cells in header.below for pair in zip(header.names, cells))
    hz = preamble.stated_hz("\n".join([before, *map(": ".join, pairs)]))
    return Sheet(own, table, text, before, hz, start_s)


def _stamped_rows(path: Path, text: str, head: str) -> list[Row] | None:
    """Return the rows of a table with no header, if each starts with a written time."""
    for delimiter in DELIMITERS:
        rows = [cells for _, cells in islice(_head_rows(path, head, delimiter), ENOUGH_ROWS)]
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
    if len(firsts) > 3 and _epoch_s(firsts[0]) and not any(map(_epoch_s, firsts[1:])):
        start_s, rows = _epoch_s(firsts[0]), rows[1:]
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
    """Find the table. `wanted` are names that its header may have, beside the known ones."""
    head = "\n".join(text[:HEAD_CHARACTERS].split("\n")[:HEAD_LINES])
    asked = {names.words(name) for name in wanted if name and not name.isdigit()}
    headers = [
        header
        for delimiter in ("\0", *DELIMITERS, " ")
        for header in _headers(path, head, delimiter, asked)
    ]
    best = max(headers, key=lambda header: header.fitness, default=None)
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
