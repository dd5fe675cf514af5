"""A reference's single beats: finding them in an ECG, and telling lost ones from uneven ones."""

from pathlib import Path

import numpy as np

from rppg_torch._core.options import Band
from rppg_torch.errors import RppgError
from rppg_torch.sensors.tables import values

ODD_INTERVAL, NEAR_BEATS = 0.4, 9  # a missed beat doubles an interval, and a false one halves it
UNEVEN_SHARE, AROUND_BEATS = 0.15, 41  # where more are odd than that, it is the heart's own way
MULTIPLE = 0.1  # of an interval: one that is this near a multiple of it spans missed beats
QRS_BAND_HZ, QRS_S, REFRACTORY_S = (5.0, 20.0), 0.1, 0.2  # after Pan and Tompkins 1985
QRS_SHARE, ECG_PIECE_S = 0.3, 2.0  # of the usual height of the tallest peak in such a piece


def _are_flawed(interval_s: np.ndarray) -> np.ndarray:
    """Mark the intervals of missed or false beats."""
    from scipy.ndimage import median_filter, uniform_filter1d

    ratio = interval_s / median_filter(interval_s, NEAR_BEATS, mode="mirror")
    is_odd = np.abs(ratio - 1) > ODD_INTERVAL
    is_missed = (ratio > 2 + MULTIPLE) | (np.abs(ratio - 2) < MULTIPLE)
    # Neighbours that differ much are uneven too, even if each is near their median.
    jumps = np.abs(np.diff(np.log(interval_s), prepend=np.log(interval_s[:1])))
    is_uneven = (is_odd | (jumps > ODD_INTERVAL / 2)) & ~is_missed & ~np.roll(is_missed, 1)
    is_rule = uniform_filter1d(is_uneven * 1.0, AROUND_BEATS, mode="mirror") > UNEVEN_SHARE
    return is_odd & (is_missed | ~is_rule)


def interval_rates(
    path: Path, end_s: np.ndarray, interval_s: np.ndarray, band_bpm: Band
) -> tuple[np.ndarray, np.ndarray]:
    """Return the middle and the rate of each interval; NaN for those of missed or false beats."""
    known = (interval_s > 0) & np.isfinite(end_s)
    end_s, interval_s = end_s[known], interval_s[known]
    if not len(end_s):
        raise RppgError(f"{path} has too few beats; copy it again")
    if not values.are_intervals(interval_s, band_bpm):
        raise RppgError(
            f"{path} has beats at about {60 / np.median(interval_s):.4g} a minute, outside "
            f"{band_bpm[0]:g} to {band_bpm[1]:g}; check their unit, and the band"
        )
    bpm = np.where(_are_flawed(interval_s), np.nan, 60 / interval_s)
    return np.maximum.accumulate(end_s - interval_s / 2), bpm


def r_peaks(path: Path, time_s: np.ndarray, ecg: np.ndarray) -> np.ndarray:
    """Return the times of an ECG's beats, from the energy of its steep slopes."""
    from scipy import ndimage, signal

    span_s = np.ptp(time_s) if len(time_s) else 0
    if span_s < 2 * ECG_PIECE_S or (fps := (len(time_s) - 1) / span_s) < 4 * QRS_BAND_HZ[0]:
        raise RppgError(f"{path} has an ECG that is too short or too slow; give its beat times")
    clock = time_s[0] + np.arange(len(time_s)) / fps
    band_hz = (QRS_BAND_HZ[0], min(QRS_BAND_HZ[1], 0.45 * fps))
    sections = signal.butter(2, band_hz, "bandpass", fs=fps, output="sos")
    steep = signal.sosfiltfilt(sections, np.interp(clock, time_s, ecg))
    energy = ndimage.gaussian_filter1d(steep**2, QRS_S * fps / 2)
    tallest = np.maximum.reduceat(energy, np.arange(0, len(energy), round(ECG_PIECE_S * fps)))
    height = QRS_SHARE * np.median(tallest)
    return clock[signal.find_peaks(energy, height, distance=REFRACTORY_S * fps)[0]]
