"""Tables of RGB means or of a contact PPG."""

import re
from pathlib import Path

import numpy as np
import torch

from rppg_torch.collection._references import PPG_COLUMNS, TIME_COLUMNS, in_seconds, rising
from rppg_torch.collection._tables import Table, find_table, numeric_rows, parse_numbers, read_text
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.estimation import estimate
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.settings import Settings
from rppg_torch.pipeline.traces import scan_traces
from rppg_torch.video.reader import Span

SUFFIXES = (".csv", ".tsv", ".txt")
COLOR_COLUMNS = [
    [form.format(name) for name in names for form in ("{}", "mean_{}", "{}_mean")]
    for names in (("r", "red"), ("g", "green"), ("b", "blue"))
]
WAVEFORM_COLUMNS = (*PPG_COLUMNS, "signal", "value")
LOST = re.compile(r"[+-]?nan|#?n/?a|null|none", re.I)
EMPTY_ROW = re.compile(r'\s*[,;|"][\s,;|"]*')
NAME_THEM = "name its columns r, g and b, or ppg"


def _samples(table: Table, column: int) -> np.ndarray:
    cells = [(line, "" if LOST.fullmatch(cell) else cell) for line, cell in table.texts(column)]
    return parse_numbers(table.path, cells, optional=True)


def _with_empty_rows(table: Table, text: str) -> Table:
    """Put back the rows of empty cells. With no times, each holds the place of a lost sample."""
    first, last = table.rows[0][0], table.rows[-1][0]
    lines = enumerate(text.split("\n")[first:last], first + 1)
    empty = [(line, [""]) for line, content in lines if EMPTY_ROW.fullmatch(content)]
    return Table(table.path, table.header, sorted(table.rows + empty))


def _find(path: Path, text: str) -> Table:
    known = {*WAVEFORM_COLUMNS, *TIME_COLUMNS, *(name for own in COLOR_COLUMNS for name in own)}
    table = find_table(path, text, known)
    if table is None:
        rows = numeric_rows(path, text, single=True)
        if len(rows[0][1]) > 1:
            raise RppgError(
                f"{path} has {len(rows[0][1])} columns and no known header; {NAME_THEM}"
            )
        return Table(path, ["ppg"], rows)
    if not table.rows:
        raise RppgError(f"{path} has a header and no rows; copy it again")
    return table


def read_traces(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """Return `(3, T)` RGB means or a `(T,)` waveform, and the times in seconds if it has any."""
    text = read_text(path)
    table, time_s = _find(path, text), None
    if (clock := table.column(TIME_COLUMNS)) is None:
        table = _with_empty_rows(table, text)
    else:
        time_s = in_seconds(rising(path, [line for line, _ in table.rows], table.numbers(clock)))
    colors = [k for names in COLOR_COLUMNS if (k := table.column(names)) is not None]
    if len(colors) == len(COLOR_COLUMNS):
        return np.stack([_samples(table, column) for column in colors]), time_s
    if (column := table.column(WAVEFORM_COLUMNS)) is None:
        raise RppgError(f"{path} has the columns {', '.join(table.header)}; {NAME_THEM}")
    return _samples(table, column), time_s


def measure_traces(path: Path, settings: Settings, device: torch.device) -> Measurement:
    values, time_s = read_traces(path)
    if settings.fps:
        time_s = np.arange(values.shape[-1]) / settings.fps
    if time_s is not None:
        span = Span(settings.start_s, settings.stop_s)
        kept = np.array([each in span for each in (time_s - time_s[0]).tolist()])
        values, time_s = values[..., kept], time_s[kept]
    return estimate([scan_traces(str(path), values, time_s, settings)], settings, device)[0][0]
