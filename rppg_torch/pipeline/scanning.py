"""One pass over the frames, which leaves only traces."""

import bisect
from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.options import PULSE_BAND_HZ
from rppg_torch.errors import NoFaceError, TooShortError, VideoError
from rppg_torch.faces.detectors import make_detector, side_of
from rppg_torch.faces.tracking import Track, Tracker
from rppg_torch.functional.estimator import BACKGROUND_GRID, Clock, Traces, gather_traces
from rppg_torch.pipeline.regions import Region
from rppg_torch.pipeline.settings import FACE_ROIS, MIN_DURATION_S, Box, Settings
from rppg_torch.video.frame import Frame
from rppg_torch.video.read_ahead import read_ahead
from rppg_torch.video.sources import Source, open_source

Progress = Callable[[float, float | None], None]  # seconds read, and the total if it is known
MIN_FPS = 3.0
BACKGROUND_ROWS = 48  # of the frame are read; a lamp changes them all alike
PASSING_SHARE = 0.25  # a face in view for less than this share of another's time is passing by
CPU = torch.device("cpu")


@dataclass
class Scan:
    """One region of one video, with every signal on `clock`."""

    name: str
    roi: str | Box
    clock: Clock
    traces: Traces  # a batch of one
    greens: Tensor | None = None  # (rows, cols, T), for a map
    picture: Tensor | None = None
    warnings: list[str] = field(default_factory=list)


