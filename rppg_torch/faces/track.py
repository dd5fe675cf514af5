"""One face, followed through a video.

Each box is located in many frames at once, to a fraction of a pixel, on the frames' device. The
host then looks at the scores. The detector, which is slow and jitters, only starts tracks, checks
them and corrects their drift.
"""

import math

import numpy as np
import torch

from rppg_torch._core.options import GAP_S
from rppg_torch._system.devices import CPU
from rppg_torch.faces.detectors import EQUALISED, UPRIGHT, Detector, View, overlap, side_of
from rppg_torch.faces.looks import Looks
from rppg_torch.functional.pixels import LOST_BELOW, MOST_STRAIN, RENEW_BELOW, anchor_at, locate
from rppg_torch.video.chunk import Chunk

SAME_PLACE = 0.3  # the overlap above which two boxes are one face
CHECK_S = 2.0  # between detections of a known face whose look has changed, and so may have drifted
TRIAL_S = 0.2  # between detections of a face that is not yet believed
TRIAL_HITS = 3  # detections that make a face believed, unless as many misses come first
# The likeness above which a face is this person's: if it was followed without a break, if it comes
# back to the same place, and if it comes back elsewhere.
LIKE_FOLLOWED, LIKE_RETURNING, LIKE_ELSEWHERE = 0.1, 0.45, 0.6
SUDDEN_FALL = 0.1  # of the correlation from one frame to the next, which may be a cut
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
    """One person. `place` is their last box and its tilt, and `visible` whether they are in view.

    They stay `visible` through a few frames that do not show them, such as black ones.
    """

    def __init__(self, frame: Chunk, box: np.ndarray, view: View) -> None:
        self.hits = self.misses = 0
        self._stretch, self._looks = frame.capacity, Looks()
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
        self._looks.add(frame, self.place, self._row_step)
        self._drift, self._changed, self._asked_s = np.zeros(5), False, -math.inf
        self.hits += 1

    def _renew(self, frame: Chunk) -> None:
        self._row_step = max(int(side_of(self.box)) // FACE_ROWS, 1)
        self._anchor = anchor_at(frame.planes[0], frame.beside(self.place[None]), self._row_step)
        self._anchor_s, self._score = self.seen_s, 1.0

    def likeness(self, frame: Chunk, box: np.ndarray, view: View) -> float | None:
        """Say how like this person a detection is, or None if it is somebody else."""
        least = LIKE_RETURNING if overlap(box, self.box) > SAME_PLACE else LIKE_ELSEWHERE
        return self._looks.match(frame, np.append(box, -view.degrees), self._row_step, least)

    def follow(self, chunk: Chunk, detector: Detector, path: np.ndarray) -> int:
        """Fill `path`, `(T, 5)`, until the face is lost. Return the number of frames looked at."""
        done = 0
        while self.visible and done < len(chunk):
            wait_s = TRIAL_S if not self.believed else CHECK_S if self._changed else math.inf
            due = max(int(np.searchsorted(chunk.time_s, self._checked_s + wait_s)), done)
            places = self._advance(chunk[done : min(due + 1, done + self._stretch)], detector)
            path[done : done + len(places)] = places
            done += len(places)
            if done > due and self.seen_s == chunk.time_s[done - 1] > self._checked_s:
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
        if not is_there[0] or self._is_cut(frames[0], places[0], scores[0]):
            return self._recover(frames[0], detector)[None]
        glided = _eased(frames.time_s - self._glide_s) - _eased(self._anchor_s - self._glide_s)
        places += glided[:, None] * self._drift
        self.place, self.seen_s = places[count - 1], float(frames.time_s[count - 1])
        self._anchor = self._anchor._replace(pose=found.poses[count - 1])
        self._score = float(scores[count - 1])
        if len(doubts):
            self._renew(frames[count - 1])
            self._changed |= bool(scores[count - 1] < SAME_LOOK)
        return places[:count]

    def _is_cut(self, frame: Chunk, place: np.ndarray, score: float) -> bool:
        """Say whether the face's place was suddenly taken by something that is only like it."""
        if score >= min(RENEW_BELOW, self._score - SUDDEN_FALL):
            return False
        return self._looks.match(frame, place, self._row_step, LIKE_RETURNING) is None

    def _recover(self, frame: Chunk, detector: Detector) -> np.ndarray:
        """Return the place in a frame where the template failed, or NaN."""
        now_s = float(frame.time_s[0])
        if now_s >= self._asked_s + TRIAL_S:
            self._asked_s, box = now_s, detector.nearby(frame, self.box, self.view)
            if box is not None and self.likeness(frame, box, self.view) is not None:
                self.restart(frame, box, self.view)
                return self.place
        self.visible = now_s - self.seen_s < GAP_S
        return math.nan * self.place

    def _check(self, frame: Chunk, detector: Detector) -> None:
        self._checked_s = self.seen_s
        view = self.view._replace(contrast="equalised") if self.misses % 2 else self.view
        found = detector.nearby(frame, self.box, view)
        if found is None:
            self.misses += 1
            if self.believed:
                resemblance = self._looks.resemblance(frame, self.place, self._row_step)
                self.visible = resemblance >= LOST_BELOW
            else:
                self.visible = self.misses < TRIAL_HITS
            return
        tilt = np.clip(self.place[4] + view.degrees, -MOST_TILT, MOST_TILT) - view.degrees
        detected = np.append(found, tilt)
        if (
            self._changed
            and self._looks.match(frame, detected, self._row_step, LIKE_FOLLOWED) is None
        ):
            self.visible = False  # It has slid onto somebody else.
            return
        self.hits += 1
        has_drifted = np.abs(found - self.box).max() > DRIFT * side_of(self.box)
        # A box that still matches its first template has not drifted, whatever the detector says.
        if self._changed and (has_drifted or abs(tilt - self.place[4]) > 1):
            self._renew(frame)
            self._drift, self._glide_s = detected - self.place, self.seen_s
        self._looks.add(frame, detected, self._row_step)
        self._changed = False
