"""Pooling of a moving box, a frame at a time."""

import math

import numpy as np
import torch

from rppg_torch._core.devices import CPU
from rppg_torch._core.pixels import EMPTY
from rppg_torch._core.series import hold_gaps
from rppg_torch.functional import pool
from rppg_torch.functional.methods import Method
from rppg_torch.pipeline.rois import Area
from rppg_torch.video.frame import Frame

CHUNK_BYTES = 2**23  # of crops, sent to the device together
NO_CROPS = torch.empty(0, 3, 0, 0, device=CPU)
SPARE = 1.15  # room for a box to grow before a chunk has to be sent early


class PlanePooler:
    """RGB means straight from the decoder's planes, which costs less than cropping for a GPU."""

    def __init__(self, grid: tuple[int, int]) -> None:
        self._grid = grid
        self._means: list[np.ndarray] = []

    def add(self, frame: Frame, area: Area) -> None:
        self._means.append(frame.means(area.box, self._grid))

    def forget(self, count: int) -> None:
        del self._means[:count]

    def traces(self) -> torch.Tensor:
        """Return `(rows, cols, 3, frames)` on the CPU."""
        return torch.from_numpy(np.array(self._means)).permute(2, 3, 1, 0)

    def covered(self) -> None:
        """Every cell always holds something."""


class CropPooler:
    """Crops each box to RGB bytes, and gives `pool` a chunk of them on the device.

    For CUDA the bytes are pinned and nothing waits for the copy or the kernel, so the next
    chunk is decoded meanwhile.
    """

    def __init__(self, method: Method, device: torch.device) -> None:
        self._method, self._device = method, device
        self._crops = self._boxes = NO_CROPS
        self._masks: torch.Tensor | None = None
        self._arrays: list[np.ndarray] = []  # the same memory as those three
        self._count = 0
        self._pooled: list[torch.Tensor] = []

    def _buffer(self, *shape: int, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        return torch.empty(shape, dtype=dtype, device=CPU, pin_memory=self._device.type == "cuda")

    def add(self, frame: Frame, area: Area) -> None:
        box, mask = area
        left, top = math.floor(box[0]), math.floor(box[1])
        height, width = math.ceil(box[3]) - top, math.ceil(box[2]) - left
        if (
            self._count == self._crops.shape[0]
            or height > self._crops.shape[2]
            or width > self._crops.shape[3]
        ):
            self._send()
            height, width = math.ceil(SPARE * height), math.ceil(SPARE * width)
            dtype = torch.uint8 if frame.planes[0].itemsize == 1 else torch.uint16
            count = max(CHUNK_BYTES // (3 * height * width), 1)
            self._crops = self._buffer(count, 3, height, width, dtype=dtype)
            self._boxes = self._buffer(count, 1, 4)
            self._masks = None if mask is None else self._buffer(count, height, width).zero_()
            self._arrays = [
                x.numpy() for x in (self._crops, self._boxes, self._masks) if x is not None
            ]
        crops, boxes, *masks = self._arrays
        if mask is not None:
            masks[0][self._count, : mask.shape[0], : mask.shape[1]] = mask
        frame.crop(left, top, crops[self._count])
        boxes[self._count, 0] = box - (left, top, left, top)
        self._count += 1

    def _send(self) -> None:
        if self._count:
            crops, boxes = (
                part[: self._count].to(self._device, non_blocking=True)
                for part in (self._crops, self._boxes)
            )
            method = self._method
            masks = None if self._masks is None else self._masks[: self._count]
            traces, coverage = pool(
                crops,
                boxes=boxes,
                grid=method.grid,
                color=method.color,
                skin=method.skin,
                mask=masks,
            )
            self._pooled.append(torch.cat([traces, coverage.unsqueeze(-2)], -2)[0])
        self._crops, self._count = NO_CROPS, 0

    def forget(self, count: int) -> None:
        self._send()
        self._pooled = [torch.cat(self._pooled, -1)[..., count:]]

    def traces(self) -> torch.Tensor:
        """Return `(rows, cols, 3, frames)` on the CPU."""
        self._send()
        pooled = torch.cat(self._pooled, -1).cpu()
        return hold_gaps(pooled[..., :3, :], pooled[..., 3:, :] > EMPTY)

    def covered(self) -> torch.Tensor:
        """Mark where each cell held anything, `(rows, cols, frames)`."""
        self._send()
        return torch.cat([part[..., 3, :] > EMPTY for part in self._pooled], -1).cpu()


def make_pooler(method: Method, device: torch.device, masked: bool) -> PlanePooler | CropPooler:
    if masked or method.skin or method.color != "rgb":
        return CropPooler(method, device)
    return PlanePooler(method.grid)
