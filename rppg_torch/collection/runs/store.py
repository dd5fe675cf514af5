"""The folder of results, which any number of runs and shards can share and resume."""

import hashlib
import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from rppg_torch._system.files import atomic, safe_name, write_csv
from rppg_torch.collection.runs.fingerprint import fingerprint
from rppg_torch.collection.runs.outcome import Failure
from rppg_torch.collection.runs.release import FIRST_RELEASE, is_older, this_release
from rppg_torch.errors import RppgError
from rppg_torch.faces.models import is_file
from rppg_torch.pipeline.custom import CustomMethod
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.rois import Shape
from rppg_torch.pipeline.scan.contents import Scan
from rppg_torch.pipeline.settings import Settings
from rppg_torch.video.arrays.on_disk import split_key

FORMAT, VERSION = "rppg-torch collection", 1
# The summary's columns after those of `Row`, which is a released tuple and cannot grow.
LATER_COLUMNS = (
    *("confidence", "breaths_per_min", "mean_interval_ms", "sdnn_ms", "rmssd_ms"),
    *("release", "build"),
)

State = list[int] | str | None  # what changes when a source does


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


def digest_of(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "surrogateescape")).hexdigest()[:20]


def _recorded(option: Any) -> Any:
    if isinstance(option, CustomMethod):
        settings = {k: v for k, v in vars(option).items() if k != "batch_size"}
        return settings | {"function": fingerprint(option.function)}
    return option.digest() if isinstance(option, Shape) else option.tolist()


def _figures(found: Measurement) -> dict[str, float]:
    """Return those of the `LATER_COLUMNS` that can be trusted."""
    variability = found.variability()
    figures = {
        "breaths_per_min": found.breathing().per_min,
        "mean_interval_ms": variability.mean_interval_ms,
        "sdnn_ms": variability.sdnn_ms,
        "rmssd_ms": variability.rmssd_ms,
    }
    given = {name: round(value, 1) for name, value in figures.items() if math.isfinite(value)}
    return {"confidence": math.floor(1000 * found.confidence) / 1000, **given}


def file_state(source: str | os.PathLike[str]) -> list[int] | None:
    """Return what changes when a file, or any file in a folder, does."""
    source = split_key(Path(source))[0]
    try:
        stats = (
            [e.stat() for e in os.scandir(source)] if os.path.isdir(source) else [os.stat(source)]
        )
    except (OSError, ValueError):
        return None
    return [len(stats), sum(s.st_size for s in stats), sum(s.st_mtime_ns for s in stats)]


def scan_digest(scan: Scan) -> str:
    digest = hashlib.sha256(repr(scan._reading).encode())
    for values in (scan.time_s, *(x for each in scan.regions for x in (each.cells, each.boxes))):
        digest.update(values.contiguous().numpy().data)
    return digest.hexdigest()[:20]


def model_state(face_model: str | os.PathLike[str] | None) -> object:
    return file_state(face_model) if face_model and is_file(face_model) else face_model


class Store:
    """A record per video says what was measured and how. It is written last, so it never lies."""

    def __init__(
        self, folder: Path, settings: Settings, inputs: Mapping[str, Scan | None] | None = None
    ) -> None:
        """`inputs` has the scans that are in memory, by their rows' names."""
        self.folder, self._inputs = folder, inputs or {}
        self._later: dict[str, tuple[Any, ...]] = {}  # each source's `LATER_COLUMNS`
        options = {x.name: getattr(settings, x.name) for x in fields(settings) if x.compare}
        options["face_model"] = model_state(settings.face_model)
        # Only what differs from the default, so that a new option does not outdate old results.
        changed = {
            k: v for k, v in options.items() if (v or None) != (getattr(Settings(), k) or None)
        }
        changed = {k: float(v) if type(v) is int else v for k, v in changed.items()}
        self._options = json.loads(json.dumps(changed, default=_recorded))
        folder.mkdir(parents=True, exist_ok=True)
        self._check_format(folder / "collection.json")

    def _check_format(self, path: Path) -> None:
        if not path.exists():
            with atomic(path) as file:
                file.write(json.dumps({"format": FORMAT, "version": VERSION}).encode())
        try:
            header = json.loads(path.read_bytes())
            known = header["format"] == FORMAT and header["version"] <= VERSION
        except (ValueError, KeyError, TypeError):
            known = False
        if not known:
            raise RppgError(
                f"{path} is not of format version {VERSION} or earlier; upgrade rppg-torch, or "
                "choose another folder"
            )

    def state_of(self, source: str) -> State:
        scan = self._inputs.get(source)
        return scan_digest(scan) if scan else file_state(source)

    def _stem(self, source: str) -> Path:
        digest = digest_of(source)
        return (
            self.folder / "results" / digest[:2] / f"{safe_name(Path(source).stem)[:30]}-{digest}"
        )

    def load(self, source: str, *, lasting: bool = False) -> Row | None:
        """Return the row for the file and options as they are now.

        With `lasting`, a failure that may not happen again counts as missing.
        """
        try:
            record = json.loads(self._stem(source).with_suffix(".json").read_bytes())
            record.setdefault("release", FIRST_RELEASE)
            row = Row(**record["row"] | {"bpm": record["row"]["bpm"] or math.nan})
            self._later[source] = tuple(map(record.get, LATER_COLUMNS))
            current = record["file"] == self.state_of(source) and record["options"] == self._options
            whole = (
                row.status != "ok"
                or (self.folder / row.measurement).stat().st_size == record["bytes"]
            )
            return row if current and whole and (record["lasting"] or not lasting) else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def is_older(self, source: str) -> bool:
        """Say whether an earlier release made the row that was last loaded for `source`."""
        columns = dict(zip(LATER_COLUMNS, self._later[source]))
        return is_older(str(columns["release"]), columns["build"])

    def save(self, source: str, state: State, result: Measurement | Failure) -> Row:
        """Store a result, with its source's state from before the video was read."""
        stem = self._stem(source)
        stem.parent.mkdir(parents=True, exist_ok=True)
        index, archive = stem.with_suffix(".json"), stem.with_suffix(".npz")
        for stale in (index, *stem.parent.glob(f".{stem.name}.*.tmp")):
            stale.unlink(missing_ok=True)
        record: dict[str, Any] = {"file": state, "options": self._options, "lasting": True}
        record |= this_release()
        if isinstance(result, Failure):
            row = Row(source, "failed", math.nan, False, result.message, "", "")
            record["lasting"] = result.lasting
        else:
            result.save(archive)
            record |= _figures(result)
            record["bytes"] = archive.stat().st_size
            name = archive.relative_to(self.folder).as_posix()
            row = Row(
                source,
                "ok",
                round(result.bpm, 1),
                result.reliable,
                "",
                "; ".join(result.warnings),
                name,
            )
        record["row"] = row._asdict() | {"bpm": row.bpm if row.status == "ok" else None}
        self._later[source] = tuple(map(record.get, LATER_COLUMNS))
        with atomic(index) as file:
            file.write(json.dumps(record).encode())
        return row

    def summarise(self, sources: Iterable[str], known: dict[str, Row]) -> None:
        """Write a row for each source that is done. The lock keeps shards from racing."""
        with FileLock(self.folder / ".summary.lock"):
            for stale in self.folder.glob(".summary.csv.*.tmp"):
                stale.unlink()
            rows = (known.get(source) or self.load(source) for source in sources)
            lines = ((*row, *self._later[row.source]) for row in rows if row)
            write_csv(self.folder / "summary.csv", Row._fields + LATER_COLUMNS, lines)
