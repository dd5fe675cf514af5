"""From any source to tensors of frames."""

import math
import sys
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.precision import is_apple
from rppg_torch._kernels.dispatch import large_empty
from rppg_torch._system.devices import CPU, Device, parse_device
from rppg_torch.errors import VideoError, VideoWarning
from rppg_torch.video.chunk import Chunk
from rppg_torch.video.clip import Clip
from rppg_torch.video.reader import Span
from rppg_torch.video.sources import Source, check_options, gpu_for, open_source

CHUNK_FRAMES = 64
SPARE = 1.02  # a source's length and rate only suggest the number of its frames
TRUSTED_BYTES = 2**32  # no more is set aside on a header's word


class _Frames:
    """RGB frames, converted straight into the tensor that will be given, if that is long enough."""

    def __init__(self, first: Chunk, device: torch.device) -> None:
        self._size, self._sample = first.size, torch.empty(0, device=device)
        has_no_depth = first.depth == torch.uint16 and is_apple(self._sample)  # before torch 2.9
        self._sample = self._sample.to(torch.float32 if has_no_depth else first.depth)
        self.tags = first.pixel_aspect, first.transfer
        self._parts: list[Tensor] = []
        self._room = 0  # frames at the end of the last part
        self.time_s: list[float] = []

    def _empty(self, count: int) -> Tensor:
        allocate = large_empty if self._sample.is_cpu else lambda shape, x: x.new_empty(shape)
        return allocate((count, 3, *self._size), self._sample)

    def add(self, chunk: Chunk, expected: float) -> int:
        """Take the first frames, of about `expected` that are to come, and return their number."""
        if not self._room:
            most = TRUSTED_BYTES // (3 * math.prod(self._size) * self._sample.itemsize)
            self._room = max(math.ceil(min(expected, most)), len(chunk))
            self._parts.append(self._empty(self._room))
        chunk = chunk[: self._room]
        target = self._parts[-1][-self._room :][: len(chunk)]
        if target.is_floating_point():
            target.copy_(chunk.rgb().float() / torch.iinfo(chunk.depth).max)
        elif chunk.device == target.device:
            chunk.rgb(target)
        else:
            target.copy_(chunk.rgb(torch.empty_like(target, device=chunk.device)))
        self._room -= len(chunk)
        self.time_s += chunk.time_s.tolist()
        return len(chunk)

    def take(self) -> tuple[Tensor, Tensor]:
        """Return the frames so far and their times, and start anew."""
        time_s, parts = torch.tensor(self.time_s, dtype=torch.float64, device=CPU), self._parts
        parts[-1] = parts[-1][: len(parts[-1]) - self._room]
        self._parts, self._room, self.time_s = [], 0, []
        if len(parts) == 1:  # through NumPy, its storage ends with its frames
            return torch.from_numpy(parts[0].numpy()) if parts[0].is_cpu else parts[0], time_s
        video = self._empty(len(time_s))
        for target in video.split([len(part) for part in parts]):
            target.copy_(parts.pop(0))  # each is freed once copied, unlike in `cat`
        return video, time_s


def _clips(
    source: Source, span: Span, fps: float | None, rotate: int, length: int, device: torch.device
) -> Iterator[Clip]:
    frames, count, start_s, rate = None, 0, 0.0, math.nan
    with (
        open_source(source, fps=fps, gpu=gpu_for(source, device)) as reader,
        reader.chunks(span, rotate) as chunks,
    ):
        for chunk in chunks:
            if frames is None:
                frames, start_s = _Frames(chunk, device), chunk.time_s[0]
            left_s = (span.length_s(reader.duration_s) or 0) - (chunk.time_s[0] - start_s)
            step_s = np.ptp(chunk.time_s) / max(len(chunk) - 1, 1)
            expected = max(SPARE * left_s / step_s if step_s else 0, CHUNK_FRAMES)
            while len(chunk):
                room = length - len(frames.time_s)
                taken = frames.add(chunk[:room], min(expected, room))
                count, elapsed_s, chunk = count + taken, frames.time_s[-1] - start_s, chunk[taken:]
                rate = fps or (round((count - 1) / elapsed_s, 6) if elapsed_s else math.nan)
                if taken == room:
                    yield Clip(*frames.take(), float(rate), *frames.tags)
        if frames is None:
            raise VideoError(f"{reader.name} has no frames; give a video")
        if frames.time_s:
            yield Clip(*frames.take(), float(rate), *frames.tags)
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
    return _clips(source, Span(start_s, stop_s), fps, rotate, chunk_frames, parse_device(device))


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
        device: Where to put the frames. By default, the CPU. A CUDA device also decodes and
            converts them.
        rotate: As in `analyze`.

    Raises:
        VideoError: The source cannot be read, or has no frame in that part.

    Example:
        >>> clip = read_video(torch.zeros(100, 3, 8, 8), fps=25, start_s=1, stop_s=3)
        >>> len(clip.video), float(clip.time_s[0]), clip.fps
        (50, 1.0, 25.0)
    """
    check_options(fps, rotate=rotate)
    [clip] = _clips(source, Span(start_s, stop_s), fps, rotate, sys.maxsize, parse_device(device))
    return clip
