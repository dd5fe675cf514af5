"""Where somebody may have come into view. Searching the whole frame often would be slow."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from rppg_torch._core.pixels import DARK
from rppg_torch.functional.pixels import Crop, upright
from rppg_torch.video.chunk import Chunk

GRID, ROWS_READ = (12, 16), 48
CHANGE = 0.2  # in log units, which is more than a shadow or a swaying camera gives most cells
LEAST_CELLS = 2
HEAD: Crop = (-0.4, -0.6, 1.4, 1.0)
BODY: Crop = (-1.2, 1.0, 2.2, 100.0)
SEARCHES = 2  # A change is searched so often, since a person who enters may not face us yet.
FRAME_S = 8.0  # On average, one frame's area is searched in this time at most.


class Changes:
    """Compares frames with those that were last searched."""

    def __init__(self) -> None:
        self._searched = deque[np.ndarray](maxlen=SEARCHES)
        self._rested_s = 0.0

    @staticmethod
    def _pictures(frames: Chunk) -> np.ndarray:
        means = frames.means(frames.bounds[None], GRID, max(frames.size[0] // ROWS_READ, 1))
        return np.log(means[:, 0, 1].cpu().numpy().clip(0) + DARK)

    def _changed(
        self, picture: np.ndarray, cell: np.ndarray, known: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return the corners, `(N, 2)`, of the cells that have changed beside the `known` faces."""
        change = picture - np.array(self._searched)
        change -= np.median(change, (1, 2), keepdims=True)  # which is the exposure's
        corners = np.argwhere((np.abs(change) > CHANGE).any(0))[:, ::-1] * cell
        for place in known if len(corners) >= LEAST_CELLS else ():
            for box in (upright(place[None], crop)[0] for crop in (HEAD, BODY)):
                corners = corners[((corners + cell < box[:2]) | (corners > box[2:])).any(1)]
        return corners

    def searched(self, frame: Chunk) -> None:
        self._searched.append(self._pictures(frame)[0])

    def first_s(self, frames: Chunk, known: Sequence[np.ndarray], last_s: float) -> float:
        """Return the time of the first whole second that shows a change, if there is one.

        `last_s` is that of the frame before these.
        """
        is_due = np.diff(np.floor(frames.time_s), prepend=np.floor(last_s)) > 0
        if not len(due := np.flatnonzero(is_due & (frames.time_s >= self._rested_s))):
            return math.inf
        cell = frames.bounds[2:] / GRID[::-1]
        for index, picture in zip(due, self._pictures(frames[due])):
            if len(self._changed(picture, cell, known)) >= LEAST_CELLS:
                return float(frames.time_s[index])
        return math.inf

    def area(self, frame: Chunk, known: Sequence[np.ndarray]) -> np.ndarray | None:
        """Return a box to search now, around all that changed beside the `(5,)` `known` faces."""
        [picture], cell = self._pictures(frame), frame.bounds[2:] / GRID[::-1]
        if len(corners := self._changed(picture, cell, known)) < LEAST_CELLS:
            return None
        area = np.concatenate([corners.min(0) - 2 * cell, corners.max(0) + 3 * cell])
        area = area.clip(0, np.tile(frame.bounds[2:], 2))
        share = np.prod(area[2:] - area[:2]) / np.prod(frame.size)
        self._searched.append(picture)
        self._rested_s = float(frame.time_s[0] + FRAME_S * share)
        return area
