"""Frames that are already in memory."""

from collections.abc import Iterator

import numpy as np
import torch

from rppg_torch._core.pixels import FLOAT_CEILING
from rppg_torch.video.frame import Frame
from rppg_torch.video.reader import Reader

CHANNELS = ((3,), (1,), ())


def to_frame(time_s: float, pixels: np.ndarray | torch.Tensor) -> Frame:
    """Wrap an `(H, W, 3)` array or a `(3, H, W)` tensor of uint8, uint16 or floats in 0-1.

    Grey pixels have one channel, or no such dimension.
    """
    given = tuple(pixels.shape)
    if isinstance(pixels, torch.Tensor) and pixels.ndim in (2, 3):
        pixels = pixels.detach().cpu().movedim(0, -1 if pixels.ndim == 3 else 0)
        pixels = (pixels.float() if pixels.is_floating_point() else pixels).numpy()
    if not isinstance(pixels, np.ndarray) or pixels.ndim < 2 or pixels.shape[2:] not in CHANNELS:
        raise ValueError(f"expected a frame as an (H, W, 3) array or (3, H, W) tensor, got {given}")
    if 0 in given:
        raise ValueError(f"expected a frame with pixels, got one of shape {given}")
    pixels = pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    if pixels.dtype.kind == "f":
        pixels = np.nan_to_num(pixels.astype(np.float32), copy=False)
        if (peak := pixels.max()) > FLOAT_CEILING:
            raise ValueError(f"expected float pixels in 0-1, got up to {peak:g}; divide by 255")
        pixels = (pixels.clip(0, 1) * 65535 + 0.5).astype(np.uint16)
    elif pixels.dtype not in (np.uint8, np.uint16):
        raise TypeError(f"expected uint8, uint16 or float pixels, got {pixels.dtype}")
    return Frame.from_rgb(time_s, pixels)


class ArrayReader(Reader):
    """An array or a tensor at `fps`, or at its own `time_s`."""

    def __init__(
        self, video: np.ndarray | torch.Tensor, fps: float | None, time_s: np.ndarray | None = None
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

    def frames(self) -> Iterator[Frame]:
        for index, time_s in enumerate(self._time_s.tolist()):
            if time_s in self.span:
                yield to_frame(time_s, self._video[index])
