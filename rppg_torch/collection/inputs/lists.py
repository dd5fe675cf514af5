"""Lists of videos: a path on each line, or a table in text or in Parquet."""

import math
import os
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from rppg_torch._system.extras import require
from rppg_torch._system.locations import as_path
from rppg_torch._system.streams import AnyPath, Stream
from rppg_torch._system.urls import Url, is_url, redacted
from rppg_torch._text.tables import Table, find_table, header_key, locate, read_text
from rppg_torch.collection.inputs.entry import Entry
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.rois import Box, parse_roi
from rppg_torch.video.reader import Span, check_file
from rppg_torch.video.sources import check_options

PARQUET_SUFFIXES = {".parquet", ".pq"}
LIST_SUFFIXES = {".txt", ".csv", ".tsv", ".lst", ".list", *PARQUET_SUFFIXES}
VIDEO_COLUMNS = (
    *("video", "videos", "source", "path"),
    *("file", "filename", "video_path", "video_file"),
)
NUMBER_COLUMNS = ("start_s", "stop_s", "fps")
CARRIED_PREFIX = "list_"


@dataclass
class _Parquet(Table):
    """Its rows are text like any table's. Its columns also keep their own types."""

    typed: tuple[list[Any], ...] = ()


def _as_text(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(str, value))
    if isinstance(value, float):  # With an exponent, no point can be taken to group thousands.
        return (
            "" if math.isnan(value) else str(int(value)) if value.is_integer() else f"{value:.17e}"
        )
    return "" if value is None else str(value)


def _read_parquet(path: Any) -> Table:
    parquet = require("pyarrow.parquet", extra="parquet", feature=f"reading {path.name}")
    check_file(path)
    try:
        with path.open("rb") as file:
            table = parquet.ParquetFile(file).read(use_threads=False)
        columns = tuple(column.to_pylist() for column in table.columns)
    except (OSError, ValueError) as error:
        raise RppgError(f"{path} is not a Parquet file, or is damaged; write it again") from error
    rows = [(number, [*map(_as_text, row)]) for number, row in enumerate(zip(*columns), 1)]
    found = _Parquet(
        path, [*map(header_key, table.column_names)], rows, table.column_names, columns
    )
    if found.column(VIDEO_COLUMNS) is None:
        raise RppgError(f"{path} has no column video; add one, with each video's path")
    return found


def read_table(path: Any) -> Table | None:
    """Return the table of a list that has a column of videos."""
    if path.suffix.lower() in PARQUET_SUFFIXES:
        return _read_parquet(path)
    return find_table(path, read_text(path), VIDEO_COLUMNS)


def listed_path(name: str, listing: AnyPath) -> AnyPath:
    """Return what a list names. A path starts from the list's folder."""
    if is_url(name):
        return as_path(name)
    if isinstance(listing, Stream):
        return listing.parent / name if isinstance(listing, Url) else as_path(name)
    return locate(name, listing.parent)


def _roi(text: str) -> str | Box | None:
    if not text or text.isidentifier():
        return str(parse_roi(text.lower())) if text else None
    try:
        box = tuple(map(float, re.split(r"[\s,;]+", text.strip("()[] "))))
    except ValueError:
        raise ValueError(f"roi must be a name such as face, or x1,y1,x2,y2; got {text!r}") from None
    parse_roi(box)
    return box


def _other_columns(table: Table, used: Collection[str]) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    for column, (key, title) in enumerate(zip(table.header, table.titles)):
        values: list[Any] = [text for _, text in table.texts(column)]
        values = table.typed[column] if isinstance(table, _Parquet) else values
        if title and key not in used and not title.startswith("__index_level_"):  # as pandas writes
            [name] = carried_names([title], found).values()
            found[name] = [redacted(x) if isinstance(x, str) else x for x in values]
    return found


def carried_names(titles: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """Return the name under which each of a list's columns stands beside the `taken` ones."""
    names = {title: title for title in titles}
    for title, name in names.items():
        while name.lower() in taken or name in taken or (name != title and name in names.values()):
            name = CARRIED_PREFIX + name
        names[title] = name
    return names


def table_entries(table: Table, used: Collection[str] = ()) -> Iterator[Entry]:
    """Yield one for each row. With no video, its source is empty. `used` columns are not kept."""

    def texts(*names: str) -> list[str]:
        column = table.column(names)
        return [""] * len(table.rows) if column is None else [x for _, x in table.texts(column)]

    def numbers(name: str) -> list[float | None]:
        if (column := table.column((name,))) is None:
            return [None] * len(table.rows)
        return [None if math.isnan(x) else x for x in table.numbers(column, optional=True).tolist()]

    others = _other_columns(table, (*VIDEO_COLUMNS, *NUMBER_COLUMNS, "roi", *used))
    rows = zip(texts(*VIDEO_COLUMNS), texts("roi"), *map(numbers, NUMBER_COLUMNS))
    for place, (video, text, start_s, stop_s, fps) in enumerate(rows):
        try:
            Span(start_s or 0, stop_s)
            check_options(fps)
            roi = _roi(text)
        except ValueError as error:
            line = table.rows[place][0]
            raise RppgError(f"{table.path}, line {line}: {error}; correct it") from None
        entry = _entry(video, table.path)
        columns = {name: values[place] for name, values in others.items()}
        yield entry._replace(start_s=start_s, stop_s=stop_s, roi=roi, fps=fps, columns=columns)


def _entry(name: str, listing: AnyPath) -> Entry:
    """An empty name, or a comment that names no file, gives an empty source."""
    entry = Entry.at(listed_path(name, listing)) if name else Entry("")
    return Entry("") if name.startswith("#") and not os.path.exists(entry.source) else entry


def read_list(path: Any) -> list[Entry]:
    """Read one path a line, or a table with a column of videos."""
    table = read_table(path)
    if table and (len(table.header) > 1 or isinstance(table, _Parquet)):
        entries = table_entries(table)
    else:
        lines = read_text(path).split("\n")[table.rows[0][0] - 1 if table and table.rows else 0 :]
        entries = (_entry(x.strip().rstrip(",;").strip().strip('"'), path) for x in lines)
    return [entry for entry in entries if entry.source]
