"""What is kept of one region while frames go by."""

import bisect

import numpy as np
import torch

from rppg_torch.errors import VideoError
from rppg_torch.functional.methods import FOREHEAD, METHODS, Crop
from rppg_torch.pipeline.pooling import make_pooler
from rppg_torch.pipeline.settings import MIN_CELL_PX, Box, Settings
from rppg_torch.video.frame import Frame

MAX_MAP_VALUES = 2**29  # cells times frames: 2 GB
PICTURE_PX = 320  # the longer side of a map's mean picture
PICTURE_EVERY = 30  # frames


def crop_box(box: np.ndarray, crop: Crop) -> np.ndarray:
    x, y, right, bottom = box.tolist()
    width, height = right - x, bottom - y
    return np.array(
        (x + crop[0] * width, y + crop[1] * height, x + crop[2] * width, y + crop[3] * height)
    )


class MapRecorder:
    """Green in a fine grid, and the region's mean picture."""

    def __init__(self, box: np.ndarray, settings: Settings) -> None:
        size = (box[2:] - box[:2])[::-1]
        cell_px = settings.map_cell_px or max(size.max() / settings.map_cells, MIN_CELL_PX)
        self._grid, self._picture_size = (
            (max(round(size[0] * scale), 1), max(round(size[1] * scale), 1))
            for scale in (1 / cell_px, min(PICTURE_PX / size.max(), 1))
        )
        self._greens: list[np.ndarray] = []
        self._total = np.zeros((3, *self._picture_size), np.float32)

    def check_size(self, frames: float) -> None:
        if frames * self._grid[0] * self._grid[1] > MAX_MAP_VALUES:
            raise VideoError(
                f"a map of {self._grid[1]}x{self._grid[0]} cells over {frames:.0f} frames is "
                f"beyond the limit of {MAX_MAP_VALUES} values; use larger cells or a shorter clip"
            )

    def add(self, frame: Frame, box: np.ndarray) -> None:
        self.check_size(len(self._greens) + 1)
        if len(self._greens) % PICTURE_EVERY == 0:
            self._total += frame.means(box, self._picture_size)
        self._greens.append(frame.means(box, self._grid)[1].copy())

    def traces(self) -> torch.Tensor:
        """Return `(rows, cols, frames)`."""
        return torch.from_numpy(np.array(self._greens)).permute(1, 2, 0)

    def picture(self) -> torch.Tensor:
        """Return `(3, h, w)` uint8."""
        mean = self._total / -(-len(self._greens) // PICTURE_EVERY)
        return torch.from_numpy((255 * mean.clip(0, 1)).round().astype(np.uint8))


class Region:
    """The boxes and traces of one roi. `auto`'s are always kept, since they give the confidence."""

    def __init__(self, roi: str | Box, settings: Settings, device: torch.device) -> None:
        self.roi, self._settings = roi, settings
        self.time_s: list[float] = []
        self.boxes: list[np.ndarray] = []  # of the face, for a forehead too
        self.poolers = {
            name: make_pooler(METHODS[name], device) for name in ("auto", *settings.methods)
        }
        self.map: MapRecorder | None = None

    def area(self, box: np.ndarray, method: str) -> np.ndarray:
        if self.roi == "face":
            return crop_box(box, METHODS[method].crop)
        return crop_box(box, FOREHEAD) if self.roi == "forehead" else box

    def add(self, frame: Frame, box: np.ndarray) -> None:
        self.time_s.append(frame.time_s)
        self.boxes.append(box)
        for name, pooler in self.poolers.items():
            pooler.add(frame, self.area(box, name))
        if self._settings.map_cell_px or self._settings.map_cells:
            self.map = self.map or MapRecorder(self.area(box, "auto"), self._settings)
            self.map.add(frame, self.area(box, "auto"))

    def forget_before(self, time_s: float) -> None:
        count = bisect.bisect_left(self.time_s, time_s)
        del self.time_s[:count], self.boxes[:count]
        for pooler in self.poolers.values():
            pooler.forget(count)
