"""Clips of faces or other regions, with any labels that they have, for training."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from rppg_torch._core.options import GAP_S
from rppg_torch._core.series import runs
from rppg_torch._system.cores import usable_cores
from rppg_torch._system.progress import progress_bar
from rppg_torch.collection.datasets.face_cache import Cache, Cropping, Faces, Progress, find_faces
from rppg_torch.collection.datasets.labels import Labels, is_flat, labels_at
from rppg_torch.collection.datasets.layouts import Recording, check_subjects
from rppg_torch.collection.datasets.sources import find_any_recordings
from rppg_torch.collection.inputs.entry import PathLike
from rppg_torch.collection.inputs.lists import carried_names
from rppg_torch.collection.runs.batch import check_run
from rppg_torch.collection.runs.outcome import Failure, Job
from rppg_torch.errors import NoFaceError, RppgError, TooShortError, VideoWarning
from rppg_torch.functional import normalized_difference
from rppg_torch.pipeline.custom import check_cropping
from rppg_torch.pipeline.frames.crops import ON_TICK, resampled
from rppg_torch.pipeline.rois import Roi
from rppg_torch.pipeline.settings import Settings
from rppg_torch.sensors.references.contact import Reference
from rppg_torch.video.sources import Decoder

Item = dict[str, Any]
ITEM_KEYS = ("video", "ppg", "time_s", "fps", "recording", "bpm", "speed")


class _Clip(NamedTuple):
    stay: range  # the unbroken frames that it is a part of
    start: int  # in the clip's own frames, from the first of the stay


class _Video(NamedTuple):
    recording: Recording
    faces: Faces
    labels: Labels
    clips: list[_Clip]


class _Read(NamedTuple):
    pictures: Tensor
    ppg: Tensor
    time_s: np.ndarray
    frames: range  # of the video, which it was made from
    speed: float = 1.0


def _stays(usable: np.ndarray, time_s: np.ndarray) -> Iterator[range]:
    for first, end in runs(torch.from_numpy(usable)):
        breaks = (first + 1 + np.flatnonzero(np.diff(time_s[first:end]) > GAP_S)).tolist()
        yield from map(range, [first, *breaks], [*breaks, end])


def _warn(*messages: str) -> None:
    for message in messages:
        warnings.warn(message, VideoWarning, stacklevel=4)


def _reference(recording: Recording) -> Reference | None:
    if recording.reference is None:
        return None
    reference = recording.read_reference()
    _warn(*reference.warnings)
    if is_flat(reference):
        _warn(f"{reference.path} is a flat PPG, so counts as unknown; a video needs no reference")
        return None
    return reference


def _all_faces(
    jobs: list[Job], cropping: Cropping, progress: Progress
) -> dict[int, Faces | Failure]:
    found: dict[int, Faces | Failure] = {}
    progress(0, len(jobs))
    for job in jobs:
        try:
            found[job.key] = find_faces(job, cropping)
        except (RppgError, ValueError) as error:
            found[job.key] = Failure.of(job, error)
        progress(len(found), len(jobs))
    return found


def _collatable(values: list[Any]) -> list[Any]:
    """Return a column as all numbers or all text. A missing value is NaN or empty."""
    kinds = {type(value) for value in values}
    if len(kinds) == 1 and kinds < {bool, int, float, str}:
        return values
    if kinds <= {int, float, type(None)}:
        return [math.nan if value is None else float(value) for value in values]
    return ["" if value is None else str(value) for value in values]


def _with_same_columns(videos: list[_Video]) -> list[_Video]:
    """Give each every column of the lists, under its name in an item, so that items collate."""
    rows = [video.recording.columns for video in videos]
    names = carried_names(dict.fromkeys(title for row in rows for title in row), ITEM_KEYS)
    columns = {name: _collatable([row.get(title) for row in rows]) for title, name in names.items()}
    filled = ({name: values[k] for name, values in columns.items()} for k in range(len(rows)))
    return [
        x._replace(recording=x.recording._replace(columns=own)) for x, own in zip(videos, filled)
    ]


class ClipDataset(Dataset[Item]):
    """Clips of the tracked face, or of a region, with any labels at each of their frames.

    Building it reads every video that is not in the ``cache``, to follow the face. It then holds no
    open file, so it suits a `DataLoader` with workers, forked or spawned.

    Each item has ``video``, ``(clip_frames, 3, size, size)`` float32 in 0-1; ``ppg`` and
    ``time_s``, ``(clip_frames,)``; its mean ``fps``; ``recording``, an index into `recordings`; the
    ``speed`` at which it plays; and its mean ``bpm`` at that speed. ``ppg`` and ``bpm`` are NaN
    where they are not known. A list's other columns follow, with ``list_`` before a name that is
    taken.

    Args:
        source: As in `evaluate`, or videos with no references as in `batch`, or a list of both.
        clip_frames: A clip's length.
        hop_frames: The step between clips. By default they do not overlap.
        size: The side to which the face is scaled, by area.
        fps: As in `analyze`, like ``face_model``.
        decoder: ``"decord"`` or ``"pyav"``; both seek, and give the same frames.
        cache: A folder in which to keep the faces, in 16 bits. An entry is built again when its
            video changes, and each ``size``, ``margin`` and way of reading has its own.
        workers: The processes that build the cache. By default, one per core.
        margin: As in `CustomMethod`.
        resample_fps: Resample the clips to this frame rate, as `CustomMethod` does to its ``fps``.
        speed: The least and the most by which to speed a clip up, such as ``(0.7, 1.4)``. Each
            read draws a factor from torch's generator, for the video and the PPG alike.
        difference: Give `functional.normalized_difference` of the video.
        transform: Is given each finished item, and returns what to give in its place.
        roi: As in `analyze`, or a function from a recording's name to one. A mask or a polygon
            gives its bounding box, and only ``"face"`` has a ``margin``.
        progress: Called with the numbers of videos read and to be read. By default, a bar is drawn
            on a terminal.

    Attributes:
        recordings: The names of the recordings that gave clips.
        subjects: The people in them, each once.
        failures: For each of the other recordings, the reason. Each is also a warning.
    """

    def __init__(
        self,
        source: PathLike | Iterable[PathLike],
        *,
        clip_frames: int = 160,
        hop_frames: int | None = None,
        size: int = 72,
        fps: float | None = None,
        decoder: Decoder = "pyav",
        face_model: PathLike | None = None,
        cache: PathLike | None = None,
        workers: int | None = None,
        margin: float = 0.0,
        resample_fps: float | None = None,
        speed: tuple[float, float] | None = None,
        difference: bool = False,
        transform: Callable[[Item], Any] | None = None,
        roi: Roi | Callable[[str], Roi | None] | None = None,
        progress: Progress | None = None,
    ) -> None:
        check_cropping(size, clip_frames, margin, resample_fps)
        self._length, self._hop = clip_frames, clip_frames if hop_frames is None else hop_frames
        if self._hop < 1:
            raise ValueError(f"hop_frames must be at least 1, got {hop_frames}")
        if speed is not None and not (
            np.shape(speed) == (2,) and 0 < speed[0] <= speed[1] < math.inf
        ):
            raise ValueError(f"speed must be (least, most), both above 0, got {speed}")
        self._rate, self._speed = resample_fps, speed
        self._difference, self._transform = difference, transform
        rois = (None if callable(roi) else roi,)
        reading = Settings(rois=rois, fps=fps, decoder=decoder, face_model=face_model)
        check_run(reading, workers, math.inf)

        recordings, jobs = find_any_recordings(source), list[Job]()
        for key, each in enumerate(recordings):
            own = (each.roi,) if each.roi else (roi(each.name),) if callable(roi) else reading.rois
            settings = replace(reading, rois=own, fps=each.fps or fps)
            jobs.append(Job(key, str(each.video), settings, each.stream))
        cropping = Cropping(int(size), float(margin), decoder)
        with nullcontext(progress) if progress else progress_bar("Videos") as report:
            if cache is None:
                faces = _all_faces(jobs, cropping, report)
            else:
                store = Cache(Path(cache).absolute(), cropping)
                faces = store.fill(jobs, workers or usable_cores(), report)

        videos, self.failures = [], dict[str, str]()
        for key, recording in enumerate(recordings):
            try:
                videos.append(self._video(recording, _reference(recording), faces[key]))
            except RppgError as error:
                self.failures[recording.name] = str(error)
                _warn(f"{recording.name} gives no clips: {error}")
        if not videos:
            first = next(iter(self.failures.values()))
            raise RppgError(f"no recording in {source!s:.200} gives a clip: {first}")
        self._hold(_with_same_columns(videos))

    def _hold(self, videos: list[_Video]) -> None:
        self._videos = videos
        self._clips = [(which, clip) for which, video in enumerate(videos) for clip in video.clips]
        self.recordings = [video.recording.name for video in videos]
        self.subjects = list(dict.fromkeys(video.recording.subject for video in videos))

    def _video(
        self, recording: Recording, reference: Reference | None, faces: Faces | Failure
    ) -> _Video:
        if isinstance(faces, Failure):
            raise RppgError(faces.message)
        time_s, seen = faces.frames.time_s, np.isfinite(faces.frames.boxes[:, 0])
        if not seen.any():
            raise NoFaceError(f"no face was found in {recording.video}; try a face_model")
        _warn(*faces.frames.warnings)
        labels = labels_at(reference, time_s) if reference else Labels.unknown(len(time_s))
        clips, is_wanted = [], np.zeros_like(seen)
        is_wanted[recording.part.among(time_s)] = True
        for stay in _stays(seen & labels.usable & is_wanted, time_s):
            count, span_s = len(stay), time_s[stay[-1]] - time_s[stay[0]]
            if self._rate:
                count = math.floor(span_s * self._rate + ON_TICK) + 1
            clips += [_Clip(stay, k) for k in range(0, count - self._length + 1, self._hop)]
        if not clips:
            raise TooShortError(
                f"{recording.video} has no {self._length} frames in a row with its region and "
                "any PPG; lower clip_frames"
            )
        return _Video(recording, faces, labels, clips)

    def subset(self, names: Iterable[str]) -> Self:
        """Return the clips of some `subjects` as a data set of their own. Nothing is read again."""
        wanted, part = check_subjects(names, self.subjects), copy.copy(self)
        part._hold([video for video in self._videos if video.recording.subject in wanted])
        return part

    def __len__(self) -> int:
        return len(self._clips)

    def _as_recorded(self, video: _Video, clip: _Clip) -> _Read:
        wanted = clip.stay[clip.start : clip.start + self._length]
        ppg, time_s = (
            video.labels.ppg[wanted.start : wanted.stop],
            video.faces.frames.time_s[wanted.start : wanted.stop],
        )
        return _Read(video.faces.read(wanted), torch.from_numpy(ppg), time_s, wanted)

    def _resampled(self, video: _Video, clip: _Clip) -> _Read:
        stay_s = video.faces.frames.time_s[clip.stay.start : clip.stay.stop]
        step_s = 1 / self._rate if self._rate else np.diff(stay_s).mean()
        start_s = stay_s[0] + clip.start * step_s if self._rate else stay_s[clip.start]
        elapsed_s, speed = step_s * np.arange(self._length), 1.0
        if self._speed:  # evenly on a logarithmic scale, and no faster than the stay allows
            least, most = self._speed
            speed = least * (most / least) ** torch.rand((), device="cpu").item()
            speed = min(speed, (stay_s[-1] - stay_s[0]) / elapsed_s[-1])
            start_s = min(start_s, stay_s[-1] - speed * elapsed_s[-1])
        ticks_s, reach_s = start_s + speed * elapsed_s, speed * step_s
        first, last = np.searchsorted(stay_s, (ticks_s[0] - reach_s, ticks_s[-1] + reach_s))
        wanted = clip.stay[max(first - 1, 0) : last + 1]
        pictures, ppg = (
            resampled(values, video.faces.frames.time_s[wanted], ticks_s, reach_s)
            for values in (
                video.faces.read(wanted),
                torch.from_numpy(video.labels.ppg[wanted.start : wanted.stop]),
            )
        )
        return _Read(pictures, ppg, start_s + elapsed_s, wanted, speed)

    def __getitem__(self, index: int) -> Item:
        which, clip = self._clips[index]
        read = self._resampled if self._rate or self._speed else self._as_recorded
        pictures, ppg, time_s, frames, speed = read(self._videos[which], clip)
        fps = (len(time_s) - 1) / (time_s[-1] - time_s[0])
        bpm = speed * self._videos[which].labels.mean_bpm(frames)
        scalar = partial(torch.tensor, dtype=torch.float32, device="cpu")
        item = {
            "video": normalized_difference(pictures) if self._difference else pictures,
            "ppg": ppg.float(),
            "time_s": torch.from_numpy(time_s).float(),
            "fps": scalar(fps),
            "recording": torch.tensor(which, device="cpu"),
            "bpm": scalar(bpm),
            "speed": scalar(speed),
            **self._videos[which].recording.columns,
        }
        return self._transform(item) if self._transform else item
