"""The choice of reader for a source."""

from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import torch

from rppg_torch._system.archives import stored_kind
from rppg_torch._system.locations import Location, as_path, is_folder, is_location, located
from rppg_torch._system.streams import AnyPath
from rppg_torch.errors import VideoError
from rppg_torch.video.arrays.in_memory import ArrayReader
from rppg_torch.video.arrays.on_disk import ArrayFileReader, is_array_file, split_key
from rppg_torch.video.chapters import ChapterReader
from rppg_torch.video.clip import Clip
from rppg_torch.video.files.decord import open_with_decord
from rppg_torch.video.files.hardware import usable_gpu
from rppg_torch.video.files.pyav import FileReader
from rppg_torch.video.images.readers import ImageReader, StackReader, is_stack
from rppg_torch.video.reader import MAX_FPS, Reader

Source = Location | Sequence[Location] | np.ndarray | torch.Tensor | Clip
Decoder = Literal["pyav", "decord"]


def check_options(fps: float | None, decoder: str = "pyav", rotate: int = 0) -> None:
    if not isinstance(rotate, Real) or rotate % 90:
        raise ValueError(f"rotate must be 0, 90, 180 or 270 degrees anticlockwise, got {rotate!r}")
    if fps is not None and not 0 < fps <= MAX_FPS:
        raise ValueError(f"fps must be above 0 and at most {MAX_FPS}, got {fps}")
    if decoder not in get_args(Decoder):
        raise ValueError(f"decoder must be one of {get_args(Decoder)}, got {decoder!r}")


def gpu_for(source: Source, device: torch.device) -> int | None:
    """Return the number of the GPU that can decode for `device`, if there is anything to decode."""
    return None if isinstance(source, np.ndarray | torch.Tensor | Clip) else usable_gpu(device)


def _open_path(
    path: AnyPath, fps: float | None, decoder: str, threads: int, gpu: int | None
) -> Reader:
    if kind := stored_kind(split_key(path)[0]):
        raise VideoError(f"{path} is a saved {kind}, which holds no frames; give the video itself")
    if is_folder(path):
        return ImageReader(path, fps)
    if is_stack(path):
        return StackReader(path, fps)
    if is_array_file(path):
        return ArrayFileReader(path, fps)
    if decoder == "decord":
        return open_with_decord(path, fps, threads)
    return FileReader(path, fps, threads, gpu)


def open_source(
    source: Source,
    *,
    fps: float | None = None,
    decoder: str = "pyav",
    threads: int = 0,
    gpu: int | None = None,
) -> Reader:
    """Open a file, a list of chapters, a folder of images, an array, a tensor or a clip."""
    check_options(fps, decoder)
    if isinstance(source, np.ndarray | torch.Tensor):
        return ArrayReader(source, fps)
    if isinstance(source, Clip):
        time_s = source.time_s.cpu().double().numpy()
        return ArrayReader(source.video, fps, time_s, source.pixel_aspect, source.transfer)
    parts: Sequence[Any] = source if isinstance(source, list | tuple) else [source]
    is_list, parts = parts is source, [*map(located, parts)]
    wrong = [type(part).__name__ for part in parts if not is_location(part)]
    if wrong and is_list:
        raise TypeError(
            f"a list must hold the paths of one video's chapters, got a {wrong[0]} in it; measure "
            "several videos one by one or as a batch in functional.measure, and join the frames of "
            "one video into one array or tensor"
        )
    if wrong or not parts:
        got = wrong[0] if wrong else "an empty list"
        raise TypeError(
            "expected a path, a list of paths, an array or a tensor, or else a URL, bytes or an "
            f"open file; got {got}"
        )
    open_one = partial(_open_path, fps=fps, decoder=decoder, threads=threads, gpu=gpu)
    paths = [as_path(part) for part in parts]
    return open_one(paths[0]) if len(paths) == 1 else ChapterReader(paths, fps, open_one)
