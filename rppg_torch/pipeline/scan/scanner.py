"""One pass over the frames, which leaves only traces."""

import bisect
import itertools
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.devices import CPU
from rppg_torch.errors import NoFaceError, TooShortError
from rppg_torch.faces.models import make_detector
from rppg_torch.faces.people import choose_people, no_face
from rppg_torch.faces.tracking import Track, Tracker
from rppg_torch.functional.estimator import (
    BACKGROUND_GRID,
    USABLE_SHARE,
    Clock,
    Scene,
    background_row_step,
    gather_traces,
)
from rppg_torch.functional.methods import FOREHEAD
from rppg_torch.functional.vitals import MIN_VARIABILITY_FPS
from rppg_torch.pipeline.rois import FACE_ROIS, Area, Box, Boxes, Shape
from rppg_torch.pipeline.scan.crops import Sink
from rppg_torch.pipeline.scan.motion import MotionRecorder
from rppg_torch.pipeline.scan.recorder import Region, turned_crop
from rppg_torch.pipeline.scan.result import Scan, check_clock, is_long_enough, too_short
from rppg_torch.pipeline.settings import Settings
from rppg_torch.video.frame import Frame
from rppg_torch.video.read_ahead import read_ahead
from rppg_torch.video.reader import Span
from rppg_torch.video.sources import Source, open_source

Progress = Callable[[float, float | None], None]  # seconds read, and the total if it is known
PROGRESS_FRAMES = 32


class Scanner:
    """Takes frames one at a time, and keeps each region's traces."""

    def __init__(
        self, name: str, settings: Settings, device: torch.device = CPU, sink: Sink | None = None
    ) -> None:
        self._name, self._settings, self._device = name, settings, device
        self._sink, self._keys = sink, itertools.count()
        self._face_rois = [roi for roi in dict.fromkeys(settings.rois) if roi in FACE_ROIS]
        self._tracker = None
        if self._face_rois:
            self._tracker = Tracker(make_detector(settings.face_model), everyone=settings.everyone)
        self._people: dict[Track, dict[str, Region]] = {}
        self._given = {roi: self._region(roi) for roi in settings.rois if roi not in FACE_ROIS}
        self._fixed_areas: dict[str | Box | Shape, Area] = {}
        self._size, self._bounds = (0, 0), np.zeros(4)
        self._forgotten = 0  # frames before the first in the lists below
        self.time_s: list[float] = []
        self._backgrounds: list[np.ndarray] = []
        self._codings: list[tuple[bool, bool]] = []
        self._motion = MotionRecorder()

    def _region(self, roi: str | Box | Shape) -> Region:
        return Region(roi, self._settings, self._device, next(self._keys), self._sink)

    def _fit(self, roi: str | Box | Shape, frame: Frame) -> Area:
        """Place a roi that never moves."""
        if roi == "frame":
            return Area(frame.bounds)
        area = (roi if isinstance(roi, Shape) else Boxes(np.array(roi))).area(0, frame.bounds)
        if area is None:
            which = "is empty or" if isinstance(roi, Shape) else roi
            raise ValueError(
                f"the roi {which} lies outside {self._name}, which is {frame.width}x{frame.height}"
            )
        return area

    def _add_to(
        self, region: Region, number: int, frame: Frame, area: Area, motion: MotionRecorder | None
    ) -> None:
        region.add(number, frame, area, motion)
        if region.streams:
            region.add_crops(frame.time_s - self.time_s[0], frame, area)

    def add(self, frame: Frame) -> None:
        if self._size != (frame.height, frame.width):
            fixed = [roi for roi in self._given if not (isinstance(roi, Shape) and roi.per_frame)]
            self._fixed_areas = {roi: self._fit(roi, frame) for roi in fixed}
            self._size, self._bounds = (frame.height, frame.width), frame.bounds
        number, row_step = self._forgotten + len(self.time_s), background_row_step(frame.height)
        self.time_s.append(frame.time_s)
        self._codings.append(frame.coding)
        self._backgrounds.append(frame.means(self._bounds, BACKGROUND_GRID, row_step))
        motion = self._motion if self._motion.add(number, frame) else None
        for roi, region in self._given.items():
            if area := self._fixed_areas.get(roi) or roi.area(number, self._bounds):
                self._add_to(region, number, frame, area, motion)
        for track in self._tracker.update(frame) if self._tracker else ():
            if track not in self._people:
                self._people = {t: r for t, r in self._people.items() if t.visible or t.believed}
                self._people[track] = {roi: self._region(roi) for roi in self._face_rois}
            for region in self._people[track].values():
                region.degrees = track.view.degrees
                self._add_to(region, number, frame, Area(track.box), motion)

    def forget_before(self, time_s: float) -> None:
        count = bisect.bisect_left(self.time_s, time_s)
        del self.time_s[:count], self._backgrounds[:count], self._codings[:count]
        self._forgotten += count
        self._motion.forget_before(self._forgotten)
        for regions in (self._given, *self._people.values()):
            for region in regions.values():
                region.forget_before(self._forgotten)
        self._people = {t: r for t, r in self._people.items() if r[self._face_rois[0]].numbers}
        if self._tracker:
            self._tracker.forget_before(time_s)

    def _chosen_people(self, clock: Clock) -> list[dict[str, Region]]:
        people = [regions for track, regions in self._people.items() if track.believed]
        if not people:
            raise no_face(self._name, self._settings.face_model)
        paths = [regions[self._face_rois[0]].boxes for regions in people]
        stays = [len(path) for path in paths if is_long_enough(len(path) / clock.read_fps)]
        if not stays:
            seen_s = max(map(len, paths)) / clock.read_fps
            raise NoFaceError(too_short("a face is in view for only", seen_s, f"of {self._name}"))
        return [people[k] for k in choose_people(paths, min(stays), self._settings.everyone)]

    def _check_shapes(self, clock: Clock) -> None:
        for roi, region in self._given.items():
            if isinstance(roi, Shape) and roi.per_frame:
                roi.check_length(len(self.time_s), self._name)
                if not is_long_enough(seen_s := len(region.numbers) / clock.read_fps):
                    cause = "the roi is in view for only"
                    raise TooShortError(too_short(cause, seen_s, f"of {self._name}"))

    def scans(self, left_out_s: Sequence[float] = ()) -> list[Scan]:
        """Return a scan per roi, in their order; for a face, one per chosen person."""
        clock = Clock(self.time_s or [0.0], left_out_s)
        warnings = check_clock(self._name, clock, self._settings.band_bpm)
        self._check_shapes(clock)
        people = self._chosen_people(clock) if self._tracker else []
        background = torch.from_numpy(np.array(self._backgrounds)).permute(2, 3, 1, 0)
        scene = Scene(clock.take(background)[None], self._size)
        coding = torch.from_numpy(np.array(self._codings, np.float32)).T[None]
        return [
            self._scan(regions[roi], clock, scene, coding, warnings)
            for roi in self._settings.rois
            for regions in (people if roi in FACE_ROIS else [self._given])
        ]

    def _scan(
        self, region: Region, clock: Clock, scene: Scene, coding: Tensor, warnings: list[str]
    ) -> Scan:
        frames, index = len(self.time_s), torch.tensor(region.numbers, device=CPU) - self._forgotten

        def on_frames(values: Tensor) -> Tensor:  # (..., frames seen) -> (1, ..., frames)
            if len(index) < frames:
                values = values.new_zeros(*values.shape[:-1], frames).index_copy_(-1, index, values)
            return values[None]

        seen = on_frames(torch.ones_like(index, dtype=torch.bool))
        covered = region.poolers["auto"].covered()
        traces = gather_traces(
            clock,
            {name: on_frames(pooler.traces()) for name, pooler in region.poolers.items()},
            seen=seen,
            covered=None if covered is None else on_frames(covered),
            boxes=on_frames(torch.from_numpy(np.array(region.boxes, np.float32)).T),
            scene=scene,
            is_face=region.roi in FACE_ROIS,
            coding=coding,
        )
        scan = Scan(
            self._name,
            "face" if region.roi in FACE_ROIS else "region",
            clock,
            traces,
            body=self._motion.body(region.body, clock, self._forgotten, region.degrees),
            warnings=[*warnings],
            region=region.key,
        )
        for stream in region.streams:
            stream.flush()
        if region.roi == "forehead":
            scan.crop = turned_crop(FOREHEAD, region.degrees)
        if region.map:
            scan.greens = clock.take_seen(on_frames(region.map.traces()), seen)[0]
            scan.picture = region.map.picture()
        return scan

    def check_maps(self, frames: float) -> None:
        """Refuse at once a map that would be too large by the end."""
        for region in self._given.values():
            if region.map:
                region.map.check_size(frames)


