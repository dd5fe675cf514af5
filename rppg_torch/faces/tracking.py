"""Everyone in a video, each keeping their identity. `track` follows one of them."""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import cycle

import numpy as np

from rppg_torch._kernels.cpu.threads import on_this_thread
from rppg_torch.faces.detectors import EQUALISED, UPRIGHT, Detector, View, overlap, side_of
from rppg_torch.faces.newcomers import Changes
from rppg_torch.faces.track import SAME_PLACE, Track
from rppg_torch.video.chunk import Chunk

SEARCH_PX = (240, 480)  # the frame's shorter side in a usual and in a thorough search
ALL_VIEWS_AT = 1  # the search that tries every view, if nobody has been found before
SEARCH_S = 0.5  # between searches while no face is in view
NEWCOMER_S = 1.0  # between searches for more people
# When only the largest is wanted, a face that is this much larger is looked for this often, in case
# it was missed.
LARGER, LARGER_FACE_S = 1.3, 10.0


class Tracker:
    """Finds and follows faces, looking only backwards in time.

    Args:
        detector: Finds the faces.
        everyone: Search the whole frame for more faces, in every way. Otherwise, while one is in
            view, others are looked for only where the picture has changed.
    """

    def __init__(self, detector: Detector, *, everyone: bool) -> None:
        self._detector, self._everyone = detector, everyone
        self._tracks: list[Track] = []
        self._searched_s, self._searches = -math.inf, 0
        self._other_views = cycle(detector.other_views)
        self._changes, self._larger_s = Changes(), -math.inf

    def _in_view(self) -> tuple[list[Track], float]:
        """Return the tracks in view, and the time of the next search."""
        visible = [track for track in self._tracks if track.visible]
        return visible, self._searched_s + (NEWCOMER_S if visible else SEARCH_S)

    def update(self, chunk: Chunk) -> dict[Track, np.ndarray]:
        """Return the places, `(T, 5)`, of the tracks that come into view; NaN where one is not.

        The pixels must be square. Tracks that never become `believed` are false detections.
        """
        paths = defaultdict[Track, np.ndarray](lambda: np.full((len(chunk), 5), math.nan))
        start = 0
        while start < len(chunk):
            visible, search_s = self._in_view()
            stop = max(int(np.searchsorted(chunk.time_s, search_s)), start) + 1
            part = chunk[start:stop]
            counts = [track.follow(part, self._detector, paths[track][start:]) for track in visible]
            start += max(counts, default=len(part))  # short of `stop` if everyone was lost
            self._tracks = [track for track in self._tracks if track.visible or track.believed]
            visible, search_s = self._in_view()
            if chunk.time_s[start - 1] >= search_s:
                self._search(chunk[start - 1], visible)
                for track in (x for x in visible if x.seen_s == chunk.time_s[start - 1]):
                    paths[track][start - 1] = track.place
        return {track: path for track, path in paths.items() if not np.isnan(path).all()}

    def follow_all(self, chunks: Iterable[Chunk]) -> tuple[np.ndarray, dict[Track, np.ndarray]]:
        """Return every frame's time, and the places of each face that is believed."""
        found = []
        with on_this_thread():
            for square, back in map(Chunk.squared, chunks):
                places = {track: path * back for track, path in self.update(square).items()}
                found.append((square.time_s, places))
        paths = {
            track: np.vstack([own.get(track, np.full((len(t), 5), math.nan)) for t, own in found])
            for track in self._tracks
            if track.believed
        }
        return np.concatenate([[], *(time_s for time_s, _ in found)]), paths

    def forget_before(self, time_s: float) -> None:
        """Forget the people who were last seen before `time_s`."""
        self._tracks = [track for track in self._tracks if track.seen_s >= time_s]

    def _views(self) -> list[View]:
        """Choose the ways of looking in this search. Unusual ones take turns, to bound its cost."""
        if not self._tracks and self._searches == ALL_VIEWS_AT:
            return [EQUALISED, *self._detector.other_views]
        known = [track.view for track in self._tracks if not track.visible]
        others = [next(self._other_views)] if self._searches > ALL_VIEWS_AT else []
        usual = (UPRIGHT, EQUALISED, self._detector.third_view)[self._searches % 3]
        return list(dict.fromkeys([usual, *known, *others]))

    def _search(self, frame: Chunk, visible: list[Track]) -> None:
        """Add to `visible` whoever is found."""
        now_s = self._searched_s = float(frame.time_s[0])
        if not visible or self._everyone:
            for view in self._views():
                self._search_in(frame, frame.bounds, 0, view, visible)
                if visible and not self._everyone:
                    self._changes.searched(frame)
                    break
            self._searches, self._larger_s = self._searches + 1, now_s
        elif (area := self._changes.area(frame, [track.place for track in visible])) is not None:
            self._search_in(frame, area, 0, UPRIGHT, visible)
        elif now_s >= self._larger_s + LARGER_FACE_S:
            least, self._larger_s = LARGER * max(side_of(track.box) for track in visible), now_s
            self._search_in(frame, frame.bounds, least, UPRIGHT, visible)

    def _search_in(
        self, frame: Chunk, area: np.ndarray, least_px: float, view: View, visible: list[Track]
    ) -> None:
        shorter, pixels = min(frame.size), SEARCH_PX[view == EQUALISED or view.masked]
        scale = min(1.0, pixels / shorter, self._detector.face_px / max(least_px, 1))
        found = self._detector.find(frame, area, scale, (least_px, 2 * shorter), view)
        for box in sorted(found, key=side_of, reverse=True):
            is_new = all(overlap(box, track.box) <= SAME_PLACE for track in visible)
            if is_new and self._detector.confirm(frame, box, view):
                visible.append(self._adopt(frame, box, view))

    def _adopt(self, frame: Chunk, box: np.ndarray, view: View) -> Track:
        """Return the track of the lost person whom a new face is most like, or else a new one."""
        lost = {x: x.likeness(frame, box, view) for x in self._tracks if not x.visible}
        if alike := {track: likeness for track, likeness in lost.items() if likeness is not None}:
            known = max(alike, key=alike.__getitem__)
            known.restart(frame, box, view)
            return known
        self._tracks.append(Track(frame, box, view))
        return self._tracks[-1]
