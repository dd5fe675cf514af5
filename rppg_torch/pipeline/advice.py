"""Measurable causes of an unreliable result."""

from rppg_torch._core.series import steps
from rppg_torch.functional.estimator import CLOCK_FPS
from rppg_torch.pipeline.rois import FACE_ROIS
from rppg_torch.pipeline.scan import Scan

DARK_LEVEL = 0.25  # in the skin's brightest channel; below it the pulse is under 0.2 of a level
CLIPPED_LEVEL = 0.92  # at this mean, the brighter half of the face is clipped
SMALL_FACE_PX = 80  # five macroblocks
FAST_SIDES_PER_S = 0.15
FEW_FPS = 14.0


def advise(scan: Scan) -> tuple[str, ...]:
    if scan.kind == "traces":  # their scale and their region are unknown
        return ()
    level, fps = float(scan.traces.color.max()), scan.clock.video_fps
    boxes, present = scan.traces.boxes[0], scan.traces.present[0]
    side = float((boxes[2] - boxes[0])[present].median())
    center = (boxes[:2] + boxes[2:]) / 2
    speed = float(steps(center, present).norm(dim=0)[present].mean()) * CLOCK_FPS / side
    causes = (
        (
            level < DARK_LEVEL,
            f"The picture is too dark ({level:.0%} of white): add light from the front.",
        ),
        (level > CLIPPED_LEVEL, "The skin is overexposed: lower the exposure or dim the light."),
        (
            scan.kind in FACE_ROIS and side < SMALL_FACE_PX,
            f"The face is too small ({side:.0f} pixels wide): move closer or record larger.",
        ),
        (
            speed > FAST_SIDES_PER_S,
            "There is too much motion: rest the camera and keep the head still.",
        ),
        (fps < FEW_FPS, f"There are too few frames a second ({fps:.0f}): record at 30."),
    )
    return tuple(text for applies, text in causes if applies)
