"""Random access to the frames of a video."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rppg_torch._system.locations import is_folder
from rppg_torch._system.streams import AnyPath
from rppg_torch.errors import VideoError
from rppg_torch.video.arrays.on_disk import ArrayFileReader, is_array_file
from rppg_torch.video.chunk import Chunk, gathered
from rppg_torch.video.files.decord import DecordReader
from rppg_torch.video.files.pyav import FileReader
from rppg_torch.video.images.readers import ImageReader, StackReader, is_stack


class FrameIndex(NamedTuple):
    time_s: np.ndarray
    boxes: np.ndarray  # (frames, 4), NaN where there is no face
    degrees: int  # by which the face has to be turned anticlockwise to be upright
    fps: float | None = None
    stamps: np.ndarray | None = None  # the file's own, if they identify its frames
    size: tuple[int, int] | None = None  # of the first frame
    use_decord: bool = False
    warnings: tuple[str, ...] = ()


def _images(path: AnyPath, index: FrameIndex, wanted: range) -> Iterator[Chunk]:
    images = ImageReader(path, index.fps)
    for position in np.searchsorted(images.time_s, index.time_s[wanted.start : wanted.stop]):
        if (frame := images.read(int(position))) is None:
            raise VideoError(f"{images.paths[position]} has changed; build the data set again")
        yield frame.fitted(index.size or frame.size)


def _read_clip(path: AnyPath, index: FrameIndex, wanted: range) -> Iterator[Chunk]:
    if is_folder(path):
        yield from _images(path, index, wanted)
    elif is_stack(path):
        yield from StackReader(path, index.fps).frames_at(wanted)
    elif is_array_file(path):
        with ArrayFileReader(path, index.fps) as arrays:
            yield from arrays.frames_at(wanted)
    elif index.use_decord:
        with DecordReader(path, index.fps, threads=1) as decord:
            yield from decord.frames_at(wanted)
    else:
        with FileReader(path, index.fps, threads=1) as file:
            stamp = None if index.stamps is None else int(index.stamps[wanted.start])
            yield from file.frames_at(wanted, stamp, index.size)


def read_clip(path: AnyPath, index: FrameIndex, wanted: range) -> Iterator[Chunk]:
    """Yield consecutive frames. Those of a video of 8 bits come through FFmpeg's RGB."""
    return gathered(_read_clip(path, index, wanted))
