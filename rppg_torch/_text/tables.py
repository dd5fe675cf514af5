"""Text tables, as people and spreadsheets save them."""

import codecs
import csv
import math
import os
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rppg_torch.errors import RppgError

BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A legacy file does not say which of these it is in. The one that names an existing file is right.
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "cp437", "mac_roman", "cp932", "gbk", "cp949")
DELIMITERS = "\t;|,"
NUMBER = re.compile(r"[+-]?(?:[0-9][0-9.,]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:([.,])[0-9]{3})(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")
NUMERIC_LINE = re.compile(r'^[ \t"]*[+\u2212-]?[0-9.,][0-9eE+\u2212\-.,;|" \t\u00a0]*$', re.M)
# A first value that went wrong, which must not be passed over as a title.
SPOILT_NUMBER = re.compile(r"-?inf|na|#\S+|\S*\d[.,\uff0e]\d+\S*|\w+ \d+[.,]\d+", re.I)
LOST = re.compile(r"[+-]?nan|#?n/?a|null|none|-{1,3}", re.I)
LOST_AMONG_NUMBERS = re.compile(r"(?<![\w/])(?:nan|#?n/a|null)(?![\w/])", re.I)
EMPTY_ROW = re.compile(r'\s*[,;|"][\s,;|"]*')
STARTS_AS_NUMBER = re.compile(r"\s*[+-]?[.,]?[0-9]")
MOST_CELL_LINES = 1000  # a quote that is open for longer is a stray one
TITLE_LINES = 50  # a header is looked for this far down

Row = tuple[int, list[str]]  # a line's number and its cells


def read_text(path: Path) -> str:
    """Decode a file, with plain line ends. Legacy bytes survive as escapes, for `locate`."""
    try:
        if not path.is_file():
            raise RppgError(f"{path} does not exist or is not a file; check the path")
        data = path.read_bytes()
    except OSError as error:
        raise RppgError(f"{path} cannot be read ({error.strerror}); check the path") from error
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) / 4:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise RppgError(f"{path} is not a text file; save it as CSV")
    return re.sub(r"\r*\n|\r", "\n", text)


def locate(name: str, folder: Path) -> Path:
    """Return the file that a table in `folder` names, however its letters were encoded."""
    raw = name.encode("utf-8", "surrogateescape")
    legacy = re.search("[\udc80-\udcff]", name)
    spellings = [raw.decode(page, "replace") for page in CODE_PAGES] if legacy else []
    spellings = [
        unicodedata.normalize(form, s) for s in (*spellings, name) for form in ("NFC", "NFD")
    ]
    options = [
        folder / s
        for spelling in (name, *spellings, os.fsdecode(raw))
        for s in (spelling, spelling.replace("\\", "/"))
    ]
    found = {os.path.realpath(path): path for path in reversed(options) if os.path.exists(path)}
    if legacy and len(found) > 1:
        raise RppgError(f"{spellings[0]} could name several files; save the table as UTF-8")
    if found:
        return next(path for path in options if os.path.exists(path))
    return Path(name) if os.path.exists(name) else folder / spellings[0]


def _trim(cell: str) -> str:
    return cell.strip().strip("\u200b")


def _record_end(lines: list[str], first: int, delimiter: str) -> int:
    """Return where the row on a line with quotes ends. A stray quote holds for that line alone."""
    reader = csv.reader(
        (lines[k] + "\n" for k in range(first, min(first + MOST_CELL_LINES, len(lines)))),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
    )
    try:
        next(reader)
    except csv.Error:
        return first + 1
    # Two stray quotes make a pair, which has rows of numbers between them.
    opening, *rest = lines[first : first + reader.line_num]
    delimiters = opening.rpartition('"')[0].count(delimiter)
    are_rows = all(
        STARTS_AS_NUMBER.match(line) and line.count(delimiter) >= delimiters
        for line in (opening, *filter(str.strip, rest))
    )
    return first + (1 if are_rows else reader.line_num)


