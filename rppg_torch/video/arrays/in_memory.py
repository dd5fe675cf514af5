"""Frames that are already in memory."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from rppg_torch._core.pixels import FLOAT_CEILING
from rppg_torch._system.devices import CPU
from rppg_torch.video.arrays.axes import time_last_warning
from rppg_torch.video.chunk import Chunk, frames_in_chunk
from rppg_torch.video.hdr import Transfer
from rppg_torch.video.reader import Reader

CHANNELS = ((3,), (1,), ())
INTEGERS = (np.dtype("u1"), np.dtype("u2"), torch.uint8, torch.uint16)


def to_chunk(time_s: Sequence[float] | np.ndarray, pixels: np.ndarray | torch.Tensor) -> Chunk:
    """Wrap a `(T, H, W, 3)` array or a `(T, 3, H, W)` tensor of uint8, uint16 or floats in 0-1.

    Grey pixels have one channel, or no such dimension. Integers are not copied.
    """
    given = tuple(pixels.shape[1:])
    if isinstance(pixels, torch.Tensor):
        pixels = pixels.detach().movedim(1, -1) if pixels.ndim == 4 else pixels.detach()
    elif pixels.dtype.kind == "f":
        pixels = torch.from_numpy(pixels.astype(np.float32))
    else:
        pixels = pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    if pixels.ndim < 3 or pixels.shape[3:] not in CHANNELS:
        raise ValueError(f"expected a frame as an (H, W, 3) array or (3, H, W) tensor, got {given}")
    if 0 in given:
        raise ValueError(f"expected a frame with pixels, got one of shape {given}")
    if isinstance(pixels, torch.Tensor) and pixels.is_floating_point():
        pixels = pixels.float().nan_to_num()
        if (peak := float(pixels.amax())) > FLOAT_CEILING:
            raise ValueError(f"expected float pixels in 0-1, got up to {peak:g}; divide by 255")
        pixels.clamp_(0, 1)
    elif pixels.dtype not in INTEGERS:
        kind = str(pixels.dtype).removeprefix("torch.")
        raise TypeError(f"expected uint8, uint16 or float pixels, got {kind}")
    return Chunk.from_rgb(time_s, pixels if pixels.ndim == 4 else pixels[..., None])


class ArrayReader(Reader):
    """An array or a tensor at `fps`, or at its own `time_s`."""

    def __init__(
        self,
        video: np.ndarray | torch.Tensor,
        fps: float | None,
        time_s: np.ndarray | None = None,
        pixel_aspect: float = 1.0,
        transfer: Transfer = "sdr",
    ) -> None:
        is_tensor = isinstance(video, torch.Tensor)
        name = "the clip" if time_s is not None else "the tensor" if is_tensor else "the array"
        super().__init__(name, fps)
        expected, channels = ("(T, 3, H, W)", 1) if is_tensor else ("(T, H, W, 3)", 3)
        is_grey = video.ndim == 3 and video.shape[channels - 1] != 3  # and not a single RGB frame
        if not is_grey and (video.ndim != 4 or video.shape[channels] not in (1, 3)):
            raise ValueError(f"expected {self.name} to be {expected}, got {tuple(video.shape)}")
        if fps is not None:
            self.claim_duration(len(video) / fps)
            time_s = np.arange(len(video)) / fps
        elif time_s is None:
            raise ValueError(f"{self.name} has no clock; give its fps")
        elif time_s.shape != (len(video),):
            raise ValueError(f"expected time_s of shape {(len(video),)}, got {time_s.shape}")
        elif len(time_s):
            self.claim_duration(float(time_s[-1]))
        self.check_size(*(video.shape[-2:] if is_tensor else video.shape[1:3]))
        self._video, self._time_s = video, time_s
        self._pixel_aspect, self._transfer = pixel_aspect, transfer
        if is_grey and isinstance(video, np.ndarray) and video.dtype.kind in "fiu":
            self.warnings += time_last_warning(name, video.shape, video.__getitem__)

    def is_slow(self) -> bool:
        return False

    def frames(self) -> Iterator[Chunk]:
        video, wanted = self._video, self.span.among(self._time_s)
        device = video.device if isinstance(video, torch.Tensor) else CPU
        step = frames_in_chunk(math.prod(video.shape[1:]) * video.dtype.itemsize, device)
        for start in wanted[::step]:
            part = slice(start, min(start + step, wanted.stop))
            chunk = to_chunk(self._time_s[part], video[part])
            yield replace(chunk, pixel_aspect=self._pixel_aspect, transfer=self._transfer)
