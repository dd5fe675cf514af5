"""The scans that a results folder keeps, with a note for each part and region that they serve."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from rppg_torch.collection.inputs.entry import Entry, State
from rppg_torch.errors import RppgError
from rppg_torch.video.images.readers import natural_key

HEADER, FOLDER = "collection.json", "scans"


class KeptScan(NamedTuple):
    """A note's contents."""

    source: str
    file: State  # of the video, when it was scanned
    scan: str  # the name of the scan's file, beside the note
    place: int  # of this part and region among those of its video
    start_s: float
    stop_s: float | None
    roi: Any  # a name or a box; None for any other shape
    fps: float | None
    columns: dict[str, Any]

    @classmethod
    def read(cls, note: Path) -> "KeptScan | None":
        with suppress(OSError, ValueError, TypeError):
            kept = cls(**json.loads(note.read_bytes()))
            return (
                kept
                if Path(kept.scan).name == kept.scan and note.with_name(kept.scan).exists()
                else None
            )
        return None


def is_results_folder(folder: Path) -> bool:
    with suppress(OSError):
        return b"rppg-torch collection" in (folder / HEADER).read_bytes()
    return False


def kept_entries(folder: Path) -> Iterator[Entry]:
    """Yield what a folder's scans were made for, by video. Of notes that are alike, the newest."""
    notes = sorted(
        folder.absolute().glob(f"{FOLDER}/*/*.json"), key=lambda x: -x.stat().st_mtime_ns
    )
    found = [(kept, note.with_name(kept.scan)) for note in notes if (kept := KeptScan.read(note))]
    if not found:
        raise RppgError(
            f"{folder} is a folder of results that kept no scans; measure its videos with "
            "keep_scans=True (--keep-scans)"
        )
    for kept, path in sorted(found, key=lambda each: (natural_key(each[0].source), each[0].place)):
        roi = tuple(kept.roi) if isinstance(kept.roi, list) else kept.roi
        yield Entry(kept.source, path, kept.start_s, kept.stop_s, roi, kept.fps, kept.columns)
