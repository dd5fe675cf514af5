"""The summary and all windows as Parquet, written a group of rows at a time."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch._system.extras import require
from rppg_torch._system.files import atomic

NAMES = ("summary.parquet", "windows.parquet")
GROUP_ROWS = 2**15
# A window's row has these of its result's columns, and then its own.
RESULT_COLUMNS = ("source", "method", "region", "person", "start_s", "stop_s", "measurement")
WINDOW_COLUMNS = {"time_s": float, "bpm": float, "confidence": float, "reliable": bool}


def load_pyarrow() -> tuple[Any, Any]:
    names = ("pyarrow", "pyarrow.parquet")
    arrow, parquet = (require(name, extra="parquet", feature="parquet=True") for name in names)
    return arrow, parquet


def _text(value: Any) -> str | None:
    """A file's name may not be valid UTF-8, and is then escaped as in the CSV."""
    return None if value is None else str(value).encode("utf-8", "backslashreplace").decode()


class _Writer:
    def __init__(self, path: Path, types: Mapping[str, Any], files: ExitStack) -> None:
        self._arrow, parquet = load_pyarrow()
        self._schema = self._arrow.schema(types)
        self._columns: dict[str, list[Any]] = {name: [] for name in types}
        self._texts = {name for name, kind in types.items() if kind == self._arrow.string()}
        self._file = parquet.ParquetWriter(files.enter_context(atomic(path)), self._schema)
        files.callback(self._file.close)

    def add(self, shared: Mapping[str, Any], own: Mapping[str, list[Any]]) -> None:
        """Add a row for each of the `own` values, or one if there are none."""
        count = max(map(len, own.values()), default=1)
        for name, column in self._columns.items():
            value = _text(shared.get(name)) if name in self._texts else shared.get(name)
            column += own.get(name, [value] * count)
        if len(column) >= GROUP_ROWS:
            self.flush()

    def flush(self) -> None:
        self._file.write_table(self._arrow.table(self._columns, self._schema))
        for column in self._columns.values():
            column.clear()


class Tables:
    def __init__(self, folder: Path, summary: _Writer, windows: _Writer) -> None:
        self._folder, self._summary, self._windows = folder, summary, windows

    def add(self, line: Mapping[str, Any]) -> None:
        """Add a row of the summary, and its measurement's windows."""
        self._summary.add(line, {})
        if line["measurement"]:
            with np.load(self._folder / line["measurement"]) as stored:
                keys = {name: f"windows.{name}" for name in WINDOW_COLUMNS}
                count = len(stored[keys["bpm"]])
                own = {
                    k: stored[x].tolist() if x in stored else [None] * count
                    for k, x in keys.items()
                }
            self._windows.add(line, own)


def _type_of(values: list[Any], arrow: Any) -> Any:
    """Return that of a list's column. One of mixed types is text."""
    try:
        found = arrow.array(values).type
    except (ValueError, TypeError, OverflowError):
        return arrow.string()
    return arrow.string() if found == arrow.null() else found


@contextmanager
def writing(
    folder: Path, columns: Mapping[str, type], listed: Mapping[str, list[Any]]
) -> Iterator[Tables]:
    """Yield both tables, which replace their files at the end. `listed` has a list's columns."""
    arrow, _ = load_pyarrow()
    kinds = {str: arrow.string(), float: arrow.float64(), int: arrow.int64(), bool: arrow.bool_()}
    summary = {name: kinds[kind] for name, kind in columns.items()}
    windows = {name: summary[name] for name in RESULT_COLUMNS}
    windows |= {name: kinds[kind] for name, kind in WINDOW_COLUMNS.items()}
    summary |= {name: _type_of(values, arrow) for name, values in listed.items()}
    with ExitStack() as files:
        writers = [_Writer(folder / name, x, files) for name, x in zip(NAMES, (summary, windows))]
        yield Tables(folder, *writers)
        for writer in writers:
            writer.flush()
