"""What a column's values say of it: a wave, a heart's rates, or the intervals of its beats."""

import numpy as np

from rppg_torch._core.options import Band

MARKERS = (255, 511, 999, 65535)  # like 0 and below, these stand for "no reading"
LEAST_WAVE_HZ = 4.0  # a wave changes at least this often a second, and a displayed rate less often
BEAT_S = 1.5  # the slowest; a wave crosses its mean over this time twice in each beat
LEAST_CROSSINGS_HZ, TELLING_S = 1.0, 3.0  # a shorter column does not show whether it pulsates
SPIKY = 6.0  # the kurtosis of an ECG's changes is above this, and that of a PPG's below
RATE_SWING = 0.05  # of its level: no rate has a larger deviation within a beat
LEAST_SMOOTHNESS = 0.3  # the correlation of neighbours, which in noise is none
LEAST_INTERVAL_MS = 15.0  # a smaller interval is in seconds


def _about_trend(values: np.ndarray, hz: float) -> np.ndarray:
    from scipy.ndimage import uniform_filter1d

    size = min(max(round(BEAT_S * hz), 1), len(values))
    return values - uniform_filter1d(values, size, mode="nearest")


def _readings(values: np.ndarray) -> np.ndarray:
    return values[(values > 0) & ~np.isin(values, MARKERS)]


def pulsates(values: np.ndarray, hz: float) -> bool:
    """Say whether the values rise and fall as often as a pulse does."""
    values = values[np.isfinite(values)]
    if hz < LEAST_WAVE_HZ or len(values) < TELLING_S * hz:
        return False
    is_above, duration_s = _about_trend(values, hz) > 0, len(values) / hz
    changes, crossings = (np.count_nonzero(np.diff(x)) / duration_s for x in (values, is_above))
    return bool(changes >= LEAST_WAVE_HZ and crossings >= LEAST_CROSSINGS_HZ)


def swings_widely(values: np.ndarray, hz: float) -> bool:
    """Say whether they do so by more than a rate could."""
    readings = _readings(values)
    if not pulsates(readings, hz):
        return False
    return bool(np.median(np.abs(_about_trend(readings, hz))) > RATE_SWING * np.median(readings))


def is_held(values: np.ndarray, hz: float) -> bool:
    """Say whether they change, but only as seldom as a displayed rate does."""
    changes = np.count_nonzero(np.diff(values[np.isfinite(values)]))
    return hz >= 2 * LEAST_WAVE_HZ and bool(0 < changes < len(values) / hz)


def has_spikes(values: np.ndarray) -> bool:
    power = np.diff(values[np.isfinite(values)]) ** 2
    return bool(len(power) * (power**2).sum() > SPIKY * power.sum() ** 2)


def is_smooth(values: np.ndarray, hz: float) -> bool:
    rest = _about_trend(values[np.isfinite(values)], hz)
    return bool(rest[1:] @ rest[:-1] > LEAST_SMOOTHNESS * (rest @ rest))


def in_band(bpm: np.ndarray, band_bpm: Band) -> np.ndarray:
    return (bpm >= band_bpm[0]) & (bpm <= band_bpm[1])


def usual_reading(values: np.ndarray) -> float:
    readings = _readings(values)
    return float(np.median(readings)) if len(readings) else 0.0


def are_rates(values: np.ndarray, band_bpm: Band) -> bool:
    readings = _readings(values)
    return 2 * in_band(readings, band_bpm).sum() > len(readings)


def intervals_s(values: np.ndarray) -> np.ndarray:
    """Return them in seconds, with NaN for markers."""
    unit = 1000 if usual_reading(values) > LEAST_INTERVAL_MS else 1
    return np.where((values > 0) & (values != MARKERS[-1]), values / unit, np.nan)


def are_intervals(interval_s: np.ndarray, band_bpm: Band) -> bool:
    known_s = interval_s[interval_s > 0]
    return 2 * in_band(60 / known_s, band_bpm).sum() > len(known_s)


def agree(first: np.ndarray, second: np.ndarray, *, waves: bool) -> bool:
    """Say whether two columns tell the same, as do the channels of one sensor."""
    both = np.isfinite(first + second)
    if not waves:
        both &= (first > 0) & (second > 0)
        return both.sum() > 20 and np.median(np.abs(first[both] / second[both] - 1)) < 0.01
    a, b = (np.diff(values[both]) for values in (first, second))
    return both.sum() > 20 and abs(a @ b) > 0.95 * np.sqrt((a @ a) * (b @ b))
