"""Consecutive frames as planes, left in the layout and on the device where they were decoded."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.precision import sent
from rppg_torch._kernels.buffers import Buffers, Planes
from rppg_torch._system.devices import CPU
from rppg_torch.functional.pixels import fill_rgb, plane_means, rgb_means
from rppg_torch.video.hdr import Transfer, as_sdr

# Planes of RGB pictures are ordered G, B, R, so that the first plane always stands for brightness.
GBR_TO_RGB = np.array([[0, 0, 1, 0], [1, 0, 0, 0], [0, 1, 0, 0]], float)
# A chunk's bytes and frames, at most. The host's should stay in its cache; a GPU's save calls.
HOST_LIMITS, DEVICE_LIMITS = (2**25, 128), (2**27, 256)
NEARLY_SQUARE, MOST_STRETCH = 1.125, 4.0  # the detectors find faces in pixels up to the first


def frames_in_chunk(frame_bytes: int, device: torch.device = CPU) -> int:
    most_bytes, most_frames = HOST_LIMITS if device == CPU else DEVICE_LIMITS
    return min(max(most_bytes // max(frame_bytes, 1), 1), most_frames)


def is_nearly_square(pixel_aspect: float) -> bool:
    return 1 / NEARLY_SQUARE < pixel_aspect < NEARLY_SQUARE


def _moved(plane: Planes, move: Callable[[Any], Any]) -> Planes:
    """Torch can neither flip nor index uint16."""
    if isinstance(plane, Tensor) and plane.dtype == torch.uint16:
        return move(plane.view(torch.int16)).view(torch.uint16)
    return move(plane)


def _held(plane: np.ndarray | Tensor) -> Planes:
    return plane if isinstance(plane, Tensor) and not plane.is_cpu else Buffers.of(plane)


@dataclass(frozen=True, eq=False)
class Chunk:
    time_s: np.ndarray  # (T,)
    planes: tuple[Planes, ...]  # three of (T, H, W), of which chroma may be half as wide or high
    matrix: np.ndarray  # (3, 4): from the planes' values and 1 to RGB in 0-1
    pixel_aspect: float = 1.0  # a pixel's width over its height
    transfer: Transfer = "sdr"

    @classmethod
    def from_rgb(cls, time_s: Sequence[float] | np.ndarray, pixels: np.ndarray | Tensor) -> "Chunk":
        """Wrap `(T, H, W, 3 or 1)` pixels of uint8, uint16, or float32 in 0-1."""
        red, green, blue = (_held(pixels[..., k % pixels.shape[-1]]) for k in range(3))
        peak = {1: 255, 2: 65535, 4: 1}[pixels.dtype.itemsize]
        return cls(np.asarray(time_s, float), (green, blue, red), GBR_TO_RGB / peak)

    @classmethod
    def join(cls, chunks: Sequence["Chunk"]) -> "Chunk":
        """Put chunks of one `layout` one after the other."""
        if len(chunks) == 1:
            return chunks[0]
        time_s, planes = zip(*((each.time_s, each.planes) for each in chunks))
        join: Any = Buffers.join if chunks[0].device == CPU else torch.cat
        joined = tuple(map(join, zip(*planes)))
        return replace(chunks[0], time_s=np.concatenate(time_s), planes=joined)

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, index: int | slice | np.ndarray) -> "Chunk":
        frames = slice(index, index + 1) if isinstance(index, int) else index
        beside: Any = frames
        if isinstance(frames, np.ndarray) and self.device != CPU:
            beside = sent(torch.from_numpy(frames), self.device)
        planes = tuple(_moved(plane, lambda each: each[beside]) for plane in self.planes)
        return replace(self, time_s=self.time_s[frames], planes=planes)

    @property
    def size(self) -> tuple[int, int]:
        return self.planes[0].shape[1], self.planes[0].shape[2]

    @property
    def bounds(self) -> np.ndarray:
        return np.array([0.0, 0.0, *self.size[::-1]])

    @property
    def device(self) -> torch.device:
        return self.planes[0].device if isinstance(self.planes[0], Tensor) else CPU

    @property
    def depth(self) -> torch.dtype:
        """The type of RGB that keeps its bits."""
        return torch.uint8 if self.planes[0].dtype.itemsize == 1 else torch.uint16

    @property
    def layout(self) -> tuple[object, ...]:
        strides = [each.first.strides for each in self.planes if isinstance(each, Buffers)]
        shapes = [(each.shape[1:], each.dtype) for each in self.planes]
        return self.device, shapes, strides, self.matrix.tobytes(), self.pixel_aspect, self.transfer

    @property
    def capacity(self) -> int:
        """How many frames like these make a full chunk."""
        sizes = (each.shape[1] * each.shape[2] * each.dtype.itemsize for each in self.planes)
        return frames_in_chunk(sum(sizes), self.device)

    def beside(self, values: np.ndarray) -> Tensor:
        """Return `values` as float32 on the frames' device."""
        return sent(torch.from_numpy(values.astype(np.float32)), self.device)

    def means(self, boxes: np.ndarray, grid: tuple[int, int], row_step: int = 1) -> Tensor:
        """Return the SDR RGB of the cells of `(T or 1, R, 4)` boxes, `(T, R, 3, rows, cols)`."""
        return as_sdr(rgb_means(self.planes, self.matrix, boxes, grid, row_step), self.transfer)

    def rgb(self, out: Tensor | None = None) -> Tensor:
        """Return `(T, 3, H, W)` pixels on their own curve, in `out` if it is given."""
        if out is None:
            out = torch.empty(len(self), 3, *self.size, dtype=self.depth, device=self.device)
        fill_rgb(self.planes, self.matrix, out)
        return out

    def _steps(self, plane: Planes) -> list[int]:
        """Return the pixels to one of its samples, down and across."""
        return [1 + (own < whole) for own, whole in zip(plane.shape[1:], self.size)]

    def cropped(self, left: int, top: int, right: int, bottom: int) -> "Chunk":
        """Return a part of each frame. Its corner must be even, like that of a sample of chroma."""
        planes = [
            plane[..., top // down : -(-bottom // down), left // across : -(-right // across)]
            for plane, (down, across) in zip(self.planes, map(self._steps, self.planes))
        ]
        return replace(self, planes=tuple(planes))

    def turned(self, degrees: int, mirrored: bool = False) -> "Chunk":
        """Return the frames mirrored if asked, then turned anticlockwise by quarter turns."""

        def turn(plane: Any) -> Any:
            plane = plane.flip(-1) if mirrored else plane
            for _ in range(degrees // 90 % 4):
                plane = plane.flip(-1).mT
            return plane

        aspect = 1 / self.pixel_aspect if degrees % 180 else self.pixel_aspect
        planes = tuple(_moved(plane, turn) for plane in self.planes)
        return replace(self, planes=planes, pixel_aspect=aspect)

    def fitted(self, size: tuple[int, int]) -> "Chunk":
        """Return the frames at this height and width, with their shape kept between black bars."""
        if size == self.size:
            return self
        scale = min(np.divide(size, self.size))
        # Each bar is whole samples of chroma wide.
        bars = [int(side - scale * own) // 8 * 4 for side, own in zip(size, self.size)]
        return self._resized(size, bars)

    def _resized(self, size: Sequence[int], bars: Sequence[int] = (0, 0)) -> "Chunk":
        black = np.linalg.lstsq(self.matrix[:, :3], -self.matrix[:, 3], rcond=None)[0].round()

        def fit(plane: Planes, level: float) -> Planes:
            top, left = (bar // step for bar, step in zip(bars, self._steps(plane)))
            rows, cols = (-(-side // step) for side, step in zip(size, self._steps(plane)))
            whole = np.array([[0, 0, plane.shape[2], plane.shape[1]]])
            inner = plane_means(plane, whole, (rows - 2 * top, cols - 2 * left)).squeeze(1)
            framed = pad(inner, (left, left, top, top), value=level)
            return _held(framed if plane.dtype.itemsize == 4 else framed.round().to(self.depth))

        return replace(self, planes=tuple(map(fit, self.planes, black)))

    def squared(self) -> tuple["Chunk", np.ndarray]:
        """Return the frames stretched to square pixels, and what takes their boxes back, `(5,)`."""
        aspect = np.clip(self.pixel_aspect, 1 / MOST_STRETCH, MOST_STRETCH)
        if is_nearly_square(aspect):
            return self, np.ones(5)
        size = np.multiply(self.size, (max(1 / aspect, 1), max(aspect, 1))).round().astype(int)
        back = np.divide(self.size, size)[::-1]
        return replace(self._resized(size.tolist()), pixel_aspect=1.0), np.array([*back, *back, 1])


def gathered(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Join small chunks into full ones."""
    waiting: list[Chunk] = []
    for chunk in chunks:
        if waiting and chunk.layout != waiting[0].layout:
            yield Chunk.join(waiting)
            waiting = []
        waiting.append(chunk)
        if sum(map(len, waiting)) + len(chunk) > chunk.capacity:
            full, waiting = Chunk.join(waiting), []
            yield full
    if waiting:
        yield Chunk.join(waiting)
