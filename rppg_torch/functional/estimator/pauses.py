"""Cutting the middle out of long pauses, so that work follows the frames that exist."""

import math

import numpy as np

# So much of a pause is kept. No filter, window or average reaches across that, and the ridge is
# free to find any other rate beyond it.
KEPT_PAUSE_S = 60.0


class Pauses:
    """Maps a recording's true times to shortened ones, and back."""

    def __init__(self, time_s: np.ndarray, window_s: float, unit_s: float) -> None:
        """Take the frames' rising times. A cut is whole `unit_s`, and leaves at least a window."""
        intervals_s = np.diff(time_s)
        cuts_s = (intervals_s - max(KEPT_PAUSE_S, window_s)) // unit_s * unit_s
        is_cut = cuts_s > 0
        self._starts_s = (time_s[:-1] + (intervals_s - cuts_s) / 2)[is_cut]
        self._stops_s = self._starts_s + cuts_s[is_cut]
        self._cut_before_s = np.concatenate([[0], cuts_s[is_cut].cumsum()])

    @property
    def cut_s(self) -> float:
        """All the time that is cut out."""
        return float(self._cut_before_s[-1])

    def shortened(self, true_s: np.ndarray) -> np.ndarray:
        return true_s - self._cut_before_s[np.searchsorted(self._starts_s, true_s, "right")]

    def restored(self, shortened_s: np.ndarray) -> np.ndarray:
        seams_s = self._starts_s - self._cut_before_s[:-1]
        return shortened_s + self._cut_before_s[np.searchsorted(seams_s, shortened_s, "right")]

    def kept(self, count: int, fps: float) -> np.ndarray:
        """Return the numbers of those among `count` even samples that are not cut out."""
        starts = [0, *(math.ceil(fps * stop_s) for stop_s in self._stops_s)]
        stops = [*(math.ceil(fps * start_s - 1e-6) for start_s in self._starts_s), count]
        return np.concatenate([np.arange(start, stop) for start, stop in zip(starts, stops)])
