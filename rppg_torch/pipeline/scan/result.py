"""What is left of a region once its frames are gone, and what its clock must allow."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from torch import Tensor

from rppg_torch._core.checks import MIN_BAND_BPM
from rppg_torch._core.options import MIN_DURATION_S, MIN_FPS, Band
from rppg_torch.errors import TooShortError, VideoError
from rppg_torch.functional.estimator import Clock, Traces
from rppg_torch.functional.vitals import Body

ROUNDING_S = 1e-3

Kind = Literal["face", "region", "colors", "waveform"]


@dataclass
class Scan:
    """One region of one source, with every signal on `clock`."""

    name: str
    kind: Kind
    clock: Clock
    traces: Traces  # a batch of one
    body: Body | None = None  # if there were pictures
    boxes: Tensor | None = None  # (4, T), of the part that the user asked for, if not of all
    bits_per_pixel: float | None = None  # of a file
    greens: Tensor | None = None  # (rows, cols, T), for a map
    picture: Tensor | None = None
    warnings: list[str] = field(default_factory=list)
    reading: str = ""  # says which columns and which clock of a table were taken
    region: int = 0  # as in its `Crops`
    waveforms: dict[str, np.ndarray] = field(
        default_factory=dict
    )  # of custom methods, at their fps


def is_long_enough(duration_s: float) -> bool:
    return duration_s >= MIN_DURATION_S - ROUNDING_S


def too_short(cause: str, duration_s: float, then: str) -> str:
    """Say how long something lasts, rounded down so that it never reads as enough."""
    length = int(10 * duration_s + ROUNDING_S) / 10
    return f"{cause} {length:.1f} s {then}; a heart rate needs at least {MIN_DURATION_S:g} s"


def check_clock(name: str, clock: Clock, band_bpm: Band) -> list[str]:
    """Refuse a clock that cannot show a pulse, and return warnings of one that shows only some."""
    if not is_long_enough(clock.duration_s):
        raise TooShortError(too_short(f"{name} is", clock.duration_s, "long"))
    rate = f"{name} has {clock.video_fps:.1f} frames a second"
    if clock.video_fps < MIN_FPS:
        raise VideoError(
            f"{rate}; a heart rate needs at least {MIN_FPS:g}. If its clock is wrong, give its fps"
        )
    if 60 * clock.top_hz < band_bpm[0] + MIN_BAND_BPM:
        raise VideoError(
            f"{rate}, which shows rates only up to {60 * clock.top_hz:.0f} bpm; record at a higher "
            "frame rate, or lower band_bpm"
        )
    if 60 * clock.top_hz < band_bpm[1]:
        return [f"{rate}, so only rates up to {60 * clock.top_hz:.0f} bpm were looked for"]
    return []
