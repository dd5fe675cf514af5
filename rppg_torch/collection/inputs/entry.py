"""One input of a collection, and what tells that it has changed."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from rppg_torch._system.streams import AnyPath, Stream
from rppg_torch.pipeline.rois import Box
from rppg_torch.pipeline.scan.contents import Scan
from rppg_torch.video.arrays.on_disk import split_key

PathLike = str | os.PathLike[str]
State = list[int] | str | None  # what changes when a source does; None if it is not there
Given = Scan | Stream | Path | None  # A `Path` is a kept scan, which stands in for its video.


class Entry(NamedTuple):
    """An input, or one part of it. The options that are None are left to the caller's."""

    source: str  # its name, which is its path unless something else is `given`
    given: Given = None
    start_s: float | None = None
    stop_s: float | None = None
    roi: str | Box | None = None
    fps: float | None = None
    columns: Mapping[str, Any] = {}  # a list's others

    @classmethod
    def at(cls, path: AnyPath) -> "Entry":
        return cls(str(path), path) if isinstance(path, Stream) else cls(os.path.abspath(path))

    @property
    def path(self) -> AnyPath:
        return self.given if isinstance(self.given, Stream) else Path(self.source)

    def state(self) -> State:
        if isinstance(self.given, Scan):
            return scan_digest(self.given)
        return file_state(self.given or self.source)


def digest_of(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "surrogateescape")).hexdigest()[:20]


def file_state(source: PathLike | Stream) -> State:
    """Return what changes when a file, or any file in a folder, does."""
    path = split_key(source if isinstance(source, Stream) else Path(source))[0]
    if isinstance(path, Stream):
        return path.state()
    try:
        stats = [e.stat() for e in os.scandir(path)] if os.path.isdir(path) else [os.stat(path)]
    except (OSError, ValueError):
        return None
    return [len(stats), sum(s.st_size for s in stats), sum(s.st_mtime_ns for s in stats)]


def scan_digest(scan: Scan) -> str:
    digest = hashlib.sha256(repr(scan._reading).encode())
    for values in (scan.time_s, *(x for each in scan.regions for x in (each.cells, each.boxes))):
        digest.update(values.contiguous().numpy().data)
    return digest.hexdigest()[:20]
