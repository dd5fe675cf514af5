"""Measurable causes of an unreliable result, the surest first."""

import math
from collections.abc import Iterator

from rppg_torch._core.options import Band
from rppg_torch._core.series import steps
from rppg_torch.functional import bandpass
from rppg_torch.functional.estimator import CLOCK_FPS, Hints
from rppg_torch.pipeline.scan.result import Scan

BLUISH = 1.1  # blue over red. Skin is redder than it is blue under any light that looks white.
DARK_LEVEL = 0.25  # in the skin's brightest channel; below it the pulse is under 0.2 of a level
CLIPPED_LEVEL = 0.92  # at this mean, the brighter half of the face is clipped
SMALL_FACE_PX = 80  # five macroblocks
FAST_SIDES_PER_S = 0.1  # a resting head has a tenth of this, and a talking one a little more
FLICKER = 0.005  # relative, within the pulse's band: more than the pulse itself
FEW_BITS_PER_PIXEL = 0.06  # about x264's default quality on a still face; a camera spends 0.15
CLEAR_MACHINE_SNR = 5.0
UNEVEN_SHARE = 0.25  # of the windows
FEW_FPS = 14.0
SHORT_S = 19.5  # under two separate windows, which could confirm each other
MOTION = "There is too much motion: rest the camera and keep the head still."


def _colors(scan: Scan) -> Iterator[str]:
    cells = scan.traces.cells["auto"][0]
    rows, cols = (slice(size // 4, size - size // 4) for size in cells.shape[:2])
    red, _, blue = cells[rows, cols][..., scan.traces.present[0]].mean((0, 1, 3))
    if blue > BLUISH * red:
        yield (
            "The skin is bluer than it is red, so these colours look like BGR: give them as RGB, "
            "or use white light."
        )


def _picture(scan: Scan) -> Iterator[str]:
    level = float(scan.traces.color.max())
    boxes, present = scan.traces.boxes[0], scan.traces.present[0]
    side = float((boxes[2] - boxes[0])[present].median())
    center = (boxes[:2] + boxes[2:]) / 2
    speed = float(steps(center, present).norm(dim=0)[present].mean()) * CLOCK_FPS / side
    if level < DARK_LEVEL:
        yield f"The picture is too dark ({level:.0%} of white): add light from the front."
    if level > CLIPPED_LEVEL:
        yield "The skin is overexposed: lower the exposure or dim the light."
    if scan.kind == "face" and side < SMALL_FACE_PX:
        yield f"The face is too small ({side:.0f} pixels wide): move closer or record larger."
    if speed > FAST_SIDES_PER_S:
        yield MOTION
    if bandpass(scan.traces.light[0, 1], fps=CLOCK_FPS).abs().median() > FLICKER:
        yield "The light flickers: use a steady lamp or daylight, and lock the exposure."


def _rhythms(hints: Hints) -> Iterator[str]:
    if hints.has_bands:
        yield (
            "A lamp flickers with the mains, which makes bands drift through the picture: use "
            "daylight, or set the camera's anti-flicker to the mains' 50 or 60 Hz."
        )
    if hints.uneven_share > UNEVEN_SHARE:
        yield "The beats are uneven: they come in pairs, which a steady rate does not describe."


def _compression(scan: Scan, hints: Hints, has_other_lines: bool) -> Iterator[str]:
    remedy = "use the camera's original file, at its highest bit rate."
    if scan.bits_per_pixel is not None and scan.bits_per_pixel < FEW_BITS_PER_PIXEL:
        yield f"The video is too compressed ({scan.bits_per_pixel:.2g} bits a pixel): {remedy}"
    elif hints.machine_snr > CLEAR_MACHINE_SNR and not has_other_lines:
        yield f"The video was too compressed, and its key frames leave a rhythm: {remedy}"


def _clock(scan: Scan) -> Iterator[str]:
    if (fps := scan.clock.video_fps) < FEW_FPS:
        yield f"There are too few frames a second ({fps:.0f}): record at 30."
    if (seen_s := int(scan.traces.present.sum()) / CLOCK_FPS) < SHORT_S:
        yield f"What could be measured is too short ({seen_s:.0f} s): record for 30 s or more."


def advise(scan: Scan, hints: Hints, band_bpm: Band) -> tuple[str, ...]:
    causes = [*_rhythms(hints)]
    if math.isfinite(outside_bpm := float(hints.outside_bpm)):
        causes.append(
            f"A rhythm at about {outside_bpm:.0f} a minute is outside the band of "
            f"{band_bpm[0]:g} to {band_bpm[1]:g} bpm: if it may be the heart, widen band_bpm "
            "(--band)."
        )
    if scan.kind != "waveform":
        causes += _colors(scan)
    if scan.kind in ("face", "region"):  # the scale and the region of traces are unknown
        causes += _picture(scan)
    return (
        *causes,
        *_compression(scan, hints, bool(hints.has_bands) or MOTION in causes),
        *_clock(scan),
    )
