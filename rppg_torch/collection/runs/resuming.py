"""The work that a folder still lacks, and the storing of what that gives."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from rppg_torch.collection.runs.outcome import Failure, Job, Measured
from rppg_torch.collection.runs.plan import Request
from rppg_torch.collection.runs.release import is_older
from rppg_torch.collection.runs.store import Store
from rppg_torch.pipeline.custom import name_of


class _Wanted(NamedTuple):
    place: int  # among its source's requests
    request: Request
    methods: list[str]  # none, if only its scan is missing


class Backlog:
    """Each job is one reading of one source, for all of its results that are missing."""

    def __init__(
        self, store: Store, sources: list[list[Request]], *, redo_older: bool, keep_scans: bool
    ) -> None:
        self._store, self._redo_older, self._keep_scans = store, redo_older, keep_scans
        self._readings = [reading for own in sources for reading in self._grouped(own)]

    def __len__(self) -> int:
        return len(self._readings)

    def _keeps_scan(self, request: Request) -> bool:
        given = request.entry.given
        is_here = isinstance(given, Path) and given.parents[2].samefile(self._store.folder)
        return self._keep_scans and not is_here

    def _missing_methods(self, request: Request) -> list[str] | None:
        """Return None if nothing at all is missing."""
        records = {name: self._store.load(request, name) for name in request.question.options}
        missing = [
            name
            for name, record in records.items()
            if not (record and record["lasting"])
            or (self._redo_older and is_older(record["release"], record["build"]))
        ]
        rows = (row for record in records.values() if record for row in record["rows"])
        has_pictures = any(row["status"] == "ok" and row["region"] for row in rows)
        lacks_scan = (
            has_pictures and self._keeps_scan(request) and not self._store.kept_scan(request)
        )
        return missing if missing or lacks_scan else None

    def _grouped(self, requests: list[Request]) -> Iterator[list[_Wanted]]:
        readings = defaultdict(list)
        for place, request in enumerate(requests):
            if (methods := self._missing_methods(request)) is not None:
                given = request.entry.given
                key = request.question.shares_reading_by(), isinstance(given, Path) and given
                readings[key].append(_Wanted(place, request, methods))
        yield from readings.values()

    def jobs(self) -> Iterator[Job]:
        for key, reading in enumerate(self._readings):
            first, names = reading[0].request, {name for each in reading for name in each.methods}
            methods = [x for x in first.question.settings.methods if name_of(x) in names]
            settings = first.question.settings
            settings = replace(settings, methods=tuple(methods or settings.methods[:1]))
            parts = tuple(
                each.request.question.part._replace(kept=self._kept(each.request))
                for each in reading
            )
            source, given = first.entry.source, first.entry.given
            yield Job(key, source, settings, given, parts=parts, keeps_scan=self._keeps_scan(first))

    def _kept(self, request: Request) -> Path | None:
        return None if isinstance(request.entry.given, Path) else self._store.kept_scan(request)

    def save(self, job: Job, result: Measured | Failure) -> None:
        reading, names = self._readings[job.key], [*map(name_of, job.settings.methods)]
        if isinstance(result, Failure):
            result = Measured([result] * len(reading), [])
        for data, places in result.scans:
            self._store.keep_scan(data, {reading[k].place: reading[k].request for k in places})
        for wanted, part in zip(reading, result.parts, strict=True):
            for name in wanted.methods:
                own: Any = part
                if not isinstance(part, Failure):
                    own = [(x.region, x.by_method[names.index(name)]) for x in part]
                self._store.save(wanted.request, name, own)
