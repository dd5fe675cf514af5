"""Comparing about ten frames a second, for the motion that shows breathing."""

import bisect
import math

import numpy as np
import torch

from rppg_torch._core.pixels import DARK
from rppg_torch._kernels.cpu import motion as kernels
from rppg_torch.functional import vitals
from rppg_torch.functional.estimator import Clock
from rppg_torch.video.frame import Frame


class BodyRecorder:
    """One region's share of what a `MotionRecorder` compared."""

    def __init__(self) -> None:
        self.numbers: list[int] = []
        self.moments: list[np.ndarray] = []  # each (parts, MOMENTS)
        self.sides: list[float] = []

    def forget_before(self, number: int) -> None:
        count = bisect.bisect_left(self.numbers, number)
        del self.numbers[:count], self.moments[:count], self.sides[:count]


class MotionRecorder:
    """Keeps the last thumbnail, and how the cells of the whole frame shifted."""

    def __init__(self) -> None:
        self._numbers: list[int] = []
        self._cells: list[np.ndarray] = []
        self._thumbnail = np.empty((0, 0), np.float32)
        self._differences = np.empty((4, 0, 0), np.float32)
        self._cell_boxes, self._side = np.empty((0, 4)), 1
        self._time_s = -math.inf

    def _compare(self, boxes: np.ndarray) -> np.ndarray:
        out = np.empty((len(boxes), vitals.MOMENTS), np.float32)
        kernels.shift_moments(self._differences, boxes, out)
        return out

    def add(self, number: int, frame: Frame) -> bool:
        """Compare the frame with an earlier one if it is time to, and say whether it was."""
        if frame.time_s - self._time_s < vitals.SAMPLE_S:
            return False
        side = self._side = vitals.block_side(frame.height, frame.width)
        grid = (frame.height // side, frame.width // side)
        small = np.empty(grid, np.float32)
        kernels.thumbnail(frame.planes[0], side, DARK, small)
        if self._thumbnail.shape != grid:
            self._thumbnail, self._cell_boxes = small, vitals.cell_boxes(grid)
            self._differences = np.zeros((4, *grid), np.float32)
        kernels.differences(self._thumbnail, small, self._differences)
        self._thumbnail, self._time_s = small, frame.time_s
        self._numbers.append(number)
        self._cells.append(self._compare(self._cell_boxes))
        return True

    def add_parts(self, recorder: BodyRecorder, box: np.ndarray, parts: list[np.ndarray]) -> None:
        """Record the `parts` of a region that is at `box` in the frame just compared."""
        recorder.numbers.append(self._numbers[-1])
        recorder.moments.append(self._compare(np.array(parts) / self._side))
        recorder.sides.append((box[3] - box[1]) / self._side)

    def forget_before(self, number: int) -> None:
        count = bisect.bisect_left(self._numbers, number)
        del self._numbers[:count], self._cells[:count]

    def body(
        self, recorder: BodyRecorder, clock: Clock, first: int, degrees: int
    ) -> vitals.Body | None:
        """Return a region's motion, on a clock that starts at frame number `first`."""
        if not recorder.numbers:
            return None
        count, seen = len(self._numbers), np.searchsorted(self._numbers, recorder.numbers)
        parts = np.zeros((count, *recorder.moments[0].shape), np.float32)
        side = np.zeros(count, np.float32)
        parts[seen], side[seen] = recorder.moments, recorder.sides
        return vitals.gather_body(
            clock,
            np.array(self._numbers) - first,
            parts=torch.from_numpy(parts).transpose(0, 1)[None],
            cells=torch.from_numpy(np.array(self._cells)).transpose(0, 1)[None],
            side=torch.from_numpy(side)[None],
            degrees=degrees,
        )
