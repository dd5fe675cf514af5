"""What is kept of one region while frames go by."""

import bisect
import math
from functools import cache

import numpy as np
import torch

from rppg_torch.errors import VideoError
from rppg_torch.functional.methods import FOREHEAD, METHODS, Crop
from rppg_torch.functional.vitals import CHEST, HEAD
from rppg_torch.pipeline.rois import FACE_ROIS, Area, Box, Mask, Polygon, Shape
from rppg_torch.pipeline.scan.crops import CropStream, Sink, face_picture
from rppg_torch.pipeline.scan.motion import BodyRecorder, MotionRecorder
from rppg_torch.pipeline.scan.pooling import make_pooler
from rppg_torch.pipeline.settings import MIN_CELL_PX, Settings
from rppg_torch.video.frame import Frame

MAX_MAP_VALUES = 2**29  # cells times frames: 2 GB
PICTURE_PX = 320  # the longer side of a map's mean picture
PICTURE_EVERY = 30  # frames


@cache
def turned_crop(crop: Crop, degrees: int) -> Crop:
    """Return the same part of a face that has to be turned anticlockwise to be upright."""
    if not degrees:
        return crop
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    x, y = (crop[0] + crop[2] - 1) / 2, (crop[1] + crop[3] - 1) / 2
    x, y = 0.5 + cos * x - sin * y, 0.5 + sin * x + cos * y
    across, down = (crop[2] - crop[0]) / 2, (crop[3] - crop[1]) / 2
    across, down = (down, across) if abs(degrees) > 45 else (across, down)
    return x - across, y - down, x + across, y + down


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

    def __init__(
        self,
        roi: str | Box | Shape,
        settings: Settings,
        device: torch.device,
        key: int,
        sink: Sink | None,
    ) -> None:
        self.roi, self.key, self._settings = roi, key, settings
        self.numbers: list[int] = []  # of the frames in which it was seen
        self.boxes: list[np.ndarray] = []  # of the face, for a forehead too
        self.degrees = 0  # by which a face lies turned, as in `turned_crop`
        masked = isinstance(roi, Mask | Polygon)
        self.poolers = {
            name: make_pooler(METHODS[name], device, masked)
            for name in ("auto", *settings.named_methods)
        }
        self.streams = [CropStream(key, each, sink) for each in settings.custom_methods if sink]
        self.map: MapRecorder | None = None
        self.body = BodyRecorder()

    def _part(self, area: Area, method: str) -> Area:
        if self.roi not in FACE_ROIS:
            return area
        crop = METHODS[method].crop if self.roi == "face" else FOREHEAD
        return Area(crop_box(area.box, turned_crop(crop, self.degrees)))

    def _body_parts(self, box: np.ndarray) -> list[np.ndarray]:
        if self.roi not in FACE_ROIS:
            return [box]
        return [crop_box(box, turned_crop(crop, self.degrees)) for crop in (CHEST, HEAD)]

    def add(self, number: int, frame: Frame, area: Area, motion: MotionRecorder | None) -> None:
        """Take a frame, with the recorder that has just compared it if one has."""
        if motion:
            motion.add_parts(self.body, area.box, self._body_parts(area.box))
        self.numbers.append(number)
        self.boxes.append(area.box)
        for name, pooler in self.poolers.items():
            pooler.add(frame, self._part(area, name))
        if self._settings.map_cell_px or self._settings.map_cells:
            box = self._part(area, "auto").box
            self.map = self.map or MapRecorder(box, self._settings)
            self.map.add(frame, box)

    def add_crops(self, time_s: float, frame: Frame, area: Area) -> None:
        """Take a frame for the custom methods, at its time from the video's first."""
        box = self._part(area, "auto").box if self.roi == "forehead" else area.box
        for stream in self.streams:
            size, margin = stream.method.size, stream.method.margin * (self.roi == "face")
            stream.add(time_s, face_picture(frame, box, size, margin, self.degrees))

    def forget_before(self, number: int) -> None:
        count = bisect.bisect_left(self.numbers, number)
        del self.numbers[:count], self.boxes[:count]
        self.body.forget_before(number)
        for pooler in self.poolers.values():
            pooler.forget(count)
