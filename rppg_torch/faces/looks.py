"""Telling one person from another, by their face and the colours of their hair and clothes."""

from collections import deque

import numpy as np

from rppg_torch._core.pixels import DARK
from rppg_torch.faces.detectors import colors
from rppg_torch.functional.pixels import Anchor, Crop, anchor_at, locate, upright
from rppg_torch.video.chunk import Chunk

BUST: Crop = (-0.25, -0.35, 1.25, 1.6)  # from the hair to the collar
BUST_GRID = (5, 3)
COLOR_WEIGHT = 2.0  # A mean difference of 0.1 in log colour counts as 0.2 of correlation.
KEPT_LOOKS = 6


def _bust(frame: Chunk, place: np.ndarray, row_step: int) -> np.ndarray:
    """Return log colours, less what a change of exposure or white balance does to them."""
    quarter_turns = np.append(place[:4], 90 * np.round(place[4] / 90))
    box = upright(quarter_turns[None], BUST)[0]
    logs = np.log(colors(frame, box, BUST_GRID, row_step).clip(0) + DARK)
    return logs - logs.mean((1, 2), keepdims=True)


class Looks:
    """One person, as they were the last few times that they were detected."""

    def __init__(self) -> None:
        self._kept = deque[tuple[Anchor, np.ndarray]](maxlen=KEPT_LOOKS)

    def add(self, frame: Chunk, place: np.ndarray, row_step: int) -> None:
        anchor = anchor_at(frame.planes[0], frame.beside(place[None]), row_step)
        self._kept.append((anchor, _bust(frame, place, row_step)))

    @staticmethod
    def _correlation(anchor: Anchor, frame: Chunk, place: np.ndarray, row_step: int) -> float:
        moved = anchor._replace(boxes=frame.beside(place[None]))
        return float(locate(frame.planes[0], moved, row_step).scores)

    def resemblance(self, frame: Chunk, place: np.ndarray, row_step: int) -> float:
        """Return the correlation of a `(5,)` place with the face as it was last detected."""
        return self._correlation(self._kept[-1][0], frame, place, row_step)

    def match(self, frame: Chunk, place: np.ndarray, row_step: int, least: float) -> float | None:
        """Return the first likeness above `least`, trying the latest look first. 1 is the same."""
        bust = _bust(frame, place, row_step)
        for anchor, known in reversed(self._kept):
            unlike = COLOR_WEIGHT * float(np.abs(bust - known).mean())
            if (likeness := self._correlation(anchor, frame, place, row_step) - unlike) > least:
                return likeness
        return None
