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
AWAITED_S = 30.0  # For so long a subject who was lost is looked for, though others are in view.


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
        self._now_s = 0.0  # of the last frame that was looked at

    def _wants_all(self, visible: list[Track]) -> bool:
        """Say whether to search the whole frame, as for a subject who was hidden just now."""
        largest = max((side_of(track.box) for track in visible), default=0)
        lost = (x for x in self._tracks if not x.visible and self._now_s < x.seen_s + AWAITED_S)
        return self._everyone or not visible or any(LARGER * side_of(x.box) > largest for x in lost)

    def _next_search_s(self, visible: list[Track], ahead: Chunk) -> float:
        if self._wants_all(visible):
            return self._searched_s + (NEWCOMER_S if visible else SEARCH_S)
        changed_s = self._changes.first_s(ahead, [track.place for track in visible], self._now_s)
        return min(changed_s, self._larger_s + LARGER_FACE_S)

    def update(self, chunk: Chunk) -> dict[Track, np.ndarray]:
        """Return the places, `(T, 5)`, of the tracks that come into view; NaN where one is not.

        The pixels must be square. Tracks that never become `believed` are false detections.
        """
        paths = defaultdict[Track, np.ndarray](lambda: np.full((len(chunk), 5), math.nan))
        start = 0
        while start < len(chunk):
            visible = [track for track in self._tracks if track.visible]
            search_s = self._next_search_s(visible, chunk[start:])
            stop = max(int(np.searchsorted(chunk.time_s, search_s)), start) + 1
            if len(visible) > 1:  # One of them may be lost, and is then looked for within a second.
                stop = min(stop, int(np.searchsorted(chunk.time_s, self._now_s + NEWCOMER_S)) + 1)
                stop = max(stop, start + 1)
            part = chunk[start:stop]
            counts = [track.follow(part, self._detector, paths[track][start:]) for track in visible]
            start += max(counts, default=len(part))  # short of `stop` if everyone was lost
            self._tracks = [track for track in self._tracks if track.visible or track.believed]
            visible = [track for track in self._tracks if track.visible]
            self._now_s = float(chunk.time_s[start - 1])
            if self._wants_all(visible):
                search_s = self._next_search_s(visible, part)
            if self._now_s >= search_s:
                self._search(chunk[start - 1], visible)
                for track in (x for x in visible if x.seen_s == self._now_s):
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
        if self._wants_all(visible):
            count = len(visible)
            for view in self._views():
                self._search_in(frame, frame.bounds, 0, view, visible)
                if len(visible) > count and not self._everyone:
                    break
            self._changes.searched(frame)
            self._searches, self._larger_s = self._searches + 1, now_s
        elif now_s >= self._larger_s + LARGER_FACE_S:
            least, self._larger_s = LARGER * max(side_of(track.box) for track in visible), now_s
            self._search_in(frame, frame.bounds, least, UPRIGHT, visible)
        elif (area := self._changes.area(frame, [track.place for track in visible])) is not None:
            self._search_in(frame, area, 0, UPRIGHT, visible)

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