class Scanner:
    """Takes frames one at a time, and keeps each region's traces."""

    def __init__(self, name: str, settings: Settings, device: torch.device = CPU) -> None:
        self._name, self._settings, self._device = name, settings, device
        self._face_rois = [roi for roi in dict.fromkeys(settings.rois) if roi in FACE_ROIS]
        self._tracker = None
        if self._face_rois:
            self._tracker = Tracker(make_detector(settings.face_model), everyone=settings.everyone)
        self._people: dict[Track, dict[str, Region]] = {}
        self._fixed = {roi: self._region(roi) for roi in settings.rois if roi not in FACE_ROIS}
        self._fixed_boxes: list[np.ndarray] = []
        self._size, self._bounds = (0, 0), np.zeros(4)
        self.time_s: list[float] = []
        self._backgrounds: list[np.ndarray] = []
        self._codings: list[tuple[bool, bool]] = []

    def _region(self, roi: str | Box) -> Region:
        return Region(roi, self._settings, self._device)

    def _fit(self, roi: str | Box, frame: Frame) -> np.ndarray:
        box = frame.bounds if roi == "frame" else np.clip(roi, 0, np.tile(frame.bounds[2:], 2))
        if (box[2:] <= box[:2]).any():
            raise ValueError(
                f"the roi {roi} lies outside {self._name}, which is {frame.width}x{frame.height}"
            )
        return box

    def add(self, frame: Frame) -> None:
        if self._size != (frame.height, frame.width):
            self._size, self._bounds = (frame.height, frame.width), frame.bounds
            self._fixed_boxes = [self._fit(roi, frame) for roi in self._fixed]
        self.time_s.append(frame.time_s)
        self._codings.append(frame.coding)
        row_step = max(frame.height // BACKGROUND_ROWS, 1)
        self._backgrounds.append(frame.means(self._bounds, BACKGROUND_GRID, row_step))
        for region, box in zip(self._fixed.values(), self._fixed_boxes):
            region.add(frame, box)
        for track in self._tracker.update(frame) if self._tracker else ():
            if track not in self._people:
                self._people = {t: r for t, r in self._people.items() if t.visible or t.believed}
                self._people[track] = {roi: self._region(roi) for roi in self._face_rois}
            for region in self._people[track].values():
                region.add(frame, track.box)

    def forget_before(self, time_s: float) -> None:
        count = bisect.bisect_left(self.time_s, time_s)
        del self.time_s[:count], self._backgrounds[:count], self._codings[:count]
        for regions in (self._fixed, *self._people.values()):
            for region in regions.values():
                region.forget_before(time_s)
        self._people = {t: r for t, r in self._people.items() if r[self._face_rois[0]].time_s}
        if self._tracker:
            self._tracker.forget_before(time_s)

    def _check_clock(self) -> Clock:
        clock = Clock(self.time_s or [0.0])
        if clock.duration_s < MIN_DURATION_S - 1e-3:
            length = int(10 * clock.duration_s + 1e-3) / 10
            raise TooShortError(
                f"{self._name} is {length:.1f} s long; a heart rate needs at least "
                f"{MIN_DURATION_S:g} s"
            )
        if clock.video_fps < MIN_FPS:
            raise VideoError(
                f"{self._name} has {clock.video_fps:.1f} frames a second; a heart rate needs at "
                f"least {MIN_FPS:g}. If its clock is wrong, give its fps"
            )
        return clock

    def _chosen_people(self, clock: Clock) -> list[dict[str, Region]]:
        """Return those who stay long enough: the largest, or everyone from left to right."""
        people = [regions for track, regions in self._people.items() if track.believed]
        faces = [regions[self._face_rois[0]] for regions in people]
        seen_s = [len(face.time_s) / clock.video_fps for face in faces]
        if not people:
            raise NoFaceError(
                f"no face was found in {self._name}; face the camera in even light, or give a roi"
            )
        if max(seen_s) < MIN_DURATION_S - 1e-3:
            raise NoFaceError(
                f"a face is in view for only {max(seen_s):.1f} s of {self._name}; a heart rate "
                f"needs at least {MIN_DURATION_S:g} s"
            )
        boxes = [np.median(face.boxes, 0) for face in faces]
        stay = [k for k, seen in enumerate(seen_s) if seen >= MIN_DURATION_S - 1e-3]
        if self._settings.everyone:
            return [people[k] for k in sorted(stay, key=lambda k: boxes[k][0])]
        stay = [k for k in stay if seen_s[k] >= PASSING_SHARE * max(seen_s)]
        return [people[max(stay, key=lambda k: side_of(boxes[k]))]]

    def scans(self) -> list[Scan]:
        """Return a scan per roi, in their order; for a face, one per chosen person."""
        clock = self._check_clock()
        people = self._chosen_people(clock) if self._tracker else []
        whole = torch.from_numpy(np.array(self._backgrounds)).permute(2, 3, 1, 0)
        whole = clock.take(whole, self.time_s)
        coding = clock.take(torch.from_numpy(np.array(self._codings, np.float32)).T, self.time_s)
        return [
            self._scan(regions[roi], clock, whole, coding)
            for roi in self._settings.rois
            for regions in (people if roi in FACE_ROIS else [self._fixed])
        ]

    def _scan(self, region: Region, clock: Clock, whole: Tensor, coding: Tensor) -> Scan:
        times = region.time_s
        boxes = torch.from_numpy(np.array(region.boxes, np.float32)).T
        traces = gather_traces(
            present=clock.present(times)[None],
            top_hz=clock.top_hz,
            cells={k: clock.take(each.traces(), times)[None] for k, each in region.poolers.items()},
            boxes=clock.take(boxes, times)[None],
            background=whole[None],
            size=self._size,
            is_face=region.roi in FACE_ROIS,
            coding=coding[None],
        )
        scan = Scan(self._name, region.roi, clock, traces)
        if region.map:
            scan.greens, scan.picture = clock.take(region.map.traces(), times), region.map.picture()
        if clock.top_hz < PULSE_BAND_HZ[1]:
            scan.warnings.append(
                f"{self._name} has {clock.video_fps:.1f} frames a second, so only rates up to "
                f"{60 * clock.top_hz:.0f} bpm were looked for"
            )
        return scan

    def check_maps(self, frames: float) -> None:
        """Refuse at once a map that would be too large by the end."""
        for region in self._fixed.values():
            if region.map:
                region.map.check_size(frames)


def scan_source(
    source: Source,
    settings: Settings,
    device: torch.device = CPU,
    *,
    threads: int = 0,
    progress: Progress | None = None,
) -> list[Scan]:
    """Read a source once, and return the traces of its regions."""
    with open_source(source, fps=settings.fps, decoder=settings.decoder, threads=threads) as reader:
        scanner = Scanner(reader.name, settings, device)
        with (
            nullcontext(reader.frames())
            if threads == 1
            else closing(read_ahead(reader.frames())) as frames
        ):
            for index, frame in enumerate(frames):
                scanner.add(frame)
                if index % 32 == 31 and reader.duration_s and frame.time_s:
                    scanner.check_maps(index * reader.duration_s / frame.time_s)
                if index % 32 == 31 and progress:
                    progress(frame.time_s, reader.duration_s)
    try:
        scans = scanner.scans()
    except TooShortError as error:
        raise TooShortError("; ".join([*reader.warnings, str(error)])) from None
    for scan in scans:
        scan.warnings[:0] = reader.warnings
    return scans
