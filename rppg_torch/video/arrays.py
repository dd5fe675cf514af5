"""Frames that are already in memory."""

from collections.abc import Iterator

import numpy as np
import torch

from rppg_torch.video.frame import Frame
from rppg_torch.video.reader import Reader

FLOAT_CEILING = 2.0  # filtering may overshoot 1 a little; beyond this the scale is 0-255


def to_frame(time_s: float, pixels: np.ndarray | torch.Tensor) -> Frame:
    """Wrap an `(H, W, 3)` array or a `(3, H, W)` tensor of uint8, uint16 or floats in 0-1."""
    given = tuple(pixels.shape)
    if isinstance(pixels, torch.Tensor) and pixels.ndim == 3:
        pixels = pixels.detach().cpu().permute(1, 2, 0)
        pixels = (pixels.float() if pixels.is_floating_point() else pixels).numpy()
    if not isinstance(pixels, np.ndarray) or given == () or pixels.shape[2:] != (3,) or 0 in given:
        raise ValueError(f"expected a frame as an (H, W, 3) array or (3, H, W) tensor, got {given}")
    if pixels.dtype.kind == "f":
        pixels = np.nan_to_num(pixels.astype(np.float32), copy=False)
        if (peak := pixels.max()) > FLOAT_CEILING:
            raise ValueError(f"expected float pixels in 0-1, got up to {peak:g}; divide by 255")
        pixels = (pixels.clip(0, 1) * 65535 + 0.5).astype(np.uint16)
    elif pixels.dtype not in (np.uint8, np.uint16):
        raise TypeError(f"expected uint8, uint16 or float pixels, got {pixels.dtype}")
    return Frame.from_rgb(time_s, pixels)


class ArrayReader(Reader):
    def __init__(self, video: np.ndarray | torch.Tensor, fps: float | None) -> None:
        is_tensor = isinstance(video, torch.Tensor)
        super().__init__("the tensor" if is_tensor else "the array", fps)
        expected, channels = ("(T, 3, H, W)", 1) if is_tensor else ("(T, H, W, 3)", 3)
        if video.ndim != 4 or video.shape[channels] != 3:
            raise ValueError(f"expected {self.name} to be {expected}, got {tuple(video.shape)}")
        if fps is None:
            raise ValueError(f"{self.name} has no clock; give its fps")
        self.check_size(*(video.shape[2:] if is_tensor else video.shape[1:3]))
        self.claim_duration(len(video) / fps)
        self._video, self._step_s = video, 1 / fps

    def frames(self) -> Iterator[Frame]:
        for index in range(len(self._video)):
            yield to_frame(index * self._step_s, self._video[index])
