"""Faces followed through a video, each keeping its identity.

Each box is located in many frames at once, to a fraction of a pixel, on the frames' device. The
host then looks at the scores. The detector, which is slow and jitters, only starts tracks, checks
them and corrects their drift.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import cycle

import numpy as np
import torch

from rppg_torch._kernels.cpu.threads import on_this_thread
from rppg_torch._system.devices import CPU
from rppg_torch.faces.detectors import EQUALISED, UPRIGHT, Detector, View, overlap, side_of
from rppg_torch.functional.pixels import LOST_BELOW, MOST_STRAIN, RENEW_BELOW, anchor_at, locate
from rppg_torch.video.chunk import Chunk

SEARCH_PX = (240, 480)  # the frame's shorter side in a usual and in a thorough search
ALL_VIEWS_AT = 1  # the search that tries every view, if nobody has been found before
LARGER = 1.3  # a newcomer must be this much larger to be looked for, unless everyone is
SAME_PLACE = 0.3  # the overlap above which two boxes are one face
SEARCH_S = 0.5  # between searches while no face is in view
NEWCOMER_S = 1.0  # between searches for more people
LARGER_FACE_S = 10.0  # between searches for a larger face, when only the largest is wanted
CHECK_S = 2.0  # between detections of a known face whose look has changed, and so may have drifted
TRIAL_S = 0.2  # between detections of a face that is not yet believed
TRIAL_HITS = 3  # detections that make a face believed, unless as many misses come first
SAME_PERSON = 0.85  # correlation above which a face that returns elsewhere is a known one
DRIFT = 0.12  # of the side; a detection nearer than this to the box is only jitter
GLIDE_S = 1.0  # drift is corrected this slowly, to stay below the pulse's band
MOST_TILT = 20.0  # degrees from its view, of a face that the detector finds
YOUNG_S, DOUBT_BELOW = 0.2, 0.7  # a template this young is renewed only below this correlation
SAME_LOOK = 0.97  # a template that is renewed above this correlation brings no drift
FACE_ROWS = 144  # of a face are read, at least
LEAST_STRETCH = 16  # frames that are located together


def _eased(elapsed_s: np.ndarray | float) -> np.ndarray:
    """Return the share of a glide that is done. It starts from rest."""
    elapsed = np.divide(elapsed_s, GLIDE_S)
    return 1 - (1 + elapsed) * np.exp(-elapsed)


class Track:
    """One person. `place` is their last box and its tilt, and `visible` whether that was now."""

    def __init__(self, frame: Chunk, box: np.ndarray, view: View) -> None:
        self.hits = self.misses = 0
        self._stretch = frame.capacity
        self.restart(frame, box, view)

    @property
    def believed(self) -> bool:
        return self.hits >= TRIAL_HITS

    @property
    def box(self) -> np.ndarray:
        return self.place[:4]

    def restart(self, frame: Chunk, box: np.ndarray, view: View) -> None:
        self.view = UPRIGHT if view == EQUALISED else view
        self.visible, self.place = True, np.append(box, -view.degrees)
        self.seen_s = self._checked_s = self._glide_s = float(frame.time_s[0])
        self._renew(frame)
        self._look, self._drift, self._changed = self._anchor, np.zeros(5), False
        self.hits += 1

    def _renew(self, frame: Chunk) -> None:
        self._row_step = max(int(side_of(self.box)) // FACE_ROWS, 1)
        self._anchor = anchor_at(frame.planes[0], frame.beside(self.place[None]), self._row_step)
        self._anchor_s = self.seen_s

    def resemblance(self, frame: Chunk, box: np.ndarray) -> float:
        """Return the correlation of `box` with this face as it was last detected."""
        moved = self._look._replace(boxes=frame.beside(np.append(box, 0)[None]))
        return float(locate(frame.planes[0], moved, self._row_step).scores)

    def follow(self, chunk: Chunk, detector: Detector, path: np.ndarray) -> int:
        """Fill `path`, `(T, 5)`, until the face is lost. Return the number of frames looked at."""
        done = 0
        while self.visible and done < len(chunk):
            wait_s = TRIAL_S if not self.believed else CHECK_S if self._changed else math.inf
            due = max(int(np.searchsorted(chunk.time_s, self._checked_s + wait_s)), done)
            places = self._advance(chunk[done : min(due + 1, done + self._stretch)], detector)
            path[done : done + len(places)] = places
            done += len(places)
            if self.visible and done > due and self.seen_s > self._checked_s:
                self._check(chunk[done - 1], detector)
        path[done - 1] += 0 if self.visible else math.nan
        return done

    def _advance(self, frames: Chunk, detector: Detector) -> np.ndarray:
        """Return the places before the first frame in doubt. If that comes first, settle it."""
        found = locate(frames.planes[0], self._anchor, self._row_step)
        if frames.device == CPU and found.scores[0] < DOUBT_BELOW:  # it may have jumped
            frames = frames[0]
            found = locate(frames.planes[0], self._anchor, self._row_step, search=True)
        fetched = torch.cat([found.boxes[:, 0], found.scores, found.strains], -1).cpu().numpy()
        places, (scores, strains) = fetched[:, :5].astype(float), fetched[:, 5:].T
        centers = (places[:, :2] + places[:, 2:4]) / 2
        is_there = (scores >= LOST_BELOW) & ((centers > 0) & (centers < frames.bounds[2:])).all(1)
        needed = np.where(frames.time_s - self._anchor_s < YOUNG_S, DOUBT_BELOW, RENEW_BELOW)
        doubts = np.flatnonzero(~is_there | (strains > MOST_STRAIN) | (scores < needed))
        count = max(int(doubts[0]), 1) if len(doubts) else len(frames)
        if (
            frames.device == CPU
        ):  # what lies beyond a doubt was located in vain; a GPU does not mind
            self._stretch = max(2 * count, LEAST_STRETCH, 0 if len(doubts) else self._stretch)
        if not is_there[0]:
            if (box := detector.nearby(frames[0], self.box, self.view)) is None:
                self.visible = False
            else:
                self.restart(frames[0], box, self.view)
            return self.place[None]
        glided = _eased(frames.time_s - self._glide_s) - _eased(self._anchor_s - self._glide_s)
        places += glided[:, None] * self._drift
        self.place, self.seen_s = places[count - 1], float(frames.time_s[count - 1])
        self._anchor = self._anchor._replace(pose=found.poses[count - 1])
        if len(doubts):
            self._renew(frames[count - 1])
            self._changed |= bool(scores[count - 1] < SAME_LOOK)
        return places[:count]

    def _check(self, frame: Chunk, detector: Detector) -> None:
        self._checked_s = self.seen_s
        view = self.view._replace(contrast="equalised") if self.misses % 2 else self.view
        found = detector.nearby(frame, self.box, view)
        if found is None:
            self.misses += 1
            if self.believed:
                self.visible = self.resemblance(frame, self.box) >= LOST_BELOW
            else:
                self.visible = self.misses < TRIAL_HITS
            return
        self.hits += 1
        tilt = np.clip(self.place[4] + view.degrees, -MOST_TILT, MOST_TILT) - view.degrees
        detected = np.append(found, tilt)
        has_drifted = np.abs(found - self.box).max() > DRIFT * side_of(self.box)
        # A box that still matches its first template has not drifted, whatever the detector says.
        if self._changed and (has_drifted or abs(tilt - self.place[4]) > 1):
            self._renew(frame)
            self._drift, self._glide_s = detected - self.place, self.seen_s
        self._look = anchor_at(frame.planes[0], frame.beside(detected[None]), self._row_step)
        self._changed = False


class Tracker:
    """Finds and follows faces, looking only backwards in time.

    Args:
        detector: Finds the faces.
        everyone: Follow every face. Otherwise only faces larger than those in view are looked
            for, and whoever appears in an empty frame continues the last track.
    """

    def __init__(self, detector: Detector, *, everyone: bool) -> None:
        self._detector, self._everyone = detector, everyone
        self._tracks: list[Track] = []
        self._searched_s, self._searches = -math.inf, 0
        self._other_views = cycle(detector.other_views)

    def _in_view(self) -> tuple[list[Track], float]:
        """Return the tracks in view, and the time of the next search."""
        visible = [track for track in self._tracks if track.visible]
        wait_s = SEARCH_S if not visible else NEWCOMER_S if self._everyone else LARGER_FACE_S
        return visible, self._searched_s + wait_s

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
                for track in visible:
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

    def _views(self, visible: list[Track]) -> list[View]:
        """Choose the ways of looking in this search. Unusual ones take turns, to bound its cost."""
        if visible and not self._everyone:
            return [UPRIGHT]
        if not self._tracks and self._searches == ALL_VIEWS_AT:
            return [EQUALISED, *self._detector.other_views]
        known = [track.view for track in self._tracks if not track.visible]
        others = [next(self._other_views)] if self._searches > ALL_VIEWS_AT else []
        usual = (UPRIGHT, EQUALISED, self._detector.third_view)[self._searches % 3]
        return list(dict.fromkeys([usual, *known, *others]))

    def _search(self, frame: Chunk, visible: list[Track]) -> None:
        shorter, count = min(frame.size), len(visible)
        only_larger = visible and not self._everyone
        least = LARGER * max(side_of(track.box) for track in visible) if only_larger else 0.0
        for view in self._views(visible):
            pixels = SEARCH_PX[view == EQUALISED or view.masked]
            scale = min(1.0, pixels / shorter, self._detector.face_px / max(least, 1))
            found = self._detector.find(frame, frame.bounds, scale, (least, 2 * shorter), view)
            for box in sorted(found, key=side_of, reverse=True):
                if len(visible) > count and not self._everyone:
                    break
                is_new = all(overlap(box, track.box) <= SAME_PLACE for track in visible)
                if is_new and self._detector.confirm(frame, box, view):
                    visible.append(self._adopt(frame, box, view, alone=not visible))
            if len(visible) > count and not self._everyone:
                break
        self._searched_s, self._searches = float(frame.time_s[0]), self._searches + 1

    def _adopt(self, frame: Chunk, box: np.ndarray, view: View, alone: bool) -> Track:
        def likeness(track: Track) -> float:
            needed = LOST_BELOW if overlap(box, track.box) > SAME_PLACE else SAME_PERSON
            return track.resemblance(frame, box) - needed

        known = max((t for t in self._tracks if not t.visible), key=likeness, default=None)
        if known is not None and (likeness(known) > 0 or (alone and not self._everyone)):
            known.restart(frame, box, view)
            return known
        self._tracks.append(Track(frame, box, view))
        return self._tracks[-1]
