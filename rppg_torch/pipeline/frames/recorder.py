"""What is kept of one region while frames go by."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rppg_torch.errors import VideoError
from rppg_torch.functional.methods import FOREHEAD, poolings
from rppg_torch.functional.pixels import upright
from rppg_torch.pipeline.frames.crops import CropStream, Sink, face_pictures
from rppg_torch.pipeline.frames.log import Log
from rppg_torch.pipeline.frames.pooling import pooled
from rppg_torch.pipeline.rois import FACE_ROIS, Area, Box, Shape, roi_identity, roi_name
from rppg_torch.pipeline.scan.contents import MapCells, Region, RegionMotion
from rppg_torch.pipeline.settings import MIN_CELL_PX, Settings
from rppg_torch.video.chunk import Chunk

MAX_MAP_VALUES = 2**29  # cells times frames: 2 GB
PICTURE_PX = 320  # the longer side of a map's mean picture
PICTURE_EVERY = 30  # frames


class MapRecorder:
    """Green in a fine grid, and the region's mean picture."""

    def __init__(self, box: np.ndarray, settings: Settings) -> None:
        size = (box[2:] - box[:2])[::-1]
        cell_px = settings.map_cell_px or max(size.max() / settings.map_cells, MIN_CELL_PX)
        self._grid, self._picture_size = (
            (max(round(size[0] * scale), 1), max(round(size[1] * scale), 1))
            for scale in (1 / cell_px, min(PICTURE_PX / size.max(), 1))
        )
        self._count, self._total = 0, np.zeros((3, *self._picture_size), np.float32)

    def check_size(self, frames: float) -> None:
        if frames * self._grid[0] * self._grid[1] > MAX_MAP_VALUES:
            raise VideoError(
                f"a map of {self._grid[1]}x{self._grid[0]} cells over {frames:.0f} frames is "
                f"beyond the limit of {MAX_MAP_VALUES} values; use larger cells or a shorter clip"
            )

    def add(self, chunk: Chunk, boxes: np.ndarray) -> np.ndarray:
        """Return the greens of `(T, 1, 4)` boxes, `(T, rows, cols)`."""
        self.check_size(self._count + len(chunk))
        shown = slice(-self._count % PICTURE_EVERY, None, PICTURE_EVERY)
        if len(boxes[shown]):
            self._total += (
                chunk[shown].means(boxes[shown], self._picture_size).sum((0, 1)).cpu().numpy()
            )
        self._count += len(chunk)
        return chunk.means(boxes, self._grid)[:, 0, 1].cpu().numpy().copy()

    def picture(self) -> Tensor:
        """Return `(3, h, w)` uint8."""
        mean = self._total / -(-self._count // PICTURE_EVERY)
        return torch.from_numpy((255 * mean.clip(0, 1)).round().astype(np.uint8))


class RegionRecorder:
    """The boxes and cells of one roi. `auto`'s are always kept, since they give the confidence."""

    def __init__(
        self, roi: str | Box | Shape, settings: Settings, number: int, sink: Sink | None
    ) -> None:
        self.roi, self.is_face = roi, roi in FACE_ROIS
        self._number, self._settings = number, settings
        needed = poolings((*settings.named_methods, *settings.kept_methods), roi_name(roi))
        self._poolings = [*dict.fromkeys(needed.values())]  # with `auto`'s first
        self.frames, self.body = Log(), Log()  # of those in which it was seen; which were compared
        self.degrees = 0  # by which a face has to be turned anticlockwise for the detector
        self.streams = [CropStream(number, each, sink) for each in settings.custom_methods if sink]
        self.map: MapRecorder | None = None

    def add(
        self,
        numbers: np.ndarray,
        chunk: Chunk,
        boxes: np.ndarray,
        masked: Sequence[Area] = (),
        to_stored: np.ndarray | float = 1.0,
    ) -> None:
        """Take frames that are timed from the first, with `(T, 4 or 5)` boxes; NaN if absent.

        `to_stored` scales a box to the video's own pixels, if the frames were stretched.
        """
        if len(seen := np.flatnonzero(np.isfinite(boxes[:, 0]))) < len(chunk):
            numbers, chunk, boxes = numbers[seen], chunk[seen], boxes[seen]
        rows: dict[str, np.ndarray | Tensor] = {
            str(pooling): pooled(chunk, boxes, pooling, masked) for pooling in self._poolings
        }
        shown = upright(boxes, FOREHEAD) if self.roi == "forehead" else boxes[:, :4]
        if self._settings.map_cell_px or self._settings.map_cells:
            mapped = upright(boxes, self._poolings[0].crop)
            self.map = self.map or MapRecorder(mapped[0], self._settings)
            rows["greens"] = self.map.add(chunk, mapped[:, None])
        self.frames.add(numbers, boxes=boxes[:, :4] * to_stored, shown=shown * to_stored, **rows)
        for stream in self.streams:
            size, margin = stream.method.size, stream.method.margin * (self.roi == "face")
            stream.add(
                chunk.time_s, face_pictures(chunk, shown[:, None], size, margin, self.degrees)
            )

    def region(self, numbers: np.ndarray, compared: np.ndarray) -> Region:
        """Return it at the frames with these `numbers`, of which some were `compared`."""
        for stream in self.streams:
            stream.flush()

        def over_time(name: str) -> Tensor:
            return self.frames.at(name, numbers).movedim(0, -1).contiguous()

        of_auto, *others = self._poolings
        parts = self.body.at("parts", compared, 0).transpose(0, 1)
        return Region(
            name=roi_name(self.roi),
            cells=over_time(str(of_auto)),
            boxes=self.frames.at("shown", numbers),
            _roi=roi_identity(self.roi),
            _number=self._number,
            _other_cells={pooling: over_time(str(pooling)) for pooling in others},
            _face_boxes=self.frames.at("boxes", numbers) if self.roi == "forehead" else None,
            _motion=RegionMotion(parts, self.body.at("heights", compared, 0), self.degrees),
            _map=MapCells(over_time("greens"), self.map.picture()) if self.map else None,
        )
