"""The regions and the part of a scan that options ask for, and the refusal of what needs pixels."""

import math
import os
from dataclasses import replace

import numpy as np
import torch

from rppg_torch.errors import RppgError, VideoError
from rppg_torch.faces.people import choose_people
from rppg_torch.functional.estimator import TimedClock
from rppg_torch.functional.methods import METHODS
from rppg_torch.pipeline.limits import check_clock, check_in_view, is_long_enough
from rppg_torch.pipeline.rois import FACE_ROIS, Box, Shape, roi_identity, roi_name
from rppg_torch.pipeline.scan.contents import Region, Scan
from rppg_torch.pipeline.settings import Settings
from rppg_torch.video.reader import Span


class NeedsPixelsError(RppgError, ValueError):
    """An option cannot be served from a scan."""


def _lacks(name: str, lack: str, options: str) -> NeedsPixelsError:
    return NeedsPixelsError(f"{name} {lack}, and holds no pixels; scan the video again {options}")


def _check_reading(scan: Scan, settings: Settings, name: str) -> None:
    """An option that is left at its default accepts whatever the scan was made with."""
    made, default = scan._reading, Settings()
    face_model = settings.face_model and os.path.basename(settings.face_model)
    for option, flag, is_same in (
        ("rotate", "--rotate", settings.rotate % 360 == made.rotate % 360),
        ("decoder", "--decoder", settings.decoder == made.decoder),
        ("face_model", "--face-model", face_model == made.face_model),
        ("map_cell_px", "--map-cell", settings.map_cell_px == made.map_cell_px),
    ):
        if (wanted := getattr(settings, option)) != getattr(default, option) and not is_same:
            was = f"was scanned with {option}={getattr(made, option)!r}"
            raise _lacks(name, was, f"with {option}={wanted!r} ({flag} {wanted})")
    if settings.every_frame and len(scan._left_out_s):
        lack = f"left out {len(scan._left_out_s)} frames"
        raise _lacks(name, lack, "with every_frame=True (--every-frame)")
    if settings.custom_methods:
        raise NeedsPixelsError(
            f"the method {settings.custom_methods[0].name} needs pictures, and {name} holds no "
            "pixels; give it the video, since scanning again would not keep them either"
        )


def _at_rate(scan: Scan, fps: float | None, name: str) -> Scan:
    """Time the frames by their numbers, as a reader does when it is given a frame rate."""
    if fps is None or fps == scan._reading.fps:
        return scan
    if (scan._reading.start_s, scan._reading.stop_s) != (0, None):
        raise _lacks(name, "is only a part of its video", f"with fps={fps:g} (--fps {fps:g})")
    read = len(scan.time_s)
    numbers = np.concatenate([scan.time_s, scan._left_out_s]).argsort(kind="stable").argsort()
    return replace(
        scan,
        time_s=torch.from_numpy(numbers[:read] / fps),
        _left_out_s=numbers[read:] / fps,
        _reading=scan._reading._replace(fps=fps),
    )


def _within(scan: Scan, settings: Settings, name: str) -> Scan:
    scanned = Span(scan._reading.start_s, scan._reading.stop_s)
    if settings.needs_whole_video and scanned != Span():
        raise _lacks(name, f"holds only the part {scanned}", "with no start_s and no stop_s")
    start_s = settings.start_s or scanned.start_s
    stop_s = settings.stop_s or scanned.stop_s
    if not scanned.start_s <= start_s < (stop_s or math.inf) <= (scanned.stop_s or math.inf):
        remedy = (
            f"{Span(settings.start_s, settings.stop_s)}, by start_s and stop_s (--start, --stop)"
        )
        raise _lacks(name, f"holds only the part {scanned}", remedy)
    span = Span(start_s, stop_s)
    if not span.among(scan.time_s.numpy()):
        raise VideoError(
            f"there is no frame {span} in {name}, which ends at {scan.time_s[-1]:.1f} s; choose "
            "another start or stop"
        )
    return scan if span == scanned else scan._part(span)


def _holding(scan: Scan, roi: str | Box | Shape, settings: Settings, name: str) -> list[Region]:
    """Return the regions that were scanned as this roi: one, or for a face one for each person."""
    found = [region for region in scan.regions if region._roi == roi_identity(roi)]
    if not found:
        held = "; ".join(dict.fromkeys(region.name for region in scan.regions))
        lack = f"has no such region as {roi_name(roi)} (it has {held})"
        raise _lacks(name, lack, "with that among its rois (--roi)")
    if roi in FACE_ROIS and settings.everyone and not scan._reading.everyone:
        raise _lacks(name, "has only the largest face", "with everyone=True (--all-faces)")
    return found if roi in FACE_ROIS else found[:1]


def _seen_boxes(region: Region) -> np.ndarray:
    boxes = region._tracked_boxes.numpy()
    return boxes[np.isfinite(boxes[:, 0])]


def _staying(regions: list[Region], fps: float, name: str) -> list[Region]:
    """Return those that are in view for long enough, of which there must be one."""
    seen_s = [len(_seen_boxes(region)) / fps for region in regions]
    check_in_view(name, max(seen_s), regions[0]._is_face)
    return [region for region, each_s in zip(regions, seen_s) if is_long_enough(each_s)]


def _chosen(scan: Scan, settings: Settings, fps: float, name: str) -> list[Region]:
    if settings.has_default_roi and settings.everyone:
        return _staying([*scan.regions], fps, name)
    rois = settings.rois
    if settings.has_default_roi and all(region.name != "face" for region in scan.regions):
        first = scan.regions[0]
        if not first._is_face:
            return _staying([first], fps, name)
        rois = (first.name,)
    chosen = []
    for roi in rois:
        regions = _staying(_holding(scan, roi, settings, name), fps, name)
        places = choose_people([*map(_seen_boxes, regions)], 0, settings.everyone)
        chosen += [regions[place] for place in places]
    return chosen


def select(scan: Scan, settings: Settings, name: str) -> Scan:
    """Return the scan that reading the video with these `settings` would give, or say why not."""
    _check_reading(scan, settings, name)
    scan = _within(_at_rate(scan, settings.fps, name), settings, name)
    part = Span(settings.start_s, settings.stop_s)
    name = name if part == Span() else f"{name} {part}"
    clock = TimedClock(scan.time_s.numpy(), scan._left_out_s)
    check_clock(name, clock, settings.band_bpm)

    regions = _chosen(scan, settings, clock.read.fps, name)
    for method in settings.named_methods:
        if any(each._cells_by(METHODS[method].pooling(each.name)) is None for each in regions):
            remedy = f'with "{method}" among its methods (--method {method} --save-scan)'
            raise _lacks(name, f"lacks the cells that {method} needs", remedy)
    everyone = scan._reading.everyone and settings.everyone
    return replace(scan, regions=tuple(regions), _reading=scan._reading._replace(everyone=everyone))
