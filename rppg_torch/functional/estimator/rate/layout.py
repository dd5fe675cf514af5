"""The windows and rates of the estimator's spectrogram, `(..., windows, F)`."""

import math

from torch import Tensor

from rppg_torch._core.options import BAND_LIMITS_BPM, Band
from rppg_torch._core.series import mean_around, ramp
from rppg_torch._core.timing import Timing
from rppg_torch.functional.signals.spectrograms import Windowing

WINDOW_S, HOP_S = 10.0, 1.0  # The confidence is calibrated at these, whatever the user's windows.
LOBE_BPM = 12  # the half-width of a peak in such a window, under a Hann taper
MEASURED_SHARE = 0.5  # A window is measured if the region is present for this much of it.
LEAST_SPAN_BPM = 200  # A noise floor and a peak's rivals need this much room to be seen.
NO_POWER = 1e-20  # This guards logarithms and divisions, and is far below any noise.


def analysed_band(band_bpm: Band) -> tuple[int, int]:
    """Widen the user's band to `LEAST_SPAN_BPM`, upwards as far as the clock allows."""
    low, high = math.floor(band_bpm[0]), math.ceil(band_bpm[1])
    high = min(max(high, low + LEAST_SPAN_BPM), round(BAND_LIMITS_BPM[1]))
    return min(low, high - LEAST_SPAN_BPM), high


def rate_grid(band_bpm: Band, other: Tensor) -> Tensor:
    """Return the frequencies of the `analysed_band` in Hz, 1 bpm apart."""
    low, high = analysed_band(band_bpm)
    return (low + ramp(high - low + 1, other)) / 60


def band_slice(band_bpm: Band, low_hz: float, high_hz: float) -> slice:
    """Return the part of a band's `rate_grid` that lies between two frequencies."""
    first = analysed_band(band_bpm)[0]
    low = max(math.ceil(60 * low_hz - 0.01) - first, 0)
    return slice(low, max(math.floor(60 * high_hz + 0.01) - first, low) + 1)


def tracker_windows(timing: Timing) -> Windowing:
    return Windowing(timing, WINDOW_S, HOP_S)


def presence(present: Tensor, windowing: Windowing) -> Tensor:
    """Return the share of each window's samples that are `present`; 0 for one in the padding."""
    counted = windowing.frames(present).sum(-1)
    return windowing.windows.cut(counted / windowing.within.each(lambda _, length: length, counted))


def lasting(snr: Tensor, measured: Tensor, reach: int) -> Tensor:
    """Average `(..., windows, F)` over the windows within `reach`, so that no burst stands out."""
    return mean_around(snr.log1p().mT, measured.unsqueeze(-2), reach).mT.expm1()
