"""A row for each result that a run was asked for, and that its folder holds."""

import csv
import math
import warnings
from collections.abc import Collection, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from rppg_torch._system.files import write_csv
from rppg_torch.collection.inputs.lists import carried_names
from rppg_torch.collection.runs.plan import Request
from rppg_torch.collection.runs.store import Row, Store
from rppg_torch.collection.runs.tables import parquet
from rppg_torch.errors import VideoWarning

SUMMARY = "summary.csv"
# Those after `Row`'s own are not in it, since a released tuple cannot grow.
COLUMNS: dict[str, type] = {
    **Row.__annotations__,
    **dict.fromkeys(("confidence", "breaths_per_min", "mean_interval_ms", "sdnn_ms"), float),
    "rmssd_ms": float,
    "release": str,
    "build": str,
    "method": str,
    "region": str,
    "person": int,
    "start_s": float,
    "stop_s": float,
    "duration_s": float,
    "answer": str,
}
BLANK = dict.fromkeys(COLUMNS) | {"reliable": False, "error": "", "warnings": "", "measurement": ""}


def _lines(store: Store, request: Request) -> Iterator[dict[str, Any]]:
    """Yield its rows by person, and then by method."""
    question = request.question
    span = {"start_s": float(question.settings.start_s), "stop_s": question.settings.stop_s}
    records = {name: found for name in question.options if (found := store.load(request, name))}
    for place in range(max([len(record["rows"]) for record in records.values()], default=0)):
        for method, record in records.items():
            for row in record["rows"][place : place + 1]:
                line = BLANK | record | row | span | {"method": method}
                line["region"] += f" {question.number}" if question.number else ""
                yield {name: line[name] for name in COLUMNS}


def _earlier_results(folder: Path) -> set[str]:
    with (
        suppress(OSError, csv.Error),
        (folder / SUMMARY).open(encoding="utf-8", errors="replace", newline="") as file,
    ):
        return {line.get("measurement") or "" for line in csv.DictReader(file)} - {""}
    return set()


def _warn(message: str) -> None:
    warnings.warn(message, VideoWarning, stacklevel=4)


def summarise(
    store: Store, sources: dict[str, list[Request]], mine: Collection[str], as_parquet: bool
) -> list[Row]:
    """Write the tables, and return the rows of `mine`. The lock keeps shards from racing."""
    folder, rows = store.folder, []
    requests = [request for own in sources.values() for request in own]
    titles = dict.fromkeys(title for request in requests for title in request.entry.columns)
    carried = carried_names(titles, COLUMNS)

    def lines(tables: parquet.Tables | None) -> Iterator[list[Any]]:
        for request in requests:
            listed = {name: request.entry.columns.get(title) for title, name in carried.items()}
            for line in _lines(store, request):
                if line["source"] in mine:
                    row = Row(*(line[name] for name in Row._fields))
                    rows.append(row._replace(bpm=row.bpm or math.nan))
                earlier.discard(line["measurement"])
                if tables:
                    tables.add(line | listed)
                yield [*line.values(), *listed.values()]

    with store.lock("summary"), ExitStack() as files:
        for name in (SUMMARY, *parquet.NAMES):
            for stale in folder.glob(f".{name}.*.tmp"):
                stale.unlink()
        earlier, tables = _earlier_results(folder), None
        before = len(earlier)
        if as_parquet:
            values = {
                name: [x.entry.columns.get(k) for x in requests] for k, name in carried.items()
            }
            tables = files.enter_context(parquet.writing(folder, COLUMNS, values))
        write_csv(folder / SUMMARY, [*COLUMNS, *carried.values()], lines(tables))
    if earlier:
        _warn(
            f"{folder / SUMMARY} now covers this run alone, and leaves out {len(earlier)} of the "
            f"{before} results that it listed, which had other options or inputs. They stay in the "
            "folder: run their command again, or one with all the methods, to list them"
        )
    if not as_parquet and (folder / parquet.NAMES[0]).exists():
        _warn(f"the Parquet files in {folder} are an earlier run's; renew them with --parquet")
    return rows
