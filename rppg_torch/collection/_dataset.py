"""Face clips with their reference PPG, for training."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from rppg_torch._core.series import runs
from rppg_torch.collection._inputs import PathLike
from rppg_torch.collection._layouts import Recording, find_recordings
from rppg_torch.collection._references import read_reference
from rppg_torch.errors import NoFaceError, RppgError, TooShortError, VideoWarning
from rppg_torch.faces.index import index_frames
from rppg_torch.faces.models import make_detector
from rppg_torch.video.random_access import FrameIndex, read_clip
from rppg_torch.video.sources import Decoder, check_options

EDGE_S = 0.1  # a frame this near the reference's first or last sample still has one


class _Video(NamedTuple):
    recording: Recording
    frames: FrameIndex
    ppg: np.ndarray  # at each frame


class ClipDataset(Dataset[dict[str, Tensor]]):
    """Clips of the tracked face, with the contact PPG at each of their frames.

    Building it reads every video once, to follow the face. It then holds only boxes and PPG, and no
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

    Attributes:
        recordings: The names of the recordings that gave clips.
        failures: For each of the others, the reason. Each is also a warning.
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
    ) -> None:
        hop = clip_frames if hop_frames is None else hop_frames
        if clip_frames < 2 or min(hop, size) < 1:
            raise ValueError(
                f"expected clip_frames > 1, hop_frames > 0 and size > 0, "
                f"got {clip_frames}, {hop} and {size}"
            )
        check_options(fps, decoder)
        self._length, self._size, self._decoder = clip_frames, size, decoder
        self._videos: list[_Video] = []
        self._clips: list[tuple[int, int]] = []
        self.failures: dict[str, str] = {}
        detector = make_detector(face_model)
        for recording in find_recordings(source):
            try:
                reference = read_reference(recording.reference, recording.reference_hz)
                frames = index_frames(recording.video, recording.fps or fps, detector)
                time_s = reference.times(frames.time_s)
                starts = self._starts(recording, frames, time_s, hop)
            except RppgError as error:
                self.failures[recording.name] = str(error)
                warnings.warn(
                    f"{recording.name} gives no clips: {error}", VideoWarning, stacklevel=2
                )
                continue
            self._clips += [(len(self._videos), start) for start in starts]
            self._videos.append(
                _Video(recording, frames, np.interp(frames.time_s, time_s, reference.ppg))
            )
        if not self._clips:
            raise RppgError(
                f"no recording in {source} gives a clip: {next(iter(self.failures.values()))}"
            )
        self.recordings = [video.recording.name for video in self._videos]

    def _starts(
        self, recording: Recording, frames: FrameIndex, time_s: np.ndarray, hop: int
    ) -> list[int]:
        seen = np.isfinite(frames.boxes[:, 0])
        if not seen.any():
            raise NoFaceError(f"no face was found in {recording.video}; try a face_model")
        usable = (
            seen & (frames.time_s >= time_s[0] - EDGE_S) & (frames.time_s <= time_s[-1] + EDGE_S)
        )
        starts = [
            start
            for first, end in runs(torch.from_numpy(usable))
            for start in range(first, end - self._length + 1, hop)
        ]
        if not starts:
            raise TooShortError(
                f"{recording.video} has no {self._length} frames in a row with a face and a "
                "reference; lower clip_frames"
            )
        return starts

    def __len__(self) -> int:
        return len(self._clips)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        which, start = self._clips[index]
        recording, frames, ppg = self._videos[which]
        part = slice(start, start + self._length)
        clip = read_clip(recording.video, frames, range(part.start, part.stop), self._decoder)
        faces = [
            frame.means(box, (self._size, self._size))
            for frame, box in zip(clip, frames.boxes[part], strict=True)
        ]
        time_s = frames.time_s[part]
        fps = (len(time_s) - 1) / (time_s[-1] - time_s[0])
        return {
            "video": torch.from_numpy(np.stack(faces)).clamp_(0, 1),
            "ppg": torch.from_numpy(ppg[part]).float(),
            "time_s": torch.from_numpy(time_s).float(),
            "fps": torch.tensor(fps, dtype=torch.float32, device="cpu"),
            "recording": torch.tensor(which, device="cpu"),
        }
