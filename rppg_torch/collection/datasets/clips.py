"""Face clips with their reference PPG, for training."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from rppg_torch._core.cores import usable_cores
from rppg_torch._core.options import GAP_S
from rppg_torch._core.series import runs
from rppg_torch.collection.datasets.face_cache import Cache, Cropping, Faces, find_faces
from rppg_torch.collection.datasets.layouts import Recording, check_subjects, find_recordings
from rppg_torch.collection.runs.batch import check_run
from rppg_torch.collection.runs.inputs import PathLike
from rppg_torch.collection.runs.outcome import Failure, Job
from rppg_torch.collection.sensors.contact import Reference
from rppg_torch.errors import NoFaceError, RppgError, TooShortError, VideoWarning
from rppg_torch.functional import normalized_difference
from rppg_torch.pipeline.custom import check_cropping
from rppg_torch.pipeline.scan.crops import ON_TICK, resampled
from rppg_torch.pipeline.settings import Settings
from rppg_torch.video.sources import Decoder

Item = dict[str, Tensor]


class _Clip(NamedTuple):
    stay: range  # the unbroken frames that it is a part of
    start: int  # in the clip's own frames, from the first of the stay


class _Video(NamedTuple):
    recording: Recording
    faces: Faces
    ppg: np.ndarray  # at each frame
    clips: list[_Clip]


def _stays(usable: np.ndarray, time_s: np.ndarray) -> Iterator[range]:
    for first, end in runs(torch.from_numpy(usable)):
        breaks = (first + 1 + np.flatnonzero(np.diff(time_s[first:end]) > GAP_S)).tolist()
        yield from map(range, [first, *breaks], [*breaks, end])


def _ppg_reference(recording: Recording) -> Reference:
    if (reference := recording.read_reference()).kind != "ppg":
        raise RppgError(f"{reference.path} holds no PPG, which a clip's label is; give one")
    return reference


class ClipDataset(Dataset[Item]):
    """Clips of the tracked face, with the contact PPG at each of their frames.

    Building it reads every video that is not in the ``cache``, to follow the face. It then holds no
    open file, so it suits a `DataLoader` with workers, forked or spawned.

    Each item has ``video``, ``(clip_frames, 3, size, size)`` float32 in 0-1; ``ppg`` and
    ``time_s``, ``(clip_frames,)``; its mean ``fps``; and ``recording``, an index into `recordings`.

    Args:
        source: As in `evaluate`.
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

    Attributes:
        recordings: The names of the recordings that gave clips.
        subjects: The people in them, each once.
        failures: For each of the other recordings, the reason. Each is also a warning.
    """

    def __init__(
        self,
        source: PathLike,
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
        reading = Settings(fps=fps, decoder=decoder, face_model=face_model)
        check_run(reading, workers, math.inf)

        recordings, cropping = find_recordings(source), Cropping(int(size), float(margin), decoder)
        jobs = [
            Job(key, str(each.video), replace(reading, fps=each.fps or fps))
            for key, each in enumerate(recordings)
        ]
        cached: dict[int, Faces | Failure] = {}
        if cache is not None:
            cached = Cache(Path(cache).absolute(), cropping).fill(jobs, workers or usable_cores())
        videos, self.failures = [], dict[str, str]()
        for recording, job in zip(recordings, jobs):
            try:
                reference = _ppg_reference(recording)
                faces = cached.get(job.key) or find_faces(job, cropping)
                videos.append(self._video(recording, reference, faces))
                for message in videos[-1].faces.frames.warnings:
                    warnings.warn(message, VideoWarning, stacklevel=2)
            except RppgError as error:
                self.failures[recording.name] = str(error)
                message = f"{recording.name} gives no clips: {error}"
                warnings.warn(message, VideoWarning, stacklevel=2)
        if not videos:
            raise RppgError(
                f"no recording in {source} gives a clip: {next(iter(self.failures.values()))}"
            )
        self._hold(videos)

    def _hold(self, videos: list[_Video]) -> None:
        self._videos = videos
        self._clips = [(which, clip) for which, video in enumerate(videos) for clip in video.clips]
        self.recordings = [video.recording.name for video in videos]
        self.subjects = list(dict.fromkeys(video.recording.subject for video in videos))

    def _video(self, recording: Recording, reference: Reference, faces: Faces | Failure) -> _Video:
        if isinstance(faces, Failure):
            raise RppgError(faces.message)
        time_s, seen = faces.frames.time_s, np.isfinite(faces.frames.boxes[:, 0])
        if not seen.any():
            raise NoFaceError(f"no face was found in {recording.video}; try a face_model")
        contact, clips = reference.during(time_s), []
        for stay in _stays(seen & contact.covers(time_s), time_s):
            count, span_s = len(stay), time_s[stay[-1]] - time_s[stay[0]]
            if self._rate:
                count = math.floor(span_s * self._rate + ON_TICK) + 1
            clips += [_Clip(stay, k) for k in range(0, count - self._length + 1, self._hop)]
        if not clips:
            raise TooShortError(
                f"{recording.video} has no {self._length} frames in a row with a face and a "
                "reference; lower clip_frames"
            )
        return _Video(recording, faces, contact.at(time_s), clips)

    def subset(self, names: Iterable[str]) -> Self:
        """Return the clips of some `subjects` as a data set of their own. Nothing is read again."""
        wanted, part = check_subjects(names, self.subjects), copy.copy(self)
        part._hold([video for video in self._videos if video.recording.subject in wanted])
        return part

    def __len__(self) -> int:
        return len(self._clips)

    def _as_recorded(self, video: _Video, clip: _Clip) -> tuple[Tensor, Tensor, np.ndarray]:
        wanted = clip.stay[clip.start : clip.start + self._length]
        ppg, time_s = video.ppg[wanted], video.faces.frames.time_s[wanted]
        return video.faces.read(wanted), torch.from_numpy(ppg), time_s

    def _resampled(self, video: _Video, clip: _Clip) -> tuple[Tensor, Tensor, np.ndarray]:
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
            for values in (video.faces.read(wanted), torch.from_numpy(video.ppg[wanted]))
        )
        return pictures, ppg, start_s + elapsed_s

    def __getitem__(self, index: int) -> Item:
        which, clip = self._clips[index]
        read = self._resampled if self._rate or self._speed else self._as_recorded
        pictures, ppg, time_s = read(self._videos[which], clip)
        fps = (len(time_s) - 1) / (time_s[-1] - time_s[0])
        item = {
            "video": normalized_difference(pictures) if self._difference else pictures,
            "ppg": ppg.float(),
            "time_s": torch.from_numpy(time_s).float(),
            "fps": torch.tensor(fps, dtype=torch.float32, device="cpu"),
            "recording": torch.tensor(which, device="cpu"),
        }
        return self._transform(item) if self._transform else item
