"""Measurable causes of an unreliable result, the surest first.

The estimator's artefacts give their own advice. This adds what a recording may simply lack.
"""

from collections.abc import Iterator

from rppg_torch._core.options import Band
from rppg_torch.functional import estimator
from rppg_torch.functional.estimator import ARTEFACTS, CLOCK_FPS, Signs
from rppg_torch.pipeline.scan.result import Scan

BLUISH = 1.1  # blue over red. Skin is redder than it is blue under any light that looks white.
DARK_LEVEL = 0.25  # in the skin's brightest channel; below it the pulse is under 0.2 of a level
CLIPPED_LEVEL = 0.92  # at this mean, the brighter half of the face is clipped
SMALL_FACE_PX = 80  # five macroblocks
FEW_FPS = 14.0
SHORT_S = 19.5  # under two separate windows, which could confirm each other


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
    if level < DARK_LEVEL:
        yield f"The picture is too dark ({level:.0%} of white): add light from the front."
    if level > CLIPPED_LEVEL:
        yield "The skin is overexposed: lower the exposure or dim the light."
    if scan.kind == "face" and side < SMALL_FACE_PX:
        yield f"The face is too small ({side:.0f} pixels wide): move closer or record larger."


def _clock(scan: Scan) -> Iterator[str]:
    if (fps := scan.clock.video_fps) < FEW_FPS:
        yield f"There are too few frames a second ({fps:.0f}): record at 30."
    if (seen_s := int(scan.traces.present.sum()) / CLOCK_FPS) < SHORT_S:
        yield f"What could be measured is too short ({seen_s:.0f} s): record for 30 s or more."


def advise(scan: Scan, signs: Signs, band_bpm: Band) -> tuple[str, ...]:
    seen = estimator.advise(signs, scan.traces, band_bpm, scan.bits_per_pixel)
    advice = [text for cause, text in seen.items() if ARTEFACTS[cause].is_decisive]
    if scan.kind != "waveform":
        advice += _colors(scan)
    if scan.kind in ("face", "region"):  # the scale and the region of traces are unknown
        advice += _picture(scan)
    advice += [text for cause, text in seen.items() if not ARTEFACTS[cause].is_decisive]
    return (*advice, *_clock(scan))
