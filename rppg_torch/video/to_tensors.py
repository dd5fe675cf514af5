"""From any source to tensors of frames."""

import math
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.devices import CPU, Device, parse_device
from rppg_torch._kernels.dispatch import large_empty
from rppg_torch.errors import VideoError, VideoWarning
from rppg_torch.video.clip import Clip
from rppg_torch.video.frame import Frame
from rppg_torch.video.read_ahead import read_ahead
from rppg_torch.video.reader import Span
from rppg_torch.video.sources import Source, check_options, gpu_for, open_source

CHUNK_FRAMES = 64


def _convert(frames: Iterator[Frame], like: Frame, most: int) -> tuple[Tensor, list[float]]:
    """Return the next frames, up to `most`, as RGB at the size and depth of `like`."""
    # NumPy asks for huge pages, which are far quicker to fill for the first time.
    video = np.empty((min(most, CHUNK_FRAMES), 3, like.height, like.width), like.planes[0].dtype)
    time_s: list[float] = []
    for index, frame in enumerate(islice(frames, most)):
        if index == len(video):  # `most` may be far more than the source has
            video = np.concatenate([video, np.empty_like(video[: most - index])])
        frame.crop(0, 0, video[index])
        time_s.append(frame.time_s)
    return torch.from_numpy(video[: len(time_s)]), time_s


def _clips(
    source: Source,
    span: Span,
    fps: float | None,
    rotate: int,
    chunk_frames: int,
    device: torch.device,
    gpu: int | None,
) -> Iterator[Clip]:
    with (
        open_source(source, fps=fps, gpu=gpu) as reader,
        closing(read_ahead(reader.frames_in(span, rotate))) as frames,
    ):
        if (first := next(frames, None)) is None:
            raise VideoError(f"{reader.name} has no frames; give a video")
        pending, count = chain([first], frames), 0
        while True:
            video, time_s = _convert(pending, first, chunk_frames)
            if not time_s:
                break
            count, elapsed_s = count + len(time_s), time_s[-1] - first.time_s
            rate = fps or (round((count - 1) / elapsed_s, 6) if elapsed_s else math.nan)
            times = torch.tensor(time_s, dtype=torch.float64, device=CPU)
            yield Clip(video.to(device), times, float(rate))
    for message in reader.warnings:
        warnings.warn(message, VideoWarning, stacklevel=2)


def stream_video(
    source: Source,
    *,
    chunk_frames: int = CHUNK_FRAMES,
    start_s: float = 0.0,
    stop_s: float | None = None,
    fps: float | None = None,
    device: Device = None,
    rotate: int = 0,
) -> Iterator[Clip]:
    """Yield the frames of `read_video` a chunk at a time, so that memory stays flat.

    Every `Clip` but the last has ``chunk_frames`` frames. The rest is as in `read_video`.

    Example:
        >>> video = torch.zeros(100, 3, 8, 8, dtype=torch.uint8)
        >>> [len(clip.video) for clip in stream_video(video, fps=25)]
        [64, 36]
    """
    if not (isinstance(chunk_frames, int) and chunk_frames > 0):
        raise ValueError(f"chunk_frames must be an integer above 0, got {chunk_frames}")
    check_options(fps, rotate=rotate)
    span, target = Span(start_s, stop_s), parse_device(device)
    return _clips(source, span, fps, rotate, chunk_frames, target, gpu_for(source, target))


def read_video(
    source: Source,
    *,
    start_s: float = 0.0,
    stop_s: float | None = None,
    fps: float | None = None,
    device: Device = None,
    rotate: int = 0,
) -> Clip:
    """Read every frame of a video, or of a part of it, with its time.

    A minute of 640x480 video takes 1.7 GB; `stream_video` needs only a chunk's worth.

    Args:
        source: As in `analyze`.
        start_s: The time of the first frame to read.
        stop_s: The time of the first frame to leave out. By default, read to the end.
        fps: Overrides the source's clock. Arrays and tensors need it.
        device: Where to put the frames. By default, the CPU. A CUDA device also decodes them.
        rotate: As in `analyze`.

    Raises:
        VideoError: The source cannot be read, or has no frame in that part.

    Example:
        >>> clip = read_video(torch.zeros(100, 3, 8, 8), fps=25, start_s=1, stop_s=3)
        >>> len(clip.video), float(clip.time_s[0]), clip.fps
        (50, 1.0, 25.0)
    """
    check_options(fps, rotate=rotate)
    span, target = Span(start_s, stop_s), parse_device(device)
    clips = deque(_clips(source, span, fps, rotate, CHUNK_FRAMES, CPU, gpu_for(source, target)))
    time_s, rate = torch.cat([clip.time_s for clip in clips]), clips[-1].fps
    shape, sample = (len(time_s), *clips[0].video.shape[1:]), clips[0].video.new_empty(0)
    video = large_empty(shape, sample) if target == CPU else sample.new_empty(shape, device=target)
    for part in video.split(CHUNK_FRAMES):  # each chunk is freed once copied, unlike in `cat`
        part.copy_(clips.popleft().video)
    return Clip(video, time_s, rate)
