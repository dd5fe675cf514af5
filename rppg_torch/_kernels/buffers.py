"""Planes in the host's memory, left wherever their decoder or their owner put them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

MOST_INTERLEAVED = 4  # channels; samples that lie further apart are quicker to copy first


@dataclass(frozen=True, eq=False)
class Buffers:
    """Planes `(..., H, W)` that are sliced, transposed and flipped like a tensor, with no copy.

    A decoder gives each frame its own buffer, and stacking those costs more than pooling them.
    """

    first: np.ndarray  # (H, W), a view of one frame
    offsets: np.ndarray  # (...), the bytes from that frame to each
    owners: object = None  # whatever keeps the others' memory

    @classmethod
    def of(cls, planes: "np.ndarray | Tensor | Buffers") -> "Buffers":
        if isinstance(planes, Buffers):
            return planes
        array = planes.numpy() if isinstance(planes, Tensor) else planes
        if not 0 < min(map(abs, array.strides[-2:])) <= MOST_INTERLEAVED * array.itemsize:
            array = array.copy()
        places = np.moveaxis(np.indices(array.shape[:-2]), 0, -1)
        return cls(array[(0,) * (array.ndim - 2)], places @ array.strides[:-2])

    @classmethod
    def join(cls, parts: Sequence["Buffers"]) -> "Buffers":
        """Put frames of the same size and strides one after the other."""
        first = parts[0].first
        offsets = [part.offsets + (part.first.ctypes.data - first.ctypes.data) for part in parts]
        return cls(first, np.concatenate(offsets), parts)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.offsets.shape, *self.first.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.first.dtype

    @property
    def mT(self) -> "Buffers":
        return replace(self, first=self.first.T)

    def flip(self, dim: int) -> "Buffers":
        return replace(self, first=np.flip(self.first, dim))

    def __getitem__(self, index: Any) -> "Buffers":
        """Take some frames, or with `[..., rows, cols]` the same part of each."""
        if isinstance(index, tuple):
            return Buffers(self.first[index], self.offsets, self.owners)
        return Buffers(self.first, self.offsets[index], self.owners)


Planes = Tensor | Buffers
