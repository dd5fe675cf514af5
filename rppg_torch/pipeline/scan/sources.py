"""The one choice between the kinds of source: a video, or a table of traces."""

import os
from pathlib import Path

from rppg_torch.pipeline.scan.crops import Sink
from rppg_torch.pipeline.scan.given_traces import Columns, scan_table
from rppg_torch.pipeline.scan.result import Scan
from rppg_torch.pipeline.scan.scanner import Progress, scan_video
from rppg_torch.pipeline.settings import Settings
from rppg_torch.sensors.traces import is_table
from rppg_torch.video.sources import Source


def scan_source(
    source: Source,
    settings: Settings,
    *,
    columns: Columns | None = None,
    threads: int = 0,
    progress: Progress | None = None,
    sink: Sink | None = None,
    gpu: int | None = None,
) -> list[Scan]:
    """Read a source once. It may be a table only if `columns` says how to read one."""
    if columns is not None and isinstance(source, str | os.PathLike) and is_table(Path(source)):
        return [scan_table(Path(source), settings, columns)]
    return scan_video(source, settings, threads=threads, progress=progress, sink=sink, gpu=gpu)
