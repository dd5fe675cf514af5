"""The folder of results, which any number of runs and shards can share and resume."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from rppg_torch._system.archives import SCAN_SUFFIX
from rppg_torch._system.files import atomic, safe_name
from rppg_torch._system.streams import Stream
from rppg_torch.collection.inputs import kept_scans
from rppg_torch.collection.inputs.entry import State, digest_of
from rppg_torch.collection.inputs.kept_scans import KeptScan
from rppg_torch.collection.runs.outcome import Failure
from rppg_torch.collection.runs.plan import Request
from rppg_torch.collection.runs.release import FIRST_RELEASE, this_release
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.rois import FACE_ROIS, Shape, roi_name

FORMAT, VERSION = "rppg-torch collection", 2
MEASURE_ALL = "measure all with everyone=True (--everyone)"
Record = dict[str, Any]  # one request's results by one method, with a row for each person


class Row(NamedTuple):
    """One line of ``summary.csv``, up to its column ``measurement``."""

    source: str
    status: str
    """``"ok"`` or ``"failed"``."""
    bpm: float
    reliable: bool
    error: str
    warnings: str
    measurement: str
    """The saved `Measurement`, relative to the folder."""


def _figures(found: Measurement) -> dict[str, Any]:
    """Return the summary's later columns, of those figures that can be trusted."""
    variability = found.variability()
    figures = {
        "breaths_per_min": found.breathing().per_min,
        "mean_interval_ms": variability.mean_interval_ms,
        "sdnn_ms": variability.sdnn_ms,
        "rmssd_ms": variability.rmssd_ms,
    }
    given = {name: round(value, 1) for name, value in figures.items() if math.isfinite(value)}
    return {"confidence": math.floor(1000 * found.confidence) / 1000, **given, **_extent(found)}


def _extent(found: Measurement) -> dict[str, Any]:
    return {"duration_s": round(len(found.pulse) / found.fps, 2), "answer": found.answer}


def _warnings(found: Measurement, everyone: bool) -> str:
    others = f"{found.other_faces} more in view besides this face: {MEASURE_ALL}"
    return "; ".join([*found.warnings, *[others] * (found.other_faces > 0 and not everyone)])


def _asked_region(request: Request) -> str:
    return roi_name(request.question.settings.rois[0])


