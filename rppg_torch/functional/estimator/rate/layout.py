"""The windows and rates of the estimator's spectrogram, `(..., windows, F)`."""

import math

from torch import Tensor

from rppg_torch._core.options import BAND_LIMITS_BPM, Band
from rppg_torch._core.series import mean_around, ramp, window_sizes, windows
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.signals.spectrograms import spectrogram, stft

WINDOW_S, HOP_S = 10.0, 1.0  # confidence is calibrated at these, whatever the user's windows
LEAST_SPAN_BPM, TOP_BPM = 200, round(BAND_LIMITS_BPM[1])
MIN_PRESENT = 0.5  # of a window, for it to be measured
LOBE_BPM = 12  # the half-width of a Hann window's lobe


def analysed_band(band_bpm: Band) -> tuple[int, int]:
    """Widen the user's band: a noise floor and a peak's rivals need room to be seen."""
    high = min(max(math.ceil(band_bpm[1]), math.floor(band_bpm[0]) + LEAST_SPAN_BPM), TOP_BPM)
    return min(math.floor(band_bpm[0]), high - LEAST_SPAN_BPM), high


def rate_grid(band_bpm: Band, other: Tensor) -> Tensor:
    """Return the frequencies of the `analysed_band`, 1 bpm apart."""
    low, high = analysed_band(band_bpm)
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


def lasting(snr: Tensor, measured: Tensor, reach: int) -> Tensor:
    """Average `(..., windows, F)` over the windows within `reach`, so that no burst stands out."""
    return mean_around(snr.log1p().mT, measured.unsqueeze(-2), reach).mT.expm1()


def band_slice(band_bpm: Band, low_hz: float, high_hz: float) -> slice:
    """Return the part of a band's `rate_grid` that lies between two frequencies."""
    first = analysed_band(band_bpm)[0]
    low = max(math.ceil(60 * low_hz - 0.01) - first, 0)
    return slice(low, max(math.floor(60 * high_hz + 0.01) - first, low) + 1)
