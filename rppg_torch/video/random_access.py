"""Random access to the frames of a video."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from av.video.reformatter import VideoReformatter

from rppg_torch.errors import VideoError
from rppg_torch.video.array_files import ArrayFileReader, is_array_file
from rppg_torch.video.decord_files import DecordReader
from rppg_torch.video.files import FileReader
from rppg_torch.video.frame import Frame
from rppg_torch.video.images import ImageReader


class FrameIndex(NamedTuple):
    time_s: np.ndarray
    boxes: np.ndarray  # (frames, 4), NaN where there is no face
    stamps: np.ndarray | None  # the file's own, if they identify its frames
    fps: float | None
    degrees: int = 0  # by which the face has to be turned anticlockwise to be upright


def _pixels(path: Path, index: FrameIndex, wanted: range, decoder: str) -> Iterator[np.ndarray]:
    if path.is_dir():
        images = ImageReader(path, index.fps)
        for position in np.searchsorted(images.time_s, index.time_s[wanted.start : wanted.stop]):
            if (pixels := images.read(int(position))) is None:
                raise VideoError(f"{images.paths[position]} has changed; build the data set again")
            yield pixels
    elif decoder == "decord":
        with DecordReader(path, index.fps, threads=1) as random_access:
            yield from random_access.read(wanted)
    else:
        with FileReader(path, index.fps, threads=1) as file:
            first = None if index.stamps is None else int(index.stamps[wanted.start])
            sought = first is not None and file.can_seek
            pictures = (
                file.pictures_from(first)
                if first is not None and sought
                else (p for _, p in file.pictures())
            )
            # FFmpeg's conversion, as in decord. PyAV's shared one has threads that a fork loses.
            convert = VideoReformatter().reformat
            for picture in islice(
                pictures, 0 if sought else wanted.start, len(wanted) if sought else wanted.stop
            ):
                yield np.rot90(
                    convert(picture, format="rgb24").to_ndarray(), round(picture.rotation / 90)
                )


def read_clip(path: Path, index: FrameIndex, wanted: range, decoder: str) -> Iterator[Frame]:
    """Yield consecutive frames as 8-bit RGB, or those of images and arrays at their own depth."""
    if is_array_file(path):
        with ArrayFileReader(path, index.fps) as arrays:
            yield from arrays.frames_at(wanted)
    else:
        yield from (Frame.from_rgb(0.0, pixels) for pixels in _pixels(path, index, wanted, decoder))