class Store:
    """A record says what was measured and how. It is written last, so it never lies.

    A result's files are named by its source and its options, so no other result can replace them.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self._states = folder, dict[Any, State]()
        (folder / ".locks").mkdir(parents=True, exist_ok=True)
        with self.lock("header"):
            self._check_format(folder / kept_scans.HEADER)

    def lock(self, name: str) -> FileLock:
        return FileLock(self.folder / ".locks" / name)

    def _check_format(self, path: Path) -> None:
        try:
            header: Any = (
                json.loads(path.read_bytes()) if path.exists() else {"format": FORMAT, "version": 0}
            )
            known = header["format"] == FORMAT and header["version"] <= VERSION
        except (ValueError, KeyError, TypeError):
            known = False
        if not known:
            raise RppgError(
                f"{path} is not of format version {VERSION} or earlier; upgrade rppg-torch, or "
                "choose another folder"
            )
        if header["version"] < VERSION:
            _write_json(path, {"format": FORMAT, "version": VERSION})

    def _stem(self, kind: str, source: str, *options: Any) -> Path:
        """All of one source's files share a folder. Version 1 had no options in their names."""
        digest = digest_of(source)
        own = digest_of(json.dumps([source, *options], sort_keys=True)) if options else digest
        name = Path(source.partition("::")[0] if "://" in source else source).stem
        return self.folder / kind / digest[:2] / f"{safe_name(name)[:30]}-{own}"

    @contextmanager
    def _writing(self, stem: Path) -> Iterator[None]:
        """Keep other runs out, so that a temporary file can only be one that a killed run left."""
        stem.parent.mkdir(parents=True, exist_ok=True)
        with self.lock(stem.parent.name):
            for stale in stem.parent.glob(f".{stem.name}*.tmp"):
                stale.unlink(missing_ok=True)
            yield

    def state_of(self, request: Request) -> State:
        """Return that of its source, as it was when this run first looked."""
        entry = request.entry
        key = entry.given if isinstance(entry.given, Path) else entry.source
        if key not in self._states:
            self._states[key] = entry.state()
        if self._states[key] is None and (kept := KeptScan.read(self._note(request))):
            return kept.file  # The video is gone, and its scan stands for it.
        return self._states[key]

    def _options(self, request: Request, method: str) -> dict[str, Any]:
        options, given = request.question.options[method], request.entry.given
        return options | {"scan": given.name} if isinstance(given, Path) else options

    def _record_stem(self, request: Request, method: str) -> Path:
        return self._stem("results", request.entry.source, self._options(request, method))

    def _migrated(self, request: Request, method: str) -> Record:
        """Move a record of version 1 to its new place. Its measurement stays where it is."""
        path = self._stem("results", request.entry.source).with_suffix(".json")
        old, stem = json.loads(path.read_bytes()), self._record_stem(request, method)
        if old["options"] != self._options(request, method):
            raise KeyError("these are the results of other options")
        record = {name: old.pop(name) for name in ("file", "options", "lasting")}
        record |= {"release": old.pop("release", FIRST_RELEASE), "build": old.pop("build", None)}
        row = old.pop("row") | old | {"region": _asked_region(request)}
        if row["status"] == "ok":
            row |= _extent(Measurement.load(self.folder / row["measurement"]))
        record |= {"source": row.pop("source"), "rows": [row]}
        with self._writing(stem):
            _write_json(stem.with_suffix(".json"), record)
            path.unlink(missing_ok=True)
        return record

    def load(self, request: Request, method: str) -> Record | None:
        """Return the record for the source and the options as they are now."""
        path, state = (
            self._record_stem(request, method).with_suffix(".json"),
            self.state_of(request),
        )
        with suppress(OSError, ValueError, KeyError, TypeError, RppgError):
            record = (
                json.loads(path.read_bytes()) if path.exists() else self._migrated(request, method)
            )
            # A remote file that cannot be reached just now has not changed for that.
            is_away = state is None and isinstance(request.entry.given, Stream)
            is_whole = all(
                (self.folder / row["measurement"]).stat().st_size == row["bytes"]
                for row in record["rows"]
                if row["status"] == "ok"
            )
            return record if (record["file"] == state or is_away) and is_whole else None
        return None

    def _rows(
        self, request: Request, stem: Path, regions: list[tuple[str, Measurement]]
    ) -> Iterator[Record]:
        """Write each measurement, and yield its row."""
        everyone, people = request.question.settings.everyone, Counter[str]()
        for number, (region, found) in enumerate(regions, 1):
            archive = stem.with_name(f"{stem.name}{f'-{number}' * (number > 1)}.npz")
            found.save(archive)
            people[region] += 1
            yield {
                "status": "ok",
                "bpm": round(found.bpm, 1) if math.isfinite(found.bpm) else None,
                "reliable": found.reliable,
                "warnings": _warnings(found, everyone),
                "measurement": archive.relative_to(self.folder).as_posix(),
                "bytes": archive.stat().st_size,
                "region": region,
                "person": people[region] if everyone and region in FACE_ROIS else None,
                **_figures(found),
            }

    def save(
        self, request: Request, method: str, result: list[tuple[str, Measurement]] | Failure
    ) -> None:
        """Store each region's name and measurement, or why there is none."""
        stem = self._record_stem(request, method)
        record: Record = {"source": request.entry.source, "file": self.state_of(request)}
        record |= {"options": self._options(request, method), "lasting": True, **this_release()}
        with self._writing(stem):
            stem.with_suffix(".json").unlink(missing_ok=True)
            if isinstance(result, Failure):
                row = {
                    "status": "failed",
                    "error": result.message,
                    "region": _asked_region(request),
                }
                record |= {"lasting": result.lasting, "rows": [row]}
            else:
                record["rows"] = [*self._rows(request, stem, result)]
            _write_json(stem.with_suffix(".json"), record)

    def _note(self, request: Request) -> Path:
        options = request.question.reading_options
        return self._stem(kept_scans.FOLDER, request.entry.source, options).with_suffix(".json")

    def kept_scan(self, request: Request) -> Path | None:
        """Return the scan that was kept of this source as it is now, for this part and roi."""
        kept = KeptScan.read(note := self._note(request))
        return note.with_name(kept.scan) if kept and kept.file == self.state_of(request) else None

    def keep_scan(self, data: bytes, requests: dict[int, Request]) -> None:
        """Store a scan's file, and then a note for each request that it serves, by their places."""
        first, notes = next(iter(requests.values())), [*map(self._note, requests.values())]
        stem = self._stem(kept_scans.FOLDER, first.entry.source, *(note.name for note in notes))
        scan = stem.with_suffix(SCAN_SUFFIX)
        with self._writing(stem), atomic(scan) as file:
            file.write(data)
        for note, (place, request) in zip(notes, requests.items()):
            own, [roi] = request.question.settings, request.question.settings.rois
            kept = KeptScan(
                *(request.entry.source, self.state_of(request), scan.name, place),
                *(own.start_s, own.stop_s, None if isinstance(roi, Shape) else roi, own.fps),
                columns=dict(request.entry.columns),
            )
            with self._writing(note):
                _write_json(note, kept._asdict())


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic(path) as file:
        file.write(json.dumps(content, default=str).encode())
