"""Faces followed through a video, each keeping its identity.

A template moves each box on every frame, to a fraction of a pixel. The detector, which is slow
and jitters, only starts tracks, checks them and corrects their drift.
"""

import math

import numpy as np

from rppg_torch._core.template import LOST_BELOW, MOMENTUM, RENEW_BELOW
from rppg_torch.faces.detectors import Detector, overlap, side_of
from rppg_torch.faces.template import Template
from rppg_torch.video.frame import Frame

SEARCH_PX = (240, 480)  # the frame's shorter side in a usual and in a thorough search
THOROUGH_EVERY = 3  # searches
SEARCH_S = 0.5  # between searches while no face is in view
NEWCOMER_S = 1.0  # between searches for more people
LARGER_FACE_S = 10.0  # between searches for a larger face, when only the largest is wanted
CHECK_S = 2.0  # between detections of a known face whose look has changed, and so may have drifted
TRIAL_S = 0.2  # between detections of a face that is not yet believed
TRIAL_HITS = 3  # detections that make a face believed, unless as many misses come first
SAME_PERSON = 0.85  # correlation above which a face that returns elsewhere is a known one
DRIFT = 0.12  # of the side; a detection nearer than this to the box is only jitter
GLIDE_S = 1.0  # drift is corrected this slowly, to stay below the pulse's band


class Track:
    """One person. `box` is where they were last seen, and `visible` whether that was now."""

    def __init__(self, frame: Frame, box: np.ndarray) -> None:
        self.hits = self.misses = 0
        self.restart(frame, box)

    @property
    def believed(self) -> bool:
        return self.hits >= TRIAL_HITS

    def restart(self, frame: Frame, box: np.ndarray) -> None:
        self.visible, self.box, self._pose = True, box.copy(), box.copy()
        self._template = self._look = Template(frame, box)
        self._velocity, self._offset, self._aim, self._goal = np.zeros((4, 4))
        self._gliding = self._changed = False
        self.seen_s = self._checked_s = frame.time_s
        self.hits += 1

    def resemblance(self, frame: Frame, box: np.ndarray) -> float:
        """Return the correlation of `box` with this face as it was last detected."""
        return self._look.align(frame, box.copy())

    def follow(self, frame: Frame, detector: Detector) -> None:
        pose = self._pose + self._velocity
        match = self._template.align(frame, pose)
        x1, y1, x2, y2 = pose.tolist()
        if match < LOST_BELOW or not (
            0 < x1 + x2 < 2 * frame.width and 0 < y1 + y2 < 2 * frame.height
        ):
            if (found := detector.nearby(frame, self.box)) is None:
                self.visible = False
            else:
                self.restart(frame, found)
            return
        self._velocity, self._pose = (pose - self._pose) * MOMENTUM, pose
        if self._gliding:
            share = 1 - math.exp((self.seen_s - frame.time_s) / GLIDE_S)
            self._aim += share * (self._goal - self._aim)
            self._offset += share * (self._aim - self._offset)
            pose = pose + self._offset
        self.box, self.seen_s = pose, frame.time_s
        if match < RENEW_BELOW:
            self._template, self._pose = Template(frame, self.box), self.box
            self._aim, self._goal = self._aim - self._offset, self._goal - self._offset
            self._offset, self._changed = np.zeros(4), True
        wait_s = TRIAL_S if not self.believed else CHECK_S if self._changed else math.inf
        if frame.time_s - self._checked_s >= wait_s:
            self._check(frame, detector)

    def _check(self, frame: Frame, detector: Detector) -> None:
        self._checked_s = frame.time_s
        found = detector.nearby(frame, self.box, hard=self.misses % 2 == 1)
        if found is None:
            self.misses += 1
            if self.believed:
                self.visible = self.resemblance(frame, self.box) >= LOST_BELOW
            else:
                self.visible = self.misses < TRIAL_HITS
            return
        self.hits += 1
        self._look, self._changed = Template(frame, found), False
        if np.abs(found - self.box).max() > DRIFT * side_of(self.box):
            self._goal, self._gliding = found - self._pose, True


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

    def update(self, frame: Frame) -> list[Track]:
        """Return the tracks in view. Those that never become `believed` are false detections."""
        for track in self._tracks:
            if track.visible:
                track.follow(frame, self._detector)
        self._tracks = [track for track in self._tracks if track.visible or track.believed]
        visible = [track for track in self._tracks if track.visible]
        wait_s = SEARCH_S if not visible else NEWCOMER_S if self._everyone else LARGER_FACE_S
        if frame.time_s - self._searched_s >= wait_s:
            self._search(frame, visible)
        return visible

    def forget_before(self, time_s: float) -> None:
        """Forget the people who were last seen before `time_s`."""
        self._tracks = [track for track in self._tracks if track.seen_s >= time_s]

    def _search(self, frame: Frame, visible: list[Track]) -> None:
        self._searched_s = frame.time_s
        wants_any = self._everyone or not visible
        thorough = wants_any and self._searches % THOROUGH_EVERY == 1
        self._searches += 1
        shorter = min(frame.height, frame.width)
        least = 0.0 if wants_any else 1.3 * max(side_of(track.box) for track in visible)
        scale = min(1.0, SEARCH_PX[thorough] / shorter, self._detector.face_px / max(least, 1))
        found = self._detector.find(frame, frame.bounds, scale, (least, 2 * shorter), thorough)
        for box in sorted(found, key=side_of, reverse=True):
            if any(overlap(box, track.box) > 0.3 for track in visible):
                continue
            if self._detector.confirm(frame, box):
                visible.append(self._adopt(frame, box, alone=not visible))
                if not self._everyone:
                    break

    def _adopt(self, frame: Frame, box: np.ndarray, alone: bool) -> Track:
        def likeness(track: Track) -> float:
            needed = LOST_BELOW if overlap(box, track.box) > 0.3 else SAME_PERSON
            return track.resemblance(frame, box) - needed

        known = max((t for t in self._tracks if not t.visible), key=likeness, default=None)
        if known is not None and (likeness(known) > 0 or (alone and not self._everyone)):
            known.restart(frame, box)
            return known
        self._tracks.append(Track(frame, box))
        return self._tracks[-1]
