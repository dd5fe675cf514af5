"""Tables of RGB means or of a contact PPG."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from rppg_torch._text.tables import read_text
from rppg_torch.errors import RppgError
from rppg_torch.sensors.tables import names
from rppg_torch.sensors.tables.columns import WORDS, choose_signal
from rppg_torch.sensors.tables.sensor_table import Request, SensorTable, lost_warning

SUFFIXES = (".csv", ".tsv", ".txt", ".log", ".tab", ".asc", ".prn")
NAME_THEM = "name its columns r, g and b, or ppg"


class TraceTable(NamedTuple):
    values: np.ndarray  # (3, T) RGB means, or a (T,) waveform
    time_s: np.ndarray | None
    reading: str  # says which columns and which clock were taken
    warnings: list[str]


def is_table(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not path.is_dir()


def _traces(table: SensorTable) -> tuple[np.ndarray, str]:
    sheet = table.sheet
    colors = [names.color_of(name) for name in sheet.names]
    if not table.request.column and {0, 1, 2} <= set(colors):
        columns = [colors.index(channel) for channel in range(3)]
        if sum(color is not None for color in colors) > 3:
            raise RppgError(f"{table.path} has several columns for one colour; keep one of each")
        rgb = np.stack([sheet.table.samples(column) for column in columns])
        return rgb, f"{', '.join(map(sheet.label, columns))} as RGB means"
    signal = choose_signal(table, NAME_THEM)
    if signal.kind != "ppg":
        raise RppgError(
            f"{table.path}: {sheet.label(signal.column)} holds {WORDS[signal.kind]}, and no pulse "
            "wave to measure; give the file to evaluate, as a video's reference"
        )
    return signal.values, f"{sheet.label(signal.column)} as a PPG"


def read_traces(path: Path, request: Request | None = None) -> TraceTable:
    table = SensorTable(path, read_text(path), request or Request())
    values, reading = _traces(table)
    known, time_s = np.isfinite(np.atleast_2d(values)).all(0), None
    if clock := table.clock(slow=False):
        is_timed, reading = np.isfinite(clock.time_s), f"{reading}, timed by {clock.source}"
        values, time_s, known = values[..., is_timed], clock.time_s[is_timed], known & is_timed
    warnings = table.warnings + lost_warning(path, known.sum(), len(known))
    return TraceTable(values, time_s, reading, warnings)
