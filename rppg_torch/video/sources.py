"""The choice of reader for a source."""

import os
from numbers import Real
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import torch

from rppg_torch.video.array_files import ArrayFileReader, is_array_file
from rppg_torch.video.arrays import ArrayReader
from rppg_torch.video.clip import Clip
from rppg_torch.video.decord_files import DecordReader
from rppg_torch.video.files import FileReader
from rppg_torch.video.images import ImageReader
from rppg_torch.video.reader import MAX_FPS, Reader

Source = str | os.PathLike[str] | np.ndarray | torch.Tensor | Clip
Decoder = Literal["pyav", "decord"]


def check_options(fps: float | None, decoder: str = "pyav", rotate: int = 0) -> None:
    if not isinstance(rotate, Real) or rotate % 90:
        raise ValueError(f"rotate must be 0, 90, 180 or 270 degrees anticlockwise, got {rotate!r}")
    if fps is not None and not 0 < fps <= MAX_FPS:
        raise ValueError(f"fps must be above 0 and at most {MAX_FPS}, got {fps}")
    if decoder not in get_args(Decoder):
        raise ValueError(f"decoder must be one of {get_args(Decoder)}, got {decoder!r}")


def open_source(
    source: Source, *, fps: float | None = None, decoder: str = "pyav", threads: int = 0
) -> Reader:
    """Open a video file, a folder of images, an array, a tensor or a clip; at `fps` if given."""
    check_options(fps, decoder)
    if isinstance(source, np.ndarray | torch.Tensor):
        return ArrayReader(source, fps)
    if isinstance(source, Clip):
        return ArrayReader(source.video, fps, source.time_s.cpu().double().numpy())
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"expected a path, an array or a tensor, got {type(source).__name__}")
    if os.path.isdir(source):
        return ImageReader(Path(source), fps)
    if is_array_file(Path(source)):
        return ArrayFileReader(Path(source), fps)
    return (DecordReader if decoder == "decord" else FileReader)(Path(source), fps, threads)