def split(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows that hold anything. A space splits at any white space, and "\\0" nowhere."""
    lines, end = text.split("\n"), 0
    while (first := end) < len(lines):
        if delimiter == " " or '"' not in lines[first]:
            cells, end = lines[first].split(None if delimiter == " " else delimiter), first + 1
        else:
            end = _record_end(lines, first, delimiter)
            record = "\n".join(lines[first:end])
            try:
                [cells] = csv.reader([record], delimiter=delimiter, skipinitialspace=True)
            except csv.Error as error:
                raise RppgError(f"{path}, line {end}: {error}; check its quotes") from error
        if any(cells := [_trim(cell) for cell in cells]):
            yield end, cells


def header_key(cell: str) -> str:
    return re.sub(r"[\W_]+", "_", cell.casefold()).strip("_")


def _plain(cell: str) -> str:
    cell = re.sub(r"(?<=[0-9])[ \u00a0\u202f'\u2019](?=[0-9]{3}\b)", "", cell)
    return cell.replace("\u2212", "-").lstrip("'").rstrip(",")


def is_number(cell: str) -> bool:
    cell = _plain(cell)
    has_one_mark = cell.count(".") + cell.count(",") < 2
    return bool((NUMBER if has_one_mark else GROUPED).fullmatch(cell))


@dataclass
class Table:
    path: Path
    header: list[str]  # in lower case, with underscores for whatever is not a letter or digit
    rows: list[Row]
    titles: Sequence[str] = ()  # the header as it was written, if it was kept

    def column(self, names: Collection[str]) -> int | None:
        found = [index for index, name in enumerate(self.header) if name in names]
        if len(found) > 1:
            both = " and ".join(self.header[index] for index in found)
            raise RppgError(f"{self.path} has columns {both} for the same thing; keep one")
        return found[0] if found else None

    def texts(self, column: int) -> list[tuple[int, str]]:
        return [(line, cells[column] if column < len(cells) else "") for line, cells in self.rows]

    def numbers(self, column: int, *, optional: bool = False) -> np.ndarray:
        return parse_numbers(self.path, self.texts(column), optional=optional)

    def samples(self, column: int) -> np.ndarray:
        return parse_samples(self.path, self.texts(column))

    def with_empty_rows(self, text: str) -> "Table":
        """Put back the rows of empty cells. With no times, each holds a lost sample's place."""
        if not self.rows:
            return self
        first, last = self.rows[0][0], self.rows[-1][0]
        lines = text.split("\n")
        while first > 1 and self.header[0] and EMPTY_ROW.fullmatch(lines[first - 2]):
            first -= 1
        empty = [(n, [""]) for n in range(first, last) if EMPTY_ROW.fullmatch(lines[n - 1])]
        return Table(self.path, self.header, sorted(self.rows + empty))


def _plain_numbers(cells: list[str]) -> np.ndarray | None:
    """Read them at once, if all are there and a point can only be a decimal one."""
    joined = " ".join(cells)
    if re.search(r"[^0-9.eE+ -]", joined) or not all(cells):
        return None
    if "." in joined and all(GROUPED.fullmatch(cell) for cell in cells if "." in cell):
        return None
    try:
        found = np.array(cells, float)
    except ValueError:
        return None
    return found if np.isfinite(found).all() else None


def parse_samples(path: Path, cells: list[tuple[int, str]]) -> np.ndarray:
    """Read numbers of which any may have been lost, and is then NaN."""
    if (plain := _plain_numbers([cell for _, cell in cells])) is not None:
        return plain
    kept = [(line, "" if LOST.fullmatch(cell) else cell) for line, cell in cells]
    return parse_numbers(path, kept, optional=True)


def parse_numbers(
    path: Path, cells: list[tuple[int, str]], *, optional: bool = False
) -> np.ndarray:
    """Read numbers that share one decimal mark. An `optional` one may be empty, and is then NaN."""
    cells = [(line, _plain(cell)) for line, cell in cells]
    marked = [cell for _, cell in cells if "," in cell or "." in cell]
    # "1,234" alone may be either; any other marked number shows which mark is the decimal one.
    marks = {
        max(".,", key=cell.rfind)
        for cell in marked
        if not GROUPED.fullmatch(cell) or ("," in cell and "." in cell)
    }
    decimal = (
        ","
        if marks == {","} or (not marks and marked and all("," in cell for cell in marked))
        else "."
    )
    if not marks and marked and len(marked) < len(cells):
        small = [cell for _, cell in cells if re.fullmatch(r"[+-]?[0-9]{3}", cell)]
        if small:
            line, cell = next(pair for pair in cells if pair[1] in marked)
            raise RppgError(
                f"{path}, line {line}: {cell!r} may have decimals or grouped thousands; "
                "save the numbers without grouping"
            )
    grouping, values = "." if decimal == "," else ",", []
    for line, cell in cells:
        if optional and not cell:
            values.append(math.nan)
            continue
        try:
            if not NUMBER.fullmatch(cell) or (grouping in cell and not GROUPED.fullmatch(cell)):
                raise ValueError(cell)
            values.append(float(cell.replace(grouping, "").replace(decimal, ".")))
            if math.isinf(values[-1]):
                raise ValueError(cell)
        except ValueError:
            raise RppgError(
                f"{path}, line {line}: {cell[:40]!r} is not a number with {decimal!r} as its "
                "decimal mark; correct it"
            ) from None
    return np.array(values)


def checked(path: Path, header: list[str], rows: list[Row]) -> Table:
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise RppgError(
                f"{path}, line {line}: {len(cells)} cells where {len(header)} are expected; put "
                "cells that hold the delimiter in quotes"
            )
    return Table(path, header, rows)


def find_table(path: Path, text: str, names: Collection[str]) -> Table | None:
    """Return the table under the first row that has one of `names` as a cell, if there is one."""
    head, candidates = "\n".join(text.split("\n", TITLE_LINES)[:TITLE_LINES]), []
    for delimiter in ("\0", *DELIMITERS, " "):
        rows = list(split(path, head, delimiter))
        for (line, cells), below in zip(rows, [*rows[1:], None]):
            header = [header_key(cell) for cell in cells]
            # Spaces split only above numbers, since a title or a file's name may hold such a word.
            fits = delimiter != " " or (
                below
                and sum(bool(NUMBER.fullmatch(c) or LOST.fullmatch(c)) for c in below[1])
                == len(cells)
            )
            if fits and any(name in names for name in header):
                candidates.append((len(header), line, delimiter, header, cells))
    if not candidates:
        return None
    _, start, delimiter, header, titles = max(candidates, key=lambda found: (found[0], -found[1]))
    rows = [row for row in split(path, text, delimiter) if row[0] > start]
    # Files that were joined repeat their header.
    table = checked(path, header, [row for row in rows if list(map(header_key, row[1])) != header])
    return replace(table, titles=titles)


def numeric_rows(path: Path, text: str, *, single: bool = False) -> list[Row]:
    """Return the rows of a table that needs no header, skipping any words above its numbers."""
    filled_in = LOST_AMONG_NUMBERS.sub(lambda lost: "0" * len(lost[0]), text)
    first = NUMERIC_LINE.search(filled_in)
    while first and not re.search("[0-9]", first[0]):
        first = NUMERIC_LINE.search(filled_in, first.end() + 1)
    if first is None:
        raise RppgError(f"{path} has no row of numbers; check that it is the right file")
    line = first[0].strip()
    delimiter = next((mark for mark in "\t;|" if mark in line), None)
    if delimiter is None:
        spaced = re.search(r"[0-9] +[^ ,]", line)
        following = text[first.start() : first.start() + 2000].split()[:-1] or [line]
        has_both = any(
            "." in n and "," in n and not GROUPED.fullmatch(n.strip('",')) for n in following
        )
        is_one = single and line.count(",") < 2 and not (has_both and "," in line.rstrip(","))
        delimiter = " " if spaced else "\0" if is_one else ","
    above = text[: first.start()].rstrip()
    last = above.rpartition("\n")[2].strip()
    cells = last.split(delimiter)
    is_spoilt_row = len(cells) > 2 and sum(not is_number(cell) for cell in cells) == 1
    if is_spoilt_row or SPOILT_NUMBER.fullmatch(last):
        line_number = above.count("\n") + 1
        raise RppgError(f"{path}, line {line_number}: {last!r} is not a number; correct it")
    start = text.count("\n", 0, first.start()) + 1
    rows = [row for row in split(path, text, delimiter) if row[0] >= start]
    filled = [(n, cells[: max(k for k, cell in enumerate(cells) if cell) + 1]) for n, cells in rows]
    return checked(path, [""] * len(filled[0][1]), filled).rows
