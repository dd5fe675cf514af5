"""What a worker does with a job: one decoding serves all of its parts."""

import io
import math
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from rppg_torch._system.archives import is_scan_file
from rppg_torch._system.streams import ReadError
from rppg_torch.collection.runs.outcome import Failure, Job, PackedScan, Part
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.clocking.given_traces import Columns
from rppg_torch.pipeline.clocking.result import Clocked
from rppg_torch.pipeline.frames.crops import Sink
from rppg_torch.pipeline.frames.scanner import scan_video
from rppg_torch.pipeline.rois import roi_identity
from rppg_torch.pipeline.scan.contents import Scan
from rppg_torch.pipeline.scan.selection import NeedsPixelsError
from rppg_torch.pipeline.scan.storage import write_scan
from rppg_torch.pipeline.settings import SCANNED_METHODS, Settings
from rppg_torch.pipeline.sources import read_source

Regions = list[Clocked] | Failure


class Read(NamedTuple):
    parts: list[Regions]
    scans: list[PackedScan]

    @property
    def regions(self) -> list[Clocked]:
        return [region for part in self.parts if isinstance(part, list) for region in part]


def _covering(parts: list[Part], settings: Settings) -> Settings:
    """Return the settings of a scan that holds all these parts."""
    stop_s = max(part.stop_s or math.inf for part in parts)
    return replace(
        settings,
        rois=tuple({roi_identity(part.roi): part.roi for part in parts}.values()),
        start_s=min(part.start_s for part in parts),
        stop_s=stop_s if stop_s < math.inf else None,
        keeps_each_person=len({(part.start_s, part.stop_s) for part in parts}) > 1,
    )


class _Reader:
    def __init__(self, job: Job, sink: Sink, gpu: int | None) -> None:
        self._job, self._sink, self._gpu = job, sink, gpu
        self._source = job.given or job.source
        kept_methods = SCANNED_METHODS if job.keeps_scan else ()
        self._settings = own = replace(job.settings, kept_methods=kept_methods)
        self.parts = job.parts or (Part(own.start_s, own.stop_s, own.rois[0], own.has_default_roi),)
        self.found: dict[int, Regions] = {}
        self.scans: list[PackedScan] = []

    def waiting(self) -> list[int]:
        return [place for place in range(len(self.parts)) if place not in self.found]

    def _keep(self, scan: Scan | None, places: list[int]) -> None:
        if self._job.keeps_scan and scan:
            write_scan(scan, file := io.BytesIO())
            self.scans.append(PackedScan(file.getvalue(), places))

    def _from_scan(self, scan: Scan, part: Part, settings: Settings) -> Regions:
        try:
            return read_source(scan, part._replace(has_default_roi=False).of(settings)).regions
        except NeedsPixelsError:
            raise
        except (RppgError, ValueError) as error:
            return Failure.of(self._job, error)

    def from_kept_scans(self) -> None:
        load = cache(Scan.load)
        for place, part in enumerate(self.parts):
            if part.kept:
                with suppress(RppgError):  # It is damaged, or lacks a method's cells.
                    self.found[place] = self._from_scan(load(part.kept), part, self._settings)

    def together(self) -> None:
        """Decode once. If that fails, one part may be to blame, so all stay waiting."""
        places, job = self.waiting(), self._job
        if len(places) < 2 or isinstance(self._source, Scan) or is_scan_file(job.path):
            return
        settings = _covering([self.parts[place] for place in places], self._settings)
        try:
            scan = scan_video(job.path, settings, threads=1, sink=self._sink, gpu=self._gpu)
        except (RppgError, ValueError) as error:
            # A network would get its crops twice.
            if isinstance(error, ReadError) or settings.custom_methods:
                raise
            return
        self._keep(scan, places)
        # The networks have had their crops, so the scan need not serve them.
        named = replace(self._settings, methods=tuple(settings.named_methods or ["auto"]))
        for place in places:
            self.found[place] = self._from_scan(scan, self.parts[place], named)

    def one_by_one(self) -> None:
        read_part = partial(
            read_source, columns=Columns(), threads=1, sink=self._sink, gpu=self._gpu
        )
        for place in self.waiting():
            try:
                read = read_part(self._source, self.parts[place].of(self._settings))
            except (RppgError, ValueError) as error:
                self.found[place] = Failure.of(self._job, error)
            else:
                self.found[place] = read.regions
                self._keep(read.scan, [place])


def read_job(job: Job, sink: Sink, gpu: int | None = None) -> Read:
    reader = _Reader(job, sink, gpu)
    reader.from_kept_scans()
    reader.together()
    reader.one_by_one()
    return Read([reader.found[place] for place in range(len(reader.parts))], reader.scans)
