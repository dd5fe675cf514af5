"""A decoded picture, left in the layout that its decoder gave it."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from rppg_torch._kernels.cpu import planes as kernels

# Planes of RGB pictures are ordered G, B, R, so that the first plane always stands for brightness.
GBR_TO_RGB = np.array([[0, 0, 1, 0], [1, 0, 0, 0], [0, 1, 0, 0]], float)
TURNS = {90: cv2.ROTATE_90_COUNTERCLOCKWISE, 180: cv2.ROTATE_180, 270: cv2.ROTATE_90_CLOCKWISE}


class Frame(NamedTuple):
    time_s: float
    planes: tuple[np.ndarray, ...]  # three of (height, stride); chroma may be smaller, or strided
    widths: tuple[int, int]  # of the first plane, and of the other two
    matrix: np.ndarray  # (3, 4): from the planes' values and 1 to RGB in 0-1
    coding: tuple[bool, bool] = (False, False)  # a key frame; one predicted from both sides

    @classmethod
    def from_rgb(cls, time_s: float, pixels: np.ndarray) -> "Frame":
        """Wrap `(H, W, 3)` uint8 or uint16 pixels, or grey ones."""
        if pixels.shape[2:] != (3,):
            red = green = blue = np.array(pixels.reshape(pixels.shape[:2]), order="C")
        elif pixels.flags.c_contiguous:
            red, green, blue = cv2.split(pixels)
        else:
            red, green, blue = (np.array(pixels[..., k], order="C") for k in range(3))
        width = pixels.shape[1]
        matrix = GBR_TO_RGB / np.iinfo(pixels.dtype).max
        return cls(time_s, (green, blue, red), (width, width), matrix)

    @property
    def width(self) -> int:
        return self.widths[0]

    @property
    def height(self) -> int:
        return len(self.planes[0])

    @property
    def size(self) -> tuple[int, int]:
        return len(self.planes[0]), self.widths[0]

    @property
    def bounds(self) -> np.ndarray:
        return np.array([0.0, 0.0, self.width, self.height])

    def means(self, box: np.ndarray, grid: tuple[int, int], row_step: int = 1) -> np.ndarray:
        """Return the mean RGB of each cell of `box`, `(3, rows, cols)`."""
        out = np.empty((3, *grid), np.float32)
        kernels.rgb_means(*self.planes, *self.widths, self.matrix, box, row_step, out)
        return out

    def brightness(self, box: np.ndarray, grid: tuple[int, int]) -> np.ndarray:
        """Return the first plane's mean in each cell of `box`, in the plane's own units."""
        out = np.empty(grid, np.float32)
        kernels.plane_means(self.planes[0], self.width, box, 1, out)
        return out

    def crop(self, left: int, top: int, out: np.ndarray) -> np.ndarray:
        """Fill `out`, `(3, h, w)` uint8 or uint16, with RGB pixels, and return it."""
        peak = int(np.iinfo(out.dtype).max)
        kernels.rgb_crop(*self.planes, self.widths, self.matrix, left, top, peak, out)
        return out

    def _changed(self, change: Callable[[np.ndarray, int], np.ndarray]) -> "Frame":
        """Apply `change` to each plane's picture, with the plane's number."""
        pictures = (plane[:, : self.widths[min(k, 1)]] for k, plane in enumerate(self.planes))
        planes = tuple(change(picture, k) for k, picture in enumerate(pictures))
        return self._replace(planes=planes, widths=(planes[0].shape[1], planes[1].shape[1]))

    def rotated(self, degrees: int) -> "Frame":
        """Return the frame turned anticlockwise by 90, 180 or 270 degrees."""
        return self._changed(lambda picture, _: cv2.rotate(picture, TURNS[degrees]))

    def mirrored(self) -> "Frame":
        return self._changed(lambda picture, _: cv2.flip(picture, 1))

    def fitted(self, size: tuple[int, int]) -> "Frame":
        """Return it at this height and width, with its shape kept between black bars."""
        if size == self.size:
            return self
        scale = min(size[0] / self.height, size[1] / self.width)
        # Each bar is whole samples of chroma wide.
        bars = [int(side - scale * own) // 8 * 4 for side, own in zip(size, self.size)]
        black = np.linalg.lstsq(self.matrix[:, :3], -self.matrix[:, 3], rcond=None)[0].round()

        def fit(picture: np.ndarray, k: int) -> np.ndarray:
            steps = [round(whole / own) for whole, own in zip(self.size, picture.shape)]
            out = np.full([-(-side // n) for side, n in zip(size, steps)], black[k], picture.dtype)
            top, left = (bar // n for bar, n in zip(bars, steps))
            inner = out[top : len(out) - top, left : out.shape[1] - left]
            inner[:] = cv2.resize(picture, inner.shape[::-1], interpolation=cv2.INTER_AREA)
            return out

        return self._changed(fit)
