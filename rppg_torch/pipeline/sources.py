"""The one choice between the kinds of source: a scan, a table of traces, or a video."""

from typing import Any, NamedTuple, cast

from rppg_torch._system.archives import is_scan_file
from rppg_torch._system.locations import Location, as_path, is_location, located
from rppg_torch.pipeline.clocking.given_traces import Columns, clock_table
from rppg_torch.pipeline.clocking.result import Clocked
from rppg_torch.pipeline.clocking.scans import clock_scan
from rppg_torch.pipeline.frames.crops import Sink
from rppg_torch.pipeline.frames.scanner import Progress, scan_video
from rppg_torch.pipeline.scan.contents import Scan
from rppg_torch.pipeline.scan.selection import select
from rppg_torch.pipeline.settings import Settings
from rppg_torch.sensors.traces import is_table
from rppg_torch.video.arrays.on_disk import split_key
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
    source = located(source)
    path: Any = as_path(cast(Location, source)) if is_location(source) else None
    if isinstance(source, Scan):
        scan = select(source, settings, f"the scan of {source.source}")
    elif path and is_scan_file(split_key(path)[0]):
        scan = select(Scan.load(path), settings, str(source))
    elif path and columns and is_table(path):
        region, note = clock_table(path, settings, columns)
        return Read([region], None, note)
    else:
        scan = scan_video(source, settings, threads=threads, progress=progress, sink=sink, gpu=gpu)
    return Read(clock_scan(scan, settings), scan)
