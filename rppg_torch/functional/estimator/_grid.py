"""The windows and rates of the estimator's spectrogram, `(..., windows, F)`."""

import math

from torch import Tensor

from rppg_torch._core.options import PULSE_BAND_HZ
from rppg_torch._core.series import ramp, window_sizes, windows
from rppg_torch.functional._spectral import spectrogram, stft
from rppg_torch.functional.estimator._clock import CLOCK_FPS

WINDOW_S, HOP_S = 10.0, 1.0  # confidence is calibrated at these, whatever the user's windows
MIN_PRESENT = 0.5  # of a window, for it to be measured


def rate_grid(other: Tensor) -> Tensor:
    """Return the pulse band's frequencies, 1 bpm apart."""
    low, high = (round(60 * edge) for edge in PULSE_BAND_HZ)
    return (low + ramp(high - low + 1, other)) / 60


def centers_s(samples: int, window_s: float, hop_s: float, other: Tensor) -> Tensor:
    length, hop = window_sizes(samples, CLOCK_FPS, window_s, hop_s)
    return (hop * ramp((samples - length) // hop + 1, other) + length / 2) / CLOCK_FPS


def presence(present: Tensor, window_s: float = WINDOW_S, hop_s: float = HOP_S) -> Tensor:
    """Return the share of each window's samples that are `present`."""
    return windows(present.float(), CLOCK_FPS, window_s, hop_s).mean(-1)


def spectra(signals: Tensor, freqs: Tensor) -> Tensor:
    return stft(signals, fps=CLOCK_FPS, window_s=WINDOW_S, hop_s=HOP_S, freqs_hz=freqs).mT


def total_power(signals: Tensor, freqs: Tensor) -> Tensor:
    """Return the summed power of `(B, N, T)` signals, `(B, windows, F)`."""
    power = spectrogram(signals, fps=CLOCK_FPS, window_s=WINDOW_S, hop_s=HOP_S, freqs_hz=freqs)
    return power.mT.sum(1)


def band_slice(low_hz: float, high_hz: float) -> slice:
    """Return the part of `rate_grid` that lies within a band."""
    first = round(60 * PULSE_BAND_HZ[0])
    low, high = math.ceil(60 * low_hz - 0.01), math.floor(60 * high_hz + 0.01)
    return slice(max(low - first, 0), high - first + 1)
