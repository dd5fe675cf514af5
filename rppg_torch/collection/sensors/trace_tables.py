"""Tables of RGB means or of a contact PPG."""

from itertools import compress
from pathlib import Path

import numpy as np
import torch

from rppg_torch._text.tables import Table, find_table, numeric_rows, read_text
from rppg_torch._text.times import TIME_COLUMNS, read_times
from rppg_torch.collection.sensors.reference_files import PPG_COLUMNS
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.given_traces import scan_traces
from rppg_torch.pipeline.judging.estimation import estimate
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.scan.result import Scan
from rppg_torch.pipeline.settings import Settings
from rppg_torch.video.reader import Span

SUFFIXES = (".csv", ".tsv", ".txt")
COLOR_COLUMNS = [
    [form.format(name) for name in names for form in ("{}", "mean_{}", "{}_mean")]
    for names in (("r", "red"), ("g", "green"), ("b", "blue"))
]
WAVEFORM_COLUMNS = (*PPG_COLUMNS, "signal", "value")
NAME_THEM = "name its columns r, g and b, or ppg"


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
        table = table.with_empty_rows(text)
    else:
        time_s = read_times(table, clock)
        table.rows = list(compress(table.rows, np.isfinite(time_s)))
        time_s = time_s[np.isfinite(time_s)]
    colors = [k for names in COLOR_COLUMNS if (k := table.column(names)) is not None]
    if len(colors) == len(COLOR_COLUMNS):
        return np.stack([table.samples(column) for column in colors]), time_s
    if (column := table.column(WAVEFORM_COLUMNS)) is None:
        raise RppgError(f"{path} has the columns {', '.join(table.header)}; {NAME_THEM}")
    return table.samples(column), time_s


def is_table(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not path.is_dir()


def scan_table(path: Path, settings: Settings) -> Scan:
    values, time_s = read_traces(path)
    if settings.fps:
        time_s = np.arange(values.shape[-1]) / settings.fps
    if time_s is not None:
        kept = Span(settings.start_s, settings.stop_s).among(time_s - time_s[:1])
        values, time_s = values[..., kept], time_s[kept]
    return scan_traces(str(path), values, time_s, settings)


def measure_traces(path: Path, settings: Settings, device: torch.device) -> Measurement:
    return estimate([scan_table(path, settings)], settings, device)[0][0]
