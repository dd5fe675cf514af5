"""The one choice between the kinds of source: a scan, a table of traces, or a video."""

import os
from pathlib import Path
from typing import NamedTuple

from rppg_torch._system.archives import is_scan_file
from rppg_torch.pipeline.clocking.given_traces import Columns, clock_table
from rppg_torch.pipeline.clocking.result import Clocked
from rppg_torch.pipeline.clocking.scans import clock_scan
from rppg_torch.pipeline.frames.crops import Sink
from rppg_torch.pipeline.frames.scanner import Progress, scan_video
from rppg_torch.pipeline.scan.contents import Scan
from rppg_torch.pipeline.scan.selection import select
from rppg_torch.pipeline.settings import Settings
from rppg_torch.sensors.traces import is_table
from rppg_torch.video.sources import Source


class Read(NamedTuple):
    regions: list[Clocked]
    scan: Scan | None  # of a video, or the part of a given scan that was asked for
    note: str = ""  # says which columns and which clock of a table were taken


def read_source(
    source: Source | Scan,
    settings: Settings,
    *,
    columns: Columns | None = None,
    threads: int = 0,
    progress: Progress | None = None,
    sink: Sink | None = None,
    gpu: int | None = None,
) -> Read:
    """Read a source once. It may be a table only if `columns` says how to read one."""
    if isinstance(source, Scan):
        scan = select(source, settings, f"the scan of {source.source}")
    elif isinstance(source, str | os.PathLike) and is_scan_file(source):
        scan = select(Scan.load(source), settings, os.fspath(source))
    elif isinstance(source, str | os.PathLike) and columns and is_table(Path(source)):
        region, note = clock_table(Path(source), settings, columns)
        return Read([region], None, note)
    else:
        scan = scan_video(source, settings, threads=threads, progress=progress, sink=sink, gpu=gpu)
    return Read(clock_scan(scan, settings), scan)
