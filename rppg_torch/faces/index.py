"""Each frame's time and main face, for random access later."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from rppg_torch.faces.detectors import Detector, side_of
from rppg_torch.faces.tracking import Track, Tracker
from rppg_torch.video.files.decord import decord_fault
from rppg_torch.video.files.pyav import FileReader
from rppg_torch.video.random_access import FrameIndex
from rppg_torch.video.sources import open_source


def index_frames(
    path: Path, fps: float | None, detector: Detector, decoder: str, threads: int = 0
) -> FrameIndex:
    tracker, time_s, stamps = Tracker(detector, everyone=False), [], []
    faces: dict[Track, dict[int, np.ndarray]] = defaultdict(dict)
    size = None
    with open_source(path, fps=fps, threads=threads) as reader:
        for index, frame in enumerate(reader.frames()):
            size = frame.size
            time_s.append(frame.time_s)
            stamps.append(reader.stamp if isinstance(reader, FileReader) else None)
            for track in tracker.update(frame):
                faces[track][index] = track.box
    boxes = np.full((len(time_s), 4), np.nan)
    believed, degrees = [track for track in faces if track.believed], 0
    if believed:
        main = max(believed, key=lambda track: sum(map(side_of, faces[track].values())))
        boxes[list(faces[main])], degrees = list(faces[main].values()), main.view.degrees
    ordered = None not in stamps and (np.diff(np.array(stamps)) > 0).all()
    wants_decord = decoder == "decord" and isinstance(reader, FileReader)
    fault = decord_fault(path, fps) if wants_decord else ""
    return FrameIndex(
        np.array(time_s),
        boxes,
        degrees,
        fps,
        stamps=np.array(stamps) if ordered else None,
        size=size,
        use_decord=wants_decord and not fault,
        warnings=tuple(filter(None, (*reader.warnings, fault))),
    )
