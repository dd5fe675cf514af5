"""Finding the reference of a scan that no list and no folder pairs with one."""

import os
from pathlib import Path

from rppg_torch.collection.datasets.layouts import Recording, in_layout, without_suffix
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.scan.contents import Scan


def _beside(video: Path) -> Recording | None:
    """Return the recording that a data set's layout makes of a video, which may be gone."""
    if not os.path.isdir(video.parent):
        return None
    recordings = in_layout(video.parent, scans=True)
    return next((x for x in recordings if without_suffix(x.video) == without_suffix(video)), None)


def recording_of(scan: Scan, path: Path | None = None) -> Recording:
    """Look beside the scan's file, if it has one, and then beside its video."""
    # A source with no suffix and no folder is an array, and lies nowhere.
    is_placed = bool(Path(scan.source).suffix) or os.path.isdir(scan.source)
    for place in (path, Path(scan.source) if is_placed else None):
        if place and (recording := _beside(place)):
            return recording
    raise RppgError(
        f"no reference lies beside {path or f'the video of this scan, {scan.source}'}; give a CSV "
        "with the columns video and reference, in which a saved scan may stand for its video"
    )
