"""Measurable causes of an unreliable result, the surest first.

The estimator's artefacts give their own advice. This adds what a recording may simply lack.
"""

from collections.abc import Iterator

from rppg_torch._core.options import Band
from rppg_torch.functional import estimator
from rppg_torch.functional.estimator import ARTEFACTS, CLOCK_FPS, Signs
from rppg_torch.pipeline.clocking.result import Clocked

BLUISH = 1.1  # blue over red. Skin is redder than it is blue under any light that looks white.
DARK_LEVEL = 0.25  # in the skin's brightest channel; below it the pulse is under 0.2 of a level
CLIPPED_LEVEL = 0.92  # at this mean, the brighter half of the face is clipped
SMALL_FACE_PX = 80  # five macroblocks
FEW_FPS = 14.0
SHORT_S = 19.5  # under two separate windows, which could confirm each other
NO_SKIN = (
    "No place has a sure pulse: keep the skin still and large in the picture, or give its box as "
    "the roi, which needs less evidence than a search."
)


def _colors(region: Clocked) -> Iterator[str]:
    cells = region.traces.cells["auto"][0]
    rows, cols = (slice(size // 4, size - size // 4) for size in cells.shape[:2])
    red, _, blue = cells[rows, cols][..., region.traces.present[0]].mean((0, 1, 3))
    if blue > BLUISH * red:
        yield (
            "The skin is bluer than it is red, so these colours look like BGR: give them as RGB, "
            "or use white light."
        )


def _picture(region: Clocked) -> Iterator[str]:
    level = float(region.traces.color.max())
    boxes, present = region.traces.boxes[0], region.traces.present[0]
    side = float((boxes[2] - boxes[0])[present].median())
    if level < DARK_LEVEL:
        yield f"The picture is too dark ({level:.0%} of white): add light from the front."
    if level > CLIPPED_LEVEL:
        yield "The skin is overexposed: lower the exposure or dim the light."
    if region.kind == "face" and side < SMALL_FACE_PX:
        yield f"The face is too small ({side:.0f} pixels wide): move closer or record larger."


def _clock(region: Clocked) -> Iterator[str]:
    if (fps := region.clock.video_fps) < FEW_FPS:
        yield f"There are too few frames a second ({fps:.0f}): record at 30."
    if (seen_s := int(region.traces.present.sum()) / CLOCK_FPS) < SHORT_S:
        yield f"What could be measured is too short ({seen_s:.0f} s): record for 30 s or more."


def advise(region: Clocked, signs: Signs, band_bpm: Band) -> tuple[str, ...]:
    bits_per_pixel = region.footage.bits_per_pixel if region.footage else None
    seen = estimator.advise(signs, region.traces, band_bpm, bits_per_pixel)
    advice = [text for cause, text in seen.items() if ARTEFACTS[cause].is_decisive]
    if region.kind != "waveform":
        advice += _colors(region)
    if region.footage:  # The scale and the place of a user's traces are unknown.
        advice += _picture(region)
    advice += [text for cause, text in seen.items() if not ARTEFACTS[cause].is_decisive]
    if region.search_odds > 1:
        advice.append(NO_SKIN)
    return (*advice, *_clock(region))
