"""The shortest recording and the slowest clock that can show a pulse."""

from torch import Tensor

from rppg_torch._core.checks import MIN_BAND_BPM
from rppg_torch._core.options import GAP_S, MIN_DURATION_S, MIN_FPS, Band
from rppg_torch.errors import NoFaceError, TooShortError, VideoError
from rppg_torch.functional.estimator import CLOCK_FPS, Clock

ROUNDING_S = 1e-3


def is_long_enough(duration_s: float) -> bool:
    return duration_s >= MIN_DURATION_S - ROUNDING_S


def too_short(cause: str, duration_s: float, then: str) -> str:
    """Say how long something lasts, rounded down so that it never reads as enough."""
    length = int(10 * duration_s + ROUNDING_S) / 10
    return f"{cause} {length:.1f} s {then}; a heart rate needs at least {MIN_DURATION_S:g} s"


def check_in_view(name: str, seen_s: float, is_face: bool) -> None:
    if is_long_enough(seen_s):
        return
    if is_face:
        raise NoFaceError(too_short("a face is in view for only", seen_s, f"of {name}"))
    raise TooShortError(too_short("the roi is in view for only", seen_s, f"of {name}"))


def _frame_rate(name: str, clock: Clock) -> str:
    return f"{name} has {clock.video_fps:.1f} frames a second"


def check_clock(name: str, clock: Clock, band_bpm: Band) -> None:
    """Refuse a clock that cannot show a pulse."""
    if not is_long_enough(clock.duration_s):
        raise TooShortError(too_short(f"{name} is", clock.duration_s, "long"))
    rate = _frame_rate(name, clock)
    if clock.video_fps < MIN_FPS:
        raise VideoError(
            f"{rate}; a heart rate needs at least {MIN_FPS:g}. If its clock is wrong, give its fps"
        )
    if 60 * clock.top_hz < band_bpm[0] + MIN_BAND_BPM:
        raise VideoError(
            f"{rate}, which shows rates only up to {60 * clock.top_hz:.0f} bpm; record at a higher "
            f"frame rate, or lower band_bpm{_if_thinned(clock)}"
        )


def _if_thinned(clock: Clock) -> str:
    if clock.read.fps >= min(clock.video_fps, CLOCK_FPS):
        return ""
    return "; frames were left out, so scan the video again with every_frame=True (--every-frame)"


def band_warnings(name: str, clock: Clock, band_bpm: Band) -> list[str]:
    """Warn of a clock that shows only some of the band."""
    if 60 * clock.top_hz >= band_bpm[1]:
        return []
    reach = f"only rates up to {60 * clock.top_hz:.0f} bpm were looked for"
    return [f"{_frame_rate(name, clock)}, so {reach}{_if_thinned(clock)}"]


def lost_warnings(name: str, clock: Clock, unlit: Tensor, frozen: Tensor) -> list[str]:
    """Warn of frames that held nothing, from their marks, if they add up to a gap."""
    counts = {"black or unlit": unlit.sum(), "frozen": (frozen & ~unlit).sum()}
    fps = clock.read.fps
    return [
        f"in {name} the region is {kind} for {int(count) / fps:.1f} s, which was left out"
        for kind, count in counts.items()
        if count > GAP_S * fps
    ]
