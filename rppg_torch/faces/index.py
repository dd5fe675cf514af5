"""Each frame's time and main face, for random access later."""

from itertools import chain, islice

import numpy as np

from rppg_torch._system.streams import AnyPath
from rppg_torch.faces.detectors import Detector
from rppg_torch.faces.tracking import Tracker
from rppg_torch.video.files.decord import decord_fault
from rppg_torch.video.files.pyav import FileReader
from rppg_torch.video.random_access import FrameIndex
from rppg_torch.video.sources import open_source


def index_frames(
    path: AnyPath, fps: float | None, detector: Detector | None, decoder: str, threads: int = 0
) -> FrameIndex:
    """With no detector, no face is looked for."""
    with (
        open_source(path, fps=fps, threads=threads) as reader,
        reader.chunks(ahead=False) as chunks,
    ):
        first = [*islice(chunks, 1)]
        if detector:
            time_s, paths = Tracker(detector, everyone=False).follow_all(chain(first, chunks))
        else:
            time_s, paths = np.concatenate([[], *(x.time_s for x in chain(first, chunks))]), {}
    boxes, degrees = np.full((len(time_s), 4), np.nan), 0
    if paths:
        main = max(paths, key=lambda track: np.nansum(paths[track][:, 2] - paths[track][:, 0]))
        boxes, degrees = paths[main][:, :4], main.view.degrees
    stamps = reader.stamps if isinstance(reader, FileReader) else [None]
    ordered = None not in stamps and (np.diff(np.array(stamps)) > 0).all()
    wants_decord = decoder == "decord" and isinstance(reader, FileReader)
    fault = decord_fault(path, fps) if wants_decord else ""
    return FrameIndex(
        time_s,
        boxes,
        degrees,
        fps,
        stamps=np.array(stamps) if ordered else None,
        size=first[0].size if first else None,
        use_decord=wants_decord and not fault,
        warnings=tuple(filter(None, (*reader.warnings, fault))),
    )
