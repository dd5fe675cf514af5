"""What is left of a video once its frames are gone."""

import math
import os
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from rppg_torch._system.locations import Location
from rppg_torch.functional.methods import METHODS, Pooling
from rppg_torch.pipeline.limits import is_long_enough
from rppg_torch.pipeline.rois import FACE_ROIS
from rppg_torch.video.reader import Span


class Reading(NamedTuple):
    """The options with which a video was read, and which only its pixels could change."""

    everyone: bool
    start_s: float
    stop_s: float | None
    fps: float | None
    rotate: int
    decoder: str
    face_model: str | None
    map_cell_px: float | None


class RegionMotion(NamedTuple):
    """As in `vitals.Motion`, for one region."""

    parts: Tensor  # (1 or 2, S, 5)
    heights: Tensor  # (S,)
    degrees: float


class MapCells(NamedTuple):
    greens: Tensor  # (rows, cols, T), NaN where the region is absent
    picture: Tensor  # (3, h, w) uint8, its mean frame
    areas: Tensor  # (T, 5), the tilted box that the cells cover

    def part(self, frames: slice) -> "MapCells":
        return MapCells(self.greens[..., frames], self.picture, self.areas[frames])

    def without(self, is_lost: Tensor) -> "MapCells":
        return self._replace(areas=self.areas.masked_fill(is_lost.unsqueeze(-1), math.nan))


@dataclass(frozen=True, eq=False, kw_only=True)
class Region:
    """One face or ``roi`` of a `Scan`. Tensors are on the CPU."""

    name: str
    """The name that was given as its ``roi``, a box's numbers, or ``"boxes"``, ``"polygon"`` or
    ``"mask"``."""
    cells: Tensor = field(repr=False)
    """``(rows, cols, 3, T)``, the mean RGB in 0-1 of the cells that ``auto`` uses: for a face, of
    the whole head. NaN where the region is absent, or a cell holds none of it."""
    boxes: Tensor = field(repr=False)
    """``(T, 4)``: x1, y1, x2, y2 in the upright frame; NaN where the region is absent."""
    _roi: str = field(repr=False)  # from `roi_identity`
    _number: int = field(repr=False)  # as in its `Crops`
    _other_cells: dict[Pooling, Tensor] = field(repr=False)  # for other methods, like `cells`
    _face_boxes: Tensor | None = field(repr=False)  # if it is only a part of a face
    _motion: RegionMotion = field(repr=False)
    _map: MapCells | None = field(repr=False)

    @property
    def _is_face(self) -> bool:
        return self.name in FACE_ROIS

    @property
    def _tracked_boxes(self) -> Tensor:
        return self.boxes if self._face_boxes is None else self._face_boxes

    def _cells_by(self, pooling: Pooling) -> Tensor | None:
        is_of_auto = pooling == METHODS["auto"].pooling(self.name)
        return self.cells if is_of_auto else self._other_cells.get(pooling)

    def _part(self, frames: slice, compared: slice) -> "Region":
        parts, heights, degrees = self._motion
        return replace(
            self,
            cells=self.cells[..., frames],
            boxes=self.boxes[frames],
            _other_cells={key: cells[..., frames] for key, cells in self._other_cells.items()},
            _face_boxes=None if self._face_boxes is None else self._face_boxes[frames],
            _motion=RegionMotion(parts[:, compared], heights[compared], degrees),
            _map=self._map and self._map.part(frames),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Scan:
    """Each region's cells over time, with all else that a measurement needs. `scan` makes one.

    `analyze`, `analyze_each`, `collection.batch` and `collection.evaluate` take it, or its file, in
    place of the video. It holds a coarse picture of each face, so guard it as you would the video.
    """

    source: str
    """The video's path, or what it was."""
    time_s: Tensor = field(repr=False)
    """``(T,)`` float64, the time in the video of each frame that was read. They are evenly spaced
    only if the video's are, and if no frame was left out, as with ``every_frame``."""
    regions: tuple[Region, ...]
    """In the order of ``rois``; with ``everyone``, each face from left to right."""
    _left_out_s: np.ndarray = field(repr=False)  # the times of the other frames
    _frame_size: tuple[int, int] = field(repr=False)
    _background: Tensor = field(repr=False)  # (rows, cols, 3, T), over the whole frame
    _compared: Tensor = field(repr=False)  # (S,), the frames whose motion was measured
    _cell_shifts: Tensor = field(repr=False)  # (cells, S, 5), as in `vitals.Motion`
    _faces_seen: Tensor = field(repr=False)  # (people, T) bool, also of those who have no region
    _reading: Reading = field(repr=False)
    _bits_per_pixel: float | None = field(repr=False)  # of a file
    _warnings: tuple[str, ...] = field(repr=False)  # what was lost in reading

    def _other_faces(self, fps: float) -> int:
        stays = sum(is_long_enough(count / fps) for count in self._faces_seen.sum(-1).tolist())
        return max(stays - 1, 0)

    def _part(self, span: Span) -> "Scan":
        frames = span.among(self.time_s.numpy())
        left_out = span.among(self._left_out_s)
        kept = slice(frames.start, frames.stop)
        compared = slice(*np.searchsorted(self._compared.numpy(), [frames.start, frames.stop]))
        return replace(
            self,
            time_s=self.time_s[kept],
            regions=tuple(region._part(kept, compared) for region in self.regions),
            _left_out_s=self._left_out_s[left_out.start : left_out.stop],
            _background=self._background[..., kept],
            _faces_seen=self._faces_seen[:, kept],
            _compared=self._compared[compared] - frames.start,
            _cell_shifts=self._cell_shifts[:, compared],
            _reading=self._reading._replace(start_s=span.start_s, stop_s=span.stop_s),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned, compressed NumPy archive to exactly `path`, atomically.

        In a folder, `collection.batch` takes the files that are named ``*.scan.npz``.
        """
        from rppg_torch.pipeline.scan.storage import write_scan

        write_scan(self, path)

    @classmethod
    def load(cls, path: Location) -> "Scan":
        """Read what `save` wrote, in this release or an earlier one.

        Raises:
            RppgError: The file is missing, damaged, not a scan, or from a newer release.
        """
        from rppg_torch.pipeline.scan.storage import read_scan

        return read_scan(path)