def scan_source(
    source: Source,
    settings: Settings,
    device: torch.device = CPU,
    *,
    threads: int = 0,
    progress: Progress | None = None,
    sink: Sink | None = None,
    gpu: int | None = None,
) -> list[Scan]:
    """Read a source once, and return the traces of its regions. `sink` gets their `Crops`."""
    span = Span(settings.start_s, settings.stop_s)
    opened = open_source(
        source, fps=settings.fps, decoder=settings.decoder, threads=threads, gpu=gpu
    )
    with opened as reader:
        reader.may_hold_frames = not settings.custom_methods  # a network would fall behind
        if not settings.needs_every_frame:
            reader.thin_to(max(settings.band_bpm[1] / 60 / USABLE_SHARE, MIN_VARIABILITY_FPS))
        name = reader.name if span == Span() else f"{reader.name} {span}"
        scanner, wanted = (
            Scanner(name, settings, device, sink),
            reader.frames_in(span, settings.rotate),
        )
        total_s = span.length_s(reader.duration_s)
        direct = threads == 1 or reader.works_ahead
        with nullcontext(wanted) if direct else closing(read_ahead(wanted)) as frames:
            for count, frame in enumerate(frames, 1):
                scanner.add(frame)
                if count % PROGRESS_FRAMES == 0 and (read_s := frame.time_s - scanner.time_s[0]):
                    scanner.check_maps(count * (total_s or 0) / read_s)
                    if progress:
                        progress(read_s, total_s)
    try:
        scans = scanner.scans(reader.left_out_s)
    except TooShortError as error:
        raise TooShortError("; ".join([*reader.warnings, str(error)])) from None
    for scan in scans:
        scan.name, scan.warnings = reader.name, reader.warnings + scan.warnings
        scan.bits_per_pixel = reader.bits_per_pixel
    return scans
