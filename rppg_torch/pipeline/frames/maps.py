"""What is kept of a region for its map: green in a fine grid, and its mean picture."""

import math

import cv2
import numpy as np
import torch

from rppg_torch.errors import VideoError
from rppg_torch.functional.methods import Pooling
from rppg_torch.functional.pixels import Crop, cell_crops, crop_boxes, part_boxes, upright
from rppg_torch.pipeline.frames.pooling import Masking, pooled
from rppg_torch.pipeline.scan.contents import MapCells
from rppg_torch.pipeline.settings import MIN_CELL_PX, Settings
from rppg_torch.video.chunk import Chunk

MAX_MAP_VALUES = 2**29  # cells times frames: 2 GB, of which no second copy is ever made
POOLED_AT_ONCE = 2**19  # So many values are pooled at a time, since each has a box of its own.
PICTURE_PX = 320  # the longer side of a map's mean picture
PICTURE_EVERY = 30  # frames
LEAST_COVERAGE = 0.5  # A cell is in a mask if it holds this share of what the fullest one does.


class MapRecorder:
    """Its cells and its picture follow the region's tilt."""

    def __init__(self, box: np.ndarray, crop: Crop, settings: Settings) -> None:
        self._crop, size = crop, self._size(box, crop)[::-1]
        cell_px = settings.map_cell_px or max(size.max() / settings.map_cells, MIN_CELL_PX)
        self._grid, self._picture_size = (
            (max(round(size[0] * scale), 1), max(round(size[1] * scale), 1))
            for scale in (1 / cell_px, min(PICTURE_PX / size.max(), 1))
        )
        self._count, self._total = 0, np.zeros((*self._picture_size, 3), np.float32)
        self._greens = bytearray()  # float32. This grows where it is, and an array would be copied.
        self._cells: MapCells | None = None

    @staticmethod
    def _size(box: np.ndarray, crop: Crop) -> np.ndarray:
        """Return the width and the height of a box's crop, before any tilt."""
        return (box[2:4] - box[:2]) * np.subtract(crop[2:], crop[:2])

    def check_size(self, frames: float) -> None:
        rows, cols = self._grid
        if frames * rows * cols > MAX_MAP_VALUES:
            raise VideoError(
                f"a map of {cols}x{rows} cells over {frames:.0f} frames is beyond the limit of "
                f"{MAX_MAP_VALUES} values; use larger cells or a shorter clip"
            )

    def _picture_in(self, frame: Chunk, box: np.ndarray) -> np.ndarray:
        """Return the crop in one frame, turned upright, `(h, w, 3)` uint8."""
        (width, height), (rows, cols) = self._size(box, self._crop), self._picture_size
        center = upright(box, self._crop).reshape(2, 2).mean(0)
        degrees = float(box[4:].sum())
        cos, sin = abs(math.cos(math.radians(degrees))), abs(math.sin(math.radians(degrees)))
        # An upright area that holds the crop is scaled first, so that turning it loses nothing.
        around = (
            math.ceil(cos * cols + sin * rows - 1e-6),
            math.ceil(sin * cols + cos * rows - 1e-6),
        )
        reach = np.multiply(around, (width / cols, height / rows)) / 2
        area = np.concatenate([center - reach, center + reach])
        levels = (255 * frame.means(area[None], around[::-1])[0, 0].clamp(0, 1)).round().byte()
        scaled = levels.permute(1, 2, 0).contiguous().cpu().numpy()
        turn = cv2.getRotationMatrix2D(np.subtract(around, 1) / 2, -degrees, 1)
        turn[:, 2] += np.subtract((cols, rows), around) / 2
        return cv2.warpAffine(scaled, turn, (cols, rows), borderMode=cv2.BORDER_REPLICATE)

    def _pooled(self, chunk: Chunk, boxes: np.ndarray, masking: Masking | None) -> np.ndarray:
        """Return `(T, cells)` greens, which are NaN outside a mask or the frame."""
        if masking:
            pooling = Pooling(self._crop, self._grid, "rgb", False)
            return pooled(chunk, boxes, pooling, masking, LEAST_COVERAGE)[..., 1].cpu().numpy()
        if boxes.shape[1] == 4:  # A given box lies within the frame, and its rows are whole.
            return chunk.means(boxes[:, None], self._grid)[:, 0, 1].cpu().numpy()
        cells = part_boxes(boxes, cell_crops(self._grid, self._crop))
        centers = (cells[..., :2] + cells[..., 2:]) / 2
        is_inside = ((centers > 0) & (centers < chunk.bounds[2:])).all(-1)
        return np.where(is_inside, chunk.means(cells, (1, 1))[:, :, 1, 0, 0].cpu().numpy(), np.nan)

    def add(self, chunk: Chunk, boxes: np.ndarray, masking: Masking | None) -> np.ndarray:
        """Take the frames that show the region, with its boxes. Return their `MapCells.areas`."""
        self.check_size(self._count + len(chunk))
        for index in range(-self._count % PICTURE_EVERY, len(chunk), PICTURE_EVERY):
            self._total += self._picture_in(chunk[index], boxes[index])
        self._count += len(chunk)
        step = max(POOLED_AT_ONCE // math.prod(self._grid), 1)
        for part in (slice(start, start + step) for start in range(0, len(chunk), step)):
            greens = self._pooled(chunk[part], boxes[part], masking and masking.part(part))
            self._greens += greens.astype(np.float32).tobytes()
        tilted = np.column_stack([boxes[:, :4], boxes[:, 4:].sum(1)])
        return crop_boxes(torch.from_numpy(tilted), self._crop).numpy()

    def _spread(self, is_seen: np.ndarray) -> np.ndarray:
        """Move the greens to their own frames, in place, and return `(T, rows, cols)`."""
        self.check_size(len(is_seen))
        for _ in range(len(is_seen) - self._count):
            self._greens += bytes(4 * math.prod(self._grid))
        greens = np.frombuffer(self._greens, np.float32).reshape(-1, *self._grid)
        if not is_seen.all():
            for kept, frame in reversed([*enumerate(np.flatnonzero(is_seen))]):
                greens[frame] = greens[kept]
            greens[~is_seen] = np.nan
        return greens

    def cells(self, areas: torch.Tensor) -> MapCells:
        """End the recording. `areas` is what `add` gave, with NaN for the other frames."""
        if self._cells is None:
            greens = torch.from_numpy(self._spread(areas[:, 0].isfinite().numpy()))
            mean = self._total.transpose(2, 0, 1) / -(-self._count // PICTURE_EVERY)
            picture = torch.from_numpy(mean.round().astype(np.uint8))
            self._cells = MapCells(greens.movedim(0, -1), picture.contiguous(), areas)
        return self._cells
