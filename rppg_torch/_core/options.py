"""The types and defaults of options that a function shares with its Module and the pipeline."""

from collections.abc import Sequence
from typing import Literal

from torch import Tensor

Band = tuple[float, float]
Fps = float | Tensor  # `operation` calls most functions once for each rate, with a float
Lengths = Tensor | Sequence[int]
Frequencies = Tensor | Sequence[float]
Taper = Literal["hann", "hamming", "boxcar"]
Reduction = Literal["mean", "sum", "none"]
Model = Literal["mm1", "mm2", "mm3"]
Width = Literal["wide", "narrow"]
Selector = Literal["fusion", "peak", "snr", "mm1", "mm2", "mm3"] | int

PULSE_BAND_HZ = (0.65, 4.0)  # 39 to 240 bpm (Bousefsaf 2016)
PULSE_BAND_BPM = (39.0, 240.0)
BAND_LIMITS_BPM = (15.0, 800.0)  # two and a half beats in a window; what a 30 Hz clock can show
MAP_BAND_HZ = (45 / 60, 200 / 60)  # Rustand 2012
BREATHING_BAND_HZ = (0.055, 0.75)  # Rustand 2012
STEP_BPM = 3.0  # the usual change of a heart rate in a second
RELIABLE_CONFIDENCE = 0.9
GUESS_CONFIDENCE = 2 / 3  # twice as likely right as wrong; real noise often reaches a half
UNEVEN_BEATS = "The beats are uneven"  # Any advice that says so begins with these words.
GAP_S = 0.5  # frames further apart than this are not joined up
MIN_FPS = 3.0
MIN_DURATION_S = 4.0  # under three beats at 40 bpm
MIN_WINDOW_S = 2.0  # a beat and a bit at that rate
