"""One pass over the frames, which leaves only a scan."""

import itertools
import math
import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from rppg_torch._kernels.cpu.threads import on_this_thread
from rppg_torch._system.locations import located
from rppg_torch.errors import TooShortError
from rppg_torch.faces.models import make_detector
from rppg_torch.faces.people import choose_people, is_behind, no_face
from rppg_torch.faces.track import Track
from rppg_torch.faces.tracking import Tracker
from rppg_torch.functional import estimator
from rppg_torch.functional.estimator import Clock, TimedClock
from rppg_torch.functional.vitals import MIN_VARIABILITY_FPS
from rppg_torch.pipeline.frames.crops import Sink
from rppg_torch.pipeline.frames.given import add_given
from rppg_torch.pipeline.frames.log import Log
from rppg_torch.pipeline.frames.motion import MotionRecorder, Places
from rppg_torch.pipeline.frames.recorder import RegionRecorder
from rppg_torch.pipeline.frames.skin import search_for_skin
from rppg_torch.pipeline.limits import check_clock, check_in_view, is_long_enough
from rppg_torch.pipeline.rois import FACE_ROIS, Box, Shape
from rppg_torch.pipeline.scan.contents import Reading, Scan
from rppg_torch.pipeline.settings import Settings
from rppg_torch.video.chunk import Chunk
from rppg_torch.video.files import hardware
from rppg_torch.video.reader import Reader, Span
from rppg_torch.video.sources import Source, open_source

Progress = Callable[[float, float | None], None]  # seconds read, and the total if it is known


class Scanner:
    """Takes chunks of frames on any device, and keeps each region's cells on the host."""

    def __init__(self, name: str, settings: Settings, sink: Sink | None = None) -> None:
        self._name, self._settings, self._sink, self._keys = name, settings, sink, itertools.count()
        self._face_rois = [roi for roi in dict.fromkeys(settings.rois) if roi in FACE_ROIS]
        self._tracker = None
        if self._face_rois:
            self._tracker = Tracker(make_detector(settings.face_model), everyone=settings.everyone)
        self._people: dict[Track, dict[str, RegionRecorder]] = {}
        self._sightings: dict[Track, Log] = {}
        self._given = {roi: self._region(roi) for roi in settings.rois if roi not in FACE_ROIS}
        self._size, self._count, self.start_s = (0, 0), 0, 0.0
        self.frames, self._motion = Log(), MotionRecorder()

    def _region(self, roi: str | Box | Shape) -> RegionRecorder:
        return RegionRecorder(roi, self._settings, next(self._keys), self._sink)

    def _add_faces(self, numbers: np.ndarray, chunk: Chunk) -> Places:
        if not self._tracker:
            return {}
        places, (square, back) = {}, chunk.squared()
        paths = self._tracker.update(square)
        for track, path in paths.items():
            self._sightings.setdefault(track, Log()).add(numbers[np.isfinite(path[:, 0])])
            if track not in self._people:
                if not self._settings.everyone and is_behind(path, [*paths.values()]):
                    continue  # Such a face is only counted.
                self._people[track] = {roi: self._region(roi) for roi in self._face_rois}
            for region in self._people[track].values():
                places[region], region.degrees = path * back, track.view.degrees
                region.add(numbers, square, path, to_stored=back[:4])
        self._people = {t: own for t, own in self._people.items() if t.visible or t.believed}
        self._sightings = {t: x for t, x in self._sightings.items() if t.visible or t.believed}
        return places

    def add(self, chunk: Chunk) -> None:
        numbers = self._count + np.arange(len(chunk))
        self.start_s = self.start_s if self._count else chunk.time_s[0]
        row_step = estimator.background_row_step(chunk.size[0])
        background = chunk.means(chunk.bounds[None], estimator.BACKGROUND_GRID, row_step)[:, 0]
        from_start = replace(chunk, time_s=chunk.time_s - self.start_s)
        places = add_given([*self._given.values()], numbers, from_start, self._name)
        places |= self._add_faces(numbers, from_start)
        self._motion.add(numbers, chunk, places)
        self.frames.add(numbers, time_s=chunk.time_s, background=background)
        self._size, self._count = chunk.size, self._count + len(chunk)

    def forget_before(self, time_s: float) -> None:
        number = self._count - int((self.frames["time_s"] >= time_s).sum())
        regions = [x for own in (self._given, *self._people.values()) for x in own.values()]
        for log in (
            self.frames,
            self._motion.log,
            *self._sightings.values(),
            *(x for r in regions for x in (r.frames, r.body)),
        ):
            log.forget_before(number)
        self._people = {t: r for t, r in self._people.items() if r[self._face_rois[0]].frames}
        self._sightings = {track: log for track, log in self._sightings.items() if log}
        if self._tracker:
            self._tracker.forget_before(time_s - self.start_s)

    def _chosen_people(self, clock: Clock, is_live: bool) -> list[dict[str, RegionRecorder]]:
        tracks = [track for track in self._people if track.visible or not is_live]
        people = [self._people[track] for track in tracks if track.believed]
        if not people:
            raise no_face(self._name, self._settings.face_model)
        paths = [regions[self._face_rois[0]].frames["boxes"] for regions in people]
        check_in_view(self._name, max(map(len, paths)) / clock.read.fps, is_face=True)
        stays = [len(path) for path in paths if is_long_enough(len(path) / clock.read.fps)]
        keeps_all = self._settings.everyone or self._settings.keeps_each_person
        return [people[k] for k in choose_people(paths, min(stays), keeps_all)]

    def _check_shapes(self, clock: Clock) -> None:
        for roi, region in self._given.items():
            if isinstance(roi, Shape) and roi.per_frame:
                roi.check_length(self._count, self._name)
                check_in_view(self._name, len(region.frames) / clock.read.fps, is_face=False)

    def _reading(self, duration_s: float | None) -> Reading:
        settings, stop_s = self._settings, self._settings.stop_s or math.inf
        return Reading(
            everyone=bool(settings.everyone),
            start_s=float(settings.start_s),
            stop_s=float(stop_s) if stop_s < (duration_s or math.inf) else None,
            fps=settings.fps and float(settings.fps),
            rotate=int(settings.rotate),
            decoder=settings.decoder,
            face_model=os.path.basename(settings.face_model) if settings.face_model else None,
            map_cell_px=settings.map_cell_px and float(settings.map_cell_px),
        )

    def scan(self, reader: Reader | None = None) -> Scan:
        """Return a region for each roi, in their order; for a face, one for each chosen person.

        `reader` is where the frames came from, unless they are live. Only whoever is in view now
        can then be chosen.
        """
        left_out_s = np.sort(np.array(reader.left_out_s if reader else [], float))
        clock = TimedClock(self.frames["time_s"] if self.frames else [0.0], left_out_s)
        check_clock(self._name, clock, self._settings.band_bpm)
        self._check_shapes(clock)
        people = self._chosen_people(clock, reader is None) if self._tracker else []
        numbers, compared = self.frames["numbers"], self._motion.log["numbers"]
        regions = [
            recorders[roi].region(numbers, compared)
            for roi in self._settings.rois
            for recorders in (people if roi in FACE_ROIS else [self._given])
        ]
        seen = [np.isin(numbers, x["numbers"]) for t, x in self._sightings.items() if t.believed]
        return Scan(
            source=reader.name if reader else self._name,
            time_s=torch.from_numpy(self.frames["time_s"]),
            regions=tuple(regions),
            _left_out_s=left_out_s,
            _frame_size=self._size,
            _background=self.frames.at("background", numbers).permute(2, 3, 1, 0).contiguous(),
            _compared=torch.from_numpy(compared - numbers[0]),
            _cell_shifts=self._motion.log.at("cells", compared).transpose(0, 1),
            _faces_seen=torch.from_numpy(np.array(seen, bool).reshape(-1, len(numbers))),
            _reading=self._reading(reader.duration_s if reader else None),
            _bits_per_pixel=reader.bits_per_pixel if reader else None,
            _warnings=tuple(reader.warnings) if reader else (),
        )

    def check_maps(self, share_read: float) -> None:
        """Refuse at once a map that would be too large when all of the video has been read."""
        people = [regions for track, regions in self._people.items() if track.believed]
        if not self._settings.everyone and len(people) > 1:
            people = []  # It is not yet known whose map is wanted.
        for region in (x for own in (self._given, *people) for x in own.values()):
            if region.map:
                region.map.check_size(self._count / share_read)


