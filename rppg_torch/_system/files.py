"""Writing files whole or not at all."""

import csv
import io
import math
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
PLAIN_NUMBER = re.compile(r"-[0-9]+(?:\.[0-9]+)?")


def safe_name(text: str) -> str:
    """Return `text` as a part of a file's name on any system."""
    return re.sub(r"[^A-Za-z0-9_]+", "_", text)


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield a file that replaces `path` once it is complete and on disk."""
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a terminal is not replaced
        with open(path, "wb") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name[:60]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.8g}"
    if isinstance(value, str) and PLAIN_NUMBER.fullmatch(value):
        return value
    if isinstance(value, str) and (value.startswith(FORMULA_STARTS) or value.lstrip()[:1] == "="):
        return f"'{value}"  # a spreadsheet would run it
    return value


def write_csv(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    """Write UTF-8 CSV, with NaN as an empty cell and no text that is a formula."""
    with atomic(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        writer = csv.writer(text)
        writer.writerow(map(_cell, header))
        writer.writerows([_cell(value) for value in row] for row in rows)
        text.detach()
