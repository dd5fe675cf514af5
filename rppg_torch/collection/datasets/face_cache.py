"""The regions of a data set's videos: cropped on demand, or kept on disk in 16 bits."""

import json
import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor

from rppg_torch import __version__
from rppg_torch._kernels.dispatch import large_empty
from rppg_torch._system.files import atomic, safe_name
from rppg_torch._system.streams import AnyPath
from rppg_torch.collection.inputs.entry import State, digest_of, file_state
from rppg_torch.collection.runs.outcome import Failure, Job
from rppg_torch.collection.runs.plan import model_state
from rppg_torch.collection.runs.workers import Crew
from rppg_torch.errors import RppgError, VideoError
from rppg_torch.faces.index import index_frames
from rppg_torch.faces.models import make_detector
from rppg_torch.pipeline.frames.crops import Sink, face_pictures, with_roi
from rppg_torch.pipeline.frames.skin import search_for_skin
from rppg_torch.pipeline.rois import FACE_ROIS, Shape
from rppg_torch.video.random_access import FrameIndex, read_clip
from rppg_torch.video.sources import open_source

LEVELS = 65535  # 8 bits would round the pulse away
CROPS_VERSION = 3  # raise it when tracking or cropping changes, so that caches are built again

Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class Cropping:
    size: int
    margin: float
    decoder: str


@dataclass(frozen=True)
class Faces:
    """One video's frames and faces. It holds no open file, so it can go to any process."""

    video: AnyPath
    frames: FrameIndex
    cropping: Cropping
    stored: Path | None = None
    is_face: bool = True  # only a whole face is given a margin
    state: State = None  # of the video, when it was indexed

    def cropped(self, wanted: range) -> Iterator[Tensor]:
        """Yield chunks of `(N, 3, size, size)` floats, which are zeros where there is no face."""
        size, margin = self.cropping.size, self.cropping.margin * self.is_face
        boxes = self.frames.boxes[wanted.start : wanted.stop, None]
        for chunk in read_clip(self.video, self.frames, wanted):
            own, boxes = boxes[: len(chunk)], boxes[len(chunk) :]
            yield face_pictures(chunk, own, size, margin, self.frames.degrees).nan_to_num_()
        if len(boxes):
            raise self._changed()

    def _changed(self) -> VideoError:
        return VideoError(f"{self.video} has changed; build the data set again")

    def read(self, wanted: range) -> Tensor:
        """Return `(N, 3, size, size)` float32 in 0-1."""
        if self.stored is None:
            if file_state(self.video) not in (self.state, None):  # A missing one has its own error.
                raise self._changed()
            return torch.cat([*self.cropped(wanted)])
        try:
            levels = np.load(self.stored, mmap_mode="c")[wanted.start : wanted.stop]
        except (OSError, ValueError) as error:
            raise RppgError(
                f"{self.stored} is gone or damaged; build the data set again"
            ) from error
        pictures = large_empty(levels.shape, torch.empty(0, dtype=torch.float32, device="cpu"))
        return pictures.copy_(torch.from_numpy(levels)).mul_(1 / LEVELS)


def find_faces(job: Job, cropping: Cropping, threads: int = 0) -> Faces:
    [roi], video, state = job.settings.rois, job.path, file_state(job.path)
    if roi == "skin":
        opened = open_source(video, fps=job.settings.fps, threads=threads)
        with opened as reader, reader.chunks(ahead=False) as chunks:
            roi = search_for_skin(chunks, job.source, job.settings)
    detector = make_detector(job.settings.face_model) if roi in FACE_ROIS else None
    frames = index_frames(video, job.settings.fps, detector, cropping.decoder, threads)
    return Faces(
        video, with_roi(frames, roi, job.source), cropping, is_face=roi == "face", state=state
    )


@dataclass(frozen=True)
class Cache:
    """Two files a video: its faces, and then their index, which marks them as whole.

    Their name holds a digest of the video's path and the options, then one of the video's state.
    """

    folder: Path
    cropping: Cropping

    def _names(self, job: Job) -> tuple[str, Path]:
        source, settings = job.source if job.given else os.path.abspath(job.source), job.settings
        options: tuple[object, ...] = (
            source,
            repr(self.cropping),
            settings.fps,
            model_state(settings.face_model),
        )
        [roi] = settings.rois
        options += () if roi == "face" else (roi.digest() if isinstance(roi, Shape) else roi,)
        prefix = f"{safe_name(Path(source).stem)[:16]}-{digest_of(json.dumps(options))}"
        state = digest_of(json.dumps((file_state(job.path), __version__, CROPS_VERSION)))
        return prefix, self.folder / f"{prefix}-{state[:12]}"

    def load(self, job: Job) -> Faces | None:
        stem = self._names(job)[1]
        stored = stem.with_suffix(".npy")
        try:
            with stem.with_suffix(".npz").open("rb") as file, np.load(file) as index:
                time_s, boxes, degrees = index["time_s"], index["boxes"], int(index["degrees"])
                warnings = tuple(index["warnings"].tolist())
            whole = len(np.load(stored, mmap_mode="r")) == len(time_s)
        except Exception:  # whatever is wrong with an entry, it is built again
            return None
        frames = FrameIndex(time_s, boxes, degrees, warnings=warnings)
        return Faces(job.path, frames, self.cropping, stored) if whole else None

    def _write(self, faces: Faces, stem: Path) -> None:
        frames, size = faces.frames, self.cropping.size
        count = len(frames.time_s)
        header = {"descr": "<u2", "fortran_order": False, "shape": (count, 3, size, size)}
        with atomic(stem.with_suffix(".npy")) as file:
            np.lib.format.write_array_header_1_0(file, header)
            for pictures in faces.cropped(range(count)):
                file.write((pictures.numpy() * LEVELS + 0.5).astype("<u2").tobytes())
        with atomic(stem.with_suffix(".npz")) as file:
            kept = ("time_s", "boxes", "degrees", "warnings")
            np.savez(file, **{name: getattr(frames, name) for name in kept})

    def build(self, job: Job, sink: Sink) -> Faces | OSError | None:
        """Make an entry, in a worker. The lock lets several programs share a cache."""
        prefix, stem = self._names(job)
        try:
            with FileLock(self.folder / f".{prefix}.lock"):
                if self.load(job) is None:
                    for stale in [*self.folder.glob(f"*{prefix}-*")]:
                        stale.unlink()
                    self._write(find_faces(job, self.cropping, threads=1), stem)
        except OSError as error:
            return error
        return self.load(job)

    def fill(
        self, jobs: Iterable[Job], workers: int, progress: Progress
    ) -> dict[int, Faces | Failure]:
        """Return each job's faces, building in parallel those that are missing or outdated."""
        loaded = {job: self.load(job) for job in jobs}
        found: dict[int, Faces | Failure] = {job.key: own for job, own in loaded.items() if own}
        missing = [job for job, own in loaded.items() if own is None]
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            progress(0, len(missing))
            crew = Crew(self.build)
            with closing(crew), closing(crew.run(missing, workers, math.inf)) as rounds:
                for job, result in (pair for arrived in rounds for pair in arrived):
                    if isinstance(result, OSError):
                        raise result
                    changed = Failure(f"{job.source} changed while it was read; try again", False)
                    found[job.key] = result or changed
                    progress(len(missing) - (len(loaded) - len(found)), len(missing))
        except OSError as error:
            raise RppgError(
                f"the cache {self.folder} cannot be written ({error.strerror}); mend that and "
                "build it again, which carries on"
            ) from error
        return found
