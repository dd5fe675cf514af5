"""Faces followed through a video, each keeping its identity.

A template moves each box on every frame, to a fraction of a pixel. The detector, which is slow
and jitters, only starts tracks, checks them and corrects their drift.
"""

import math
from itertools import cycle

import numpy as np

from rppg_torch._core.template import LOST_BELOW, MOMENTUM, RENEW_BELOW
from rppg_torch.faces.detectors import EQUALISED, UPRIGHT, Detector, View, overlap, side_of
from rppg_torch.faces.template import Template
from rppg_torch.video.frame import Frame

SEARCH_PX = (240, 480)  # the frame's shorter side in a usual and in a thorough search
THOROUGH_EVERY = 3  # searches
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


class Track:
    """One person. `box` is where they were last seen, and `visible` whether that was now."""

    def __init__(self, frame: Frame, box: np.ndarray, view: View) -> None:
        self.hits = self.misses = 0
        self.restart(frame, box, view)

    @property
    def believed(self) -> bool:
        return self.hits >= TRIAL_HITS

    def restart(self, frame: Frame, box: np.ndarray, view: View) -> None:
        self.view = UPRIGHT if view == EQUALISED else view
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
            if (found := detector.nearby(frame, self.box, self.view)) is None:
                self.visible = False
            else:
                self.restart(frame, found, self.view)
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
        # A box that still matches its first template has not drifted, whatever the detector says.
        if self._changed and np.abs(found - self.box).max() > DRIFT * side_of(self.box):
            self._goal, self._gliding = found - self._pose, True
        self._look, self._changed = Template(frame, found), False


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

    def _views(self, visible: list[Track]) -> list[View]:
        """Choose the ways of looking in this search. Unusual ones take turns, to bound its cost."""
        thorough = self._searches % THOROUGH_EVERY == 1
        if visible and not self._everyone:
            return [UPRIGHT]
        if not self._tracks and self._searches == ALL_VIEWS_AT:
            return [EQUALISED, *self._detector.other_views]
        known = [track.view for track in self._tracks if not track.visible]
        others = [next(self._other_views)] if self._searches > ALL_VIEWS_AT else []
        return list(dict.fromkeys([EQUALISED if thorough else UPRIGHT, *known, *others]))

    def _search(self, frame: Frame, visible: list[Track]) -> None:
        shorter, count = min(frame.height, frame.width), len(visible)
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
        self._searched_s, self._searches = frame.time_s, self._searches + 1

    def _adopt(self, frame: Frame, box: np.ndarray, view: View, alone: bool) -> Track:
        def likeness(track: Track) -> float:
            needed = LOST_BELOW if overlap(box, track.box) > SAME_PLACE else SAME_PERSON
            return track.resemblance(frame, box) - needed

        known = max((t for t in self._tracks if not t.visible), key=likeness, default=None)
        if known is not None and (likeness(known) > 0 or (alone and not self._everyone)):
            known.restart(frame, box, view)
            return known
        self._tracks.append(Track(frame, box, view))
        return self._tracks[-1]
