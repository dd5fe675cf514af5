"""Who is in a video, and where."""

import os
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.options import MIN_DURATION_S
from rppg_torch.errors import NoFaceError
from rppg_torch.faces.detectors import overlap, side_of
from rppg_torch.faces.models import make_detector
from rppg_torch.faces.tracking import LARGER, Tracker
from rppg_torch.video.clip import Clip
from rppg_torch.video.reader import Span
from rppg_torch.video.sources import Source, check_options, open_source

ONE_PLACE = 0.8  # Two faces that usually overlap by more than this cannot be in view together.
PASSING_SHARE = 0.25  # a face in view for less than this share of another's time is passing by


def _take_turns(first: np.ndarray, second: np.ndarray) -> bool:
    return overlap(first[:4], second[:4]) > ONE_PLACE


def choose_people(paths: Sequence[np.ndarray], least_frames: float, everyone: bool) -> list[int]:
    """Choose among each person's boxes: the largest who stays, or all from left to right."""
    boxes, longest = [np.median(path, 0) for path in paths], max(map(len, paths))
    stay = [k for k, path in enumerate(paths) if len(path) >= least_frames]
    if everyone:
        # People who take turns in one place keep the order in which they came.
        firsts = {k: next((j for j in stay if _take_turns(boxes[j], boxes[k])), k) for k in stay}
        return sorted(stay, key=lambda k: boxes[firsts[k]][0])
    stay = [k for k in stay if len(paths[k]) >= PASSING_SHARE * longest]
    return [max(stay, key=lambda k: side_of(boxes[k]))]


def is_behind(path: np.ndarray, paths: Sequence[np.ndarray]) -> bool:
    """Say whether a clearly larger face is among `paths` in every frame that shows this one."""
    own, sides = path[:, 2] - path[:, 0], np.array([each[:, 2] - each[:, 0] for each in paths])
    return bool(((sides > LARGER * own).any(0) | np.isnan(own)).all())


def no_face(name: str, face_model: object) -> NoFaceError:
    stronger = "" if face_model else ' try face_model="yunet" (--face-model yunet),'
    return NoFaceError(
        f"no face was found in {name}; face the camera in even light,{stronger} rotate (--rotate) "
        "a video that is not upright, or give a roi; for a hand or a part of a face, "
        'roi="skin" (--roi skin) finds the skin that pulses'
    )


def track_faces(
    source_or_clip: Source,
    *,
    everyone: bool = False,
    face_model: str | os.PathLike[str] | None = None,
    fps: float | None = None,
    start_s: float = 0.0,
    stop_s: float | None = None,
    rotate: int = 0,
    tilt: bool = False,
) -> Tensor:
    """Find the faces that `analyze` or `analyze_each` would measure, and follow them.

    Args:
        source_or_clip: A `Clip`, or any source of `analyze`. A file is read in flat memory.
        everyone: Return everyone who stays, from left to right. Otherwise, the largest face.
        face_model: As in `analyze`.
        fps: As in `read_video`, like ``start_s``, ``stop_s`` and ``rotate``.
        tilt: Add each box's tilt as a fifth number, in degrees anticlockwise about its centre.

    Returns:
        ``(T, R, 4 or 5)`` float32: x1, y1, x2, y2 in pixels, for each frame of `read_video`; NaN
        while a person is absent. It is on a clip's device, and otherwise on the CPU.

    Raises:
        NoFaceError: There is none.

    Example:
        >>> from rppg_torch.synthetic import Video
        >>> track_faces(Video(duration_s=2).to_numpy(), fps=30).shape
        torch.Size([60, 1, 4])
    """
    check_options(fps, rotate=rotate)
    span, tracker = Span(start_s, stop_s), Tracker(make_detector(face_model), everyone=everyone)
    with open_source(source_or_clip, fps=fps) as reader:
        reader.may_hold_frames = True
        with reader.chunks(span, rotate) as chunks:
            time_s, found = tracker.follow_all(chunks)
    paths = [*found.values()]
    people = [path[np.isfinite(path[:, 0])] for path in paths]
    if not people:
        raise no_face(reader.name, face_model)

    # A short clip may be all that a network is given, so a stay is relative to the longest.
    rate = (len(time_s) - 1) / (time_s[-1] - time_s[0])
    longest = max(map(len, people))
    least = MIN_DURATION_S * rate if longest >= MIN_DURATION_S * rate else PASSING_SHARE * longest
    chosen = [paths[k][:, : 4 + tilt] for k in choose_people(people, least - 0.01, everyone)]
    boxes = torch.from_numpy(np.stack(chosen, 1).astype(np.float32))
    return boxes.to(source_or_clip.video.device) if isinstance(source_or_clip, Clip) else boxes
