"""Tables of RGB means or of a contact PPG."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rppg_torch._text.tables import read_text
from rppg_torch.collection.sensors import names
from rppg_torch.collection.sensors.columns import WORDS, choose_signal
from rppg_torch.collection.sensors.sensor_table import Request, SensorTable, lost_warning
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.given_traces import scan_traces
from rppg_torch.pipeline.scan.result import Scan
from rppg_torch.pipeline.settings import Settings
from rppg_torch.video.reader import Span

SUFFIXES = (".csv", ".tsv", ".txt")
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


def scan_table(
    path: Path, settings: Settings, column: str | None = None, time_column: str | None = None
) -> tuple[Scan, str]:
    """Return a table's scan, and which columns and clock it took."""
    request = Request(column, time_column, settings.fps, settings.band_bpm)
    values, time_s, reading, warnings = read_traces(path, request)
    if time_s is not None:
        kept = Span(settings.start_s, settings.stop_s).among(time_s - time_s[:1])
        values, time_s = values[..., kept], time_s[kept]
    scan = scan_traces(str(path), values, time_s, replace(settings, fps=None))
    scan.warnings += warnings
    return scan, reading
