"""Which of a file's first lines names its columns, and with which delimiter."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from rppg_torch._text import tables
from rppg_torch._text.moments import DATE, TIME_OF_DAY
from rppg_torch._text.tables import DELIMITERS, LOST, Row
from rppg_torch._text.times import EPOCH_S
from rppg_torch.errors import RppgError
from rppg_torch.sensors.tables import names

MOST_UNIT_ROWS = 3  # between a header and its values
ENOUGH_ROWS = 5  # a summary above the table has fewer
COMMENT_MARK = re.compile(r"^\s*[#%] *(?=[^\W\d])(?!n/a)", re.I)
JSON_LINE = re.compile(r'[#%\s]*\{"')
WORD_WITH_UNIT = re.compile(r"\S+(?: [(\[][^\s()\[\]]+[)\]])?")


class Header(NamedTuple):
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


def epoch_s(cell: str) -> float | None:
    """Return the Unix time that a cell holds, if it holds one."""
    with suppress(RppgError):
        value = float(tables.parse_numbers(Path(), [(0, cell)])[0])
        return value if EPOCH_S[0] < value < EPOCH_S[1] else None
    return None


def _is_start(cell: str) -> bool:
    return bool(DATE.match(cell) or epoch_s(cell))


def filled_width(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def head_rows(path: Path, head: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows without their comment marks, and without any JSON."""
    lines = [
        "" if JSON_LINE.match(line) else COMMENT_MARK.sub("", line) for line in head.split("\n")
    ]
    if delimiter != " ":
        yield from tables.split(path, "\n".join(lines), delimiter)
        return
    for line, text in enumerate(lines, 1):
        if cells := WORD_WITH_UNIT.findall(text):
            yield line, cells


def _headers(path: Path, head: str, delimiter: str, wanted: set[str]) -> Iterator[Header]:
    """Yield each row that names something known, and stands over values."""
    rows, seen = [*head_rows(path, head, delimiter)], []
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
        fits = not body or (
            filled_width(body[0]) <= len(cells) and filled_width(cells) <= len(body[0])
        )
        is_setting = re.search("[:=]", cells[0])  # such as "Channels: ECG, PPG"
        if fits or not (delimiter == " " or is_setting):
            seen.append(cells)
            signals = -min(names.meaning(cell).rank for cell in known)
            width = min(filled_width(cells), len(body[0])) if body else 0
            if delimiter == " " and body:  # the words of a note are no columns
                width = min(width, sum(map(is_value, body[0])))
            is_names = not all(map(names.is_unit, cells))
            # Of two that are as good, the first table wins, and the row that is nearer to it.
            fitness = (min(len(body), ENOUGH_ROWS), width, fits, is_names, signals, -first, line)
            yield Header(fitness, delimiter, line, cells, between)


def _is_about_columns(cells: list[str], header: list[str]) -> bool:
    return all(map(names.is_unit, cells)) or 1 < len(cells) == len(header)


def find_header(path: Path, head: str, wanted: Sequence[str | None]) -> Header | None:
    """Return the fittest. `wanted` are names that it may have, beside the known ones."""
    asked = {names.words(name) for name in wanted if name and not name.isdigit()}
    headers = [
        header
        for delimiter in ("\0", *DELIMITERS, " ")
        for header in _headers(path, head, delimiter, asked)
    ]
    return max(headers, key=lambda header: header.fitness, default=None)
