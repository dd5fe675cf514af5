"""The rate that a contact sensor shows, in each window or in a whole recording."""

import math

import numpy as np
import torch

from rppg_torch._core.options import PULSE_BAND_BPM, Band
from rppg_torch.functional import bandpass, heart_rate
from rppg_torch.sensors.references.contact import EDGE_S, Contact

REFERENCE_FPS = 60.0
REFERENCE_BAND_HZ = (0.65, 3.5)
AGREEMENT_BPM = 3.0  # between a reference's spectrum and its beats, for a window to be scored
MIN_BEATS = 4
NEAREST_BEATS = 1.05  # periods of the band's highest rate
MIN_COVERED = 0.8  # of a window
PART_S, MIN_PARTS = 10.0, 0.5  # a long window is also scored if this share of such parts would be
PEAK_STEP_BPM = 0.1


def reference_band(band_bpm: Band) -> Band:
    return REFERENCE_BAND_HZ if band_bpm == PULSE_BAND_BPM else (band_bpm[0] / 60, band_bpm[1] / 60)


def _ticks(start_s: float, stop_s: float) -> np.ndarray:
    return np.arange(round(start_s * REFERENCE_FPS), round(stop_s * REFERENCE_FPS)) / REFERENCE_FPS


class _Ppg:
    def __init__(self, contact: Contact, end_s: float, band_hz: Band) -> None:
        from scipy.signal import find_peaks

        clock = np.arange(0, max(end_s, 0) + 1 / REFERENCE_FPS, 1 / REFERENCE_FPS)
        self._band_hz = band_hz
        self._wave = bandpass(
            torch.from_numpy(contact.at(clock)), fps=REFERENCE_FPS, band_hz=band_hz
        )
        distance, wave = round(NEAREST_BEATS / band_hz[1] * REFERENCE_FPS), self._wave.numpy()
        self._beat_s = clock[find_peaks(wave, distance=distance, prominence=0.5 * wave.std())[0]]

    def rate(self, start_s: float, length_s: float) -> float:
        """Return the spectral peak, or NaN if the beats do not bear it out."""
        inside = self._beat_s[(self._beat_s >= start_s) & (self._beat_s < start_s + length_s)]
        if len(inside) < MIN_BEATS:
            return math.nan
        window = self._wave[max(round(start_s * REFERENCE_FPS), 0) :]
        window = window[: round(length_s * REFERENCE_FPS)]
        peak = float(heart_rate(window, fps=REFERENCE_FPS, band_hz=self._band_hz))
        if abs(60 / np.diff(inside).mean() - peak) <= AGREEMENT_BPM:
            return peak
        # Over longer times a rate wanders, so that even a clean PPG's peak is not its mean.
        count = math.floor(length_s / PART_S)
        starts_s = start_s + PART_S * np.arange(count if count > 1 else 0)
        parts = [bpm for each in starts_s if math.isfinite(bpm := self.rate(each, PART_S))]
        if not parts or len(parts) < MIN_PARTS * count:
            return math.nan
        among = min(parts) - AGREEMENT_BPM <= peak <= max(parts) + AGREEMENT_BPM
        return peak if among else math.nan


def covered_windows(contact: Contact, centers_s: np.ndarray, window_s: float) -> np.ndarray:
    """Mark the windows with few samples lost. A PPG must also reach both of their ends."""
    starts_s = np.asarray(centers_s, float) - window_s / 2
    clock = _ticks(0, starts_s.max(initial=0) + window_s)
    known = np.append(0, contact.covers(clock).cumsum())
    first, end = (np.searchsorted(clock, starts_s + reach) for reach in (0, window_s))
    enough = known[end] - known[first] >= MIN_COVERED * window_s * REFERENCE_FPS
    first_s, last_s = contact.time_s[0] - EDGE_S, contact.time_s[-1] + EDGE_S
    inside = (first_s <= starts_s) & (starts_s + window_s <= last_s)
    return enough & (inside | contact.is_rate)


def _mean_rate(contact: Contact, start_s: float, stop_s: float) -> float:
    """Return the mean over time. For single beats, that is their count over the time they take."""
    if contact.kind == "beats":
        near = slice(*np.searchsorted(contact.time_s, (start_s - PART_S, stop_s + PART_S)))
        bpm, middle_s = contact.values[near], contact.time_s[near]
        ends_s = (middle_s + 30 / bpm * np.array([[-1], [1]])).clip(start_s, stop_s)
        inside_s = ends_s[1] - ends_s[0]
        return float(bpm @ inside_s / inside_s.sum()) if inside_s.any() else math.nan
    clock = _ticks(start_s, stop_s)
    known = clock[contact.covers(clock)]
    return float(contact.at(known).mean()) if len(known) else math.nan


def window_rates(
    contact: Contact, centers_s: np.ndarray, window_s: float, band_hz: Band = REFERENCE_BAND_HZ
) -> np.ndarray:
    """Return each window's rate, or NaN where the reference cannot be trusted."""
    rates, covered = np.full(len(centers_s), np.nan), covered_windows(contact, centers_s, window_s)
    starts_s = np.asarray(centers_s, float)[covered] - window_s / 2
    if contact.is_rate:
        rates[covered] = [_mean_rate(contact, start, start + window_s) for start in starts_s]
    elif covered.any():
        ppg = _Ppg(contact, min(contact.time_s[-1], starts_s[-1] + window_s + PART_S), band_hz)
        rates[covered] = [ppg.rate(start, window_s) for start in starts_s]
    return rates


def spectral_peak(signal: np.ndarray, fps: float, band_hz: Band) -> float:
    """Return the top of the band-passed signal's untapered periodogram, as papers do, in bpm."""
    from scipy.signal import periodogram

    wave = bandpass(torch.from_numpy(signal), fps=fps, band_hz=band_hz).numpy()
    freqs, power = periodogram(wave, fps, nfft=max(len(wave), round(60 * fps / PEAK_STEP_BPM)))
    inside = (freqs >= band_hz[0]) & (freqs <= band_hz[1])
    return 60 * float(freqs[inside][power[inside].argmax()]) if np.ptp(signal) else math.nan


def whole_rate(contact: Contact, start_s: float, stop_s: float, band_hz: Band) -> float:
    if contact.is_rate:
        return _mean_rate(contact, start_s, stop_s)
    return spectral_peak(contact.at(_ticks(start_s, stop_s)), REFERENCE_FPS, band_hz)
