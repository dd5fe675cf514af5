"""The conventions of rPPG-Toolbox's scorer, from which most published tables come."""

import math

import numpy as np

from rppg_torch._core.options import Band

BAND_HZ = (0.6, 3.3)
SMOOTHNESS = 100.0  # lambda of Tarvainen 2002, whatever the frame rate
SIGNAL_HZ = 6 / 60  # on either side of the rate, and of its double
SECOND_DIFFERENCE = (1.0, -2.0, 1.0)
LEAST_SAMPLES = 10  # which the filter's padding needs


def _detrended(signal: np.ndarray) -> np.ndarray:
    """Subtract the trend by smoothness priors. The system is banded, so its cost is linear."""
    from scipy.linalg import solveh_banded

    count = len(signal)
    bands = np.zeros((3, count))  # the lower diagonals of D2' D2
    for row, first in enumerate(SECOND_DIFFERENCE):
        for offset, second in enumerate(SECOND_DIFFERENCE[row:]):
            bands[offset, row : row + count - 2] += first * second
    bands *= SMOOTHNESS**2
    bands[0] += 1
    return signal - solveh_banded(bands, signal, lower=True)


def filtered(signal: np.ndarray, fps: float, band_hz: Band = BAND_HZ) -> np.ndarray:
    from scipy.signal import butter, filtfilt

    edges_hz = band_hz[0], min(band_hz[1], 0.499 * fps)
    return filtfilt(*butter(1, edges_hz, "bandpass", fs=fps), _detrended(signal - signal.mean()))


def _spectrum(wave: np.ndarray, fps: float, band_hz: Band) -> tuple[np.ndarray, ...]:
    """Return the frequencies, their power, and which are in the band."""
    from scipy.signal import periodogram

    freqs, power = periodogram(wave, fps, nfft=1 << (len(wave) - 1).bit_length(), detrend=False)
    return freqs, power, (freqs >= band_hz[0]) & (freqs <= band_hz[1])


def peak_bpm(wave: np.ndarray, fps: float, band_hz: Band = BAND_HZ) -> float:
    """Return the highest bin of a `filtered` wave, or NaN if it is flat."""
    freqs, power, in_band = _spectrum(wave, fps, band_hz)
    return 60 * float(freqs[in_band][power[in_band].argmax()]) if power[in_band].any() else math.nan


def snr_db(wave: np.ndarray, fps: float, bpm: float, band_hz: Band = BAND_HZ) -> float:
    freqs, power, in_band = _spectrum(wave, fps, band_hz)
    is_signal = (np.abs(freqs - np.array([[bpm / 60], [bpm / 30]])) <= SIGNAL_HZ).any(0)
    signal, noise = power[is_signal].sum(), power[in_band & ~is_signal].sum()
    return 10 * math.log10(signal / noise) if signal and noise else math.nan


def macc(wave: np.ndarray, label: np.ndarray) -> float:
    """Return the largest absolute correlation of two `filtered` waves, over all circular shifts."""
    first, second = (np.fft.rfft(each - each.mean()) for each in (wave, label))
    scale = len(wave) * wave.std() * label.std()
    products = np.fft.irfft(first * second.conj(), len(wave))
    return float(np.abs(products).max() / scale) if scale else math.nan