def scan_video(
    source: Source,
    settings: Settings,
    *,
    threads: int = 0,
    progress: Progress | None = None,
    sink: Sink | None = None,
    gpu: int | None = None,
) -> Scan:
    """Read a video once, after any search for skin. `sink` gets its regions' `Crops`."""
    try:
        return _scanned(source, settings, threads, progress, sink, gpu)
    except torch.OutOfMemoryError:
        if gpu is None or settings.custom_methods:  # A network would get its crops twice.
            raise
    hardware.say_once(hardware.FULL)
    return _scanned(source, settings, threads, progress, sink, None)


def _scanned(
    source: Source,
    settings: Settings,
    threads: int,
    progress: Progress | None,
    sink: Sink | None,
    gpu: int | None,
) -> Scan:
    source, span = located(source), Span(settings.start_s, settings.stop_s)
    opened = partial(
        open_source, source, fps=settings.fps, decoder=settings.decoder, threads=threads, gpu=gpu
    )

    def name_of(reader: Reader) -> str:
        return reader.name if span == Span() else f"{reader.name} {span}"

    if "skin" in settings.rois:
        with opened() as reader, reader.chunks(span, settings.rotate, ahead=threads != 1) as chunks:
            skin = search_for_skin(chunks, name_of(reader), settings)
        settings = replace(settings, rois=tuple(skin if x == "skin" else x for x in settings.rois))
    with opened() as reader:
        reader.may_hold_frames = not settings.custom_methods  # a network would fall behind
        if not settings.needs_every_frame:
            reader.thin_to(
                max(settings.band_bpm[1] / 60 / estimator.USABLE_SHARE, MIN_VARIABILITY_FPS)
            )
        scanner = Scanner(name_of(reader), settings, sink)
        total_s = span.length_s(reader.duration_s)
        threading = nullcontext() if settings.custom_methods else on_this_thread()
        with reader.chunks(span, settings.rotate, ahead=threads != 1) as chunks, threading:
            for chunk in chunks:
                scanner.add(chunk)
                if read_s := float(chunk.time_s[-1] - scanner.start_s):
                    scanner.check_maps(read_s / max(total_s or 0, read_s))
                    if progress:
                        progress(read_s, total_s)
    try:
        return scanner.scan(reader)
    except TooShortError as error:
        raise TooShortError("; ".join([*reader.warnings, str(error)])) from None
