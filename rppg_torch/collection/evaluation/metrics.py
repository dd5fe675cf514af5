"""The errors of estimates against their references."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

NO_ESTIMATE_BPM = 30.0  # the error charged for a window with no estimate
LIMITS_SIGMAS = 1.96
RESAMPLES, INTERVAL = 2000, (2.5, 97.5)


class Comparison(NamedTuple):
    """One value for each window that has a trustworthy reference."""

    reference_bpm: np.ndarray
    bpm: np.ndarray
    """NaN where there was no estimate."""
    reliable: np.ndarray
    snr_db: np.ndarray


@dataclass(frozen=True, eq=False)
class Estimates:
    """One value for every window, scored or not."""

    time_s: np.ndarray
    """The windows' centres."""
    reference_bpm: np.ndarray
    """NaN where the reference was not trusted, so that the window was dropped."""
    bpm: np.ndarray
    """NaN where there was no estimate."""
    confidence: np.ndarray
    reliable: np.ndarray
    snr_db: np.ndarray

    @classmethod
    def missing(cls, time_s: np.ndarray, reference_bpm: np.ndarray) -> "Estimates":
        unknown, zeros = np.full(len(time_s), np.nan), np.zeros(len(time_s))
        return cls(time_s, reference_bpm, unknown, zeros, zeros > 0, unknown)

    @classmethod
    def joined(cls, parts: list["Estimates"]) -> "Estimates":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))

    def scored(self) -> Comparison:
        kept = np.isfinite(self.reference_bpm)
        return Comparison(*(getattr(self, name)[kept] for name in Comparison._fields))


def _errors(found: Comparison) -> np.ndarray:
    made = np.isfinite(found.bpm)
    return np.where(made, np.abs(found.bpm - found.reference_bpm), NO_ESTIMATE_BPM)


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else math.nan


def metrics(found: Comparison) -> dict[str, float]:
    """MAE, RMSE and MAPE charge for missing estimates; the rest describe those that were made."""
    made, error = np.isfinite(found.bpm), _errors(found)
    ours, theirs = found.bpm[made], found.reference_bpm[made]
    varies = len(ours) > 1 and ours.std() > 0 and theirs.std() > 0
    bias = _mean(ours - theirs)
    spread = LIMITS_SIGMAS * float((ours - theirs).std(ddof=1)) if len(ours) > 1 else math.nan
    return {
        "mae": _mean(error),
        "rmse": _mean(error**2) ** 0.5,
        "mape": 100 * _mean(error / found.reference_bpm),
        "pearson_r": float(np.corrcoef(ours, theirs)[0, 1]) if varies else math.nan,
        "snr_db": _mean(found.snr_db[made]),
        "bias": bias,
        "lower_limit": bias - spread,
        "upper_limit": bias + spread,
        "reliable": _mean(found.reliable),
    }


def intervals(subjects: list[Comparison]) -> dict[str, float]:
    """Return 95% intervals, by resampling whole subjects: their windows are not independent."""
    sums = np.array(
        [
            (len(error), error.sum(), (error**2).sum(), 100 * (error / each.reference_bpm).sum())
            for each in subjects
            if len(error := _errors(each))
        ]
    )
    if len(sums) < 2:
        return {}
    shares = np.full(len(sums), 1 / len(sums))
    count, *totals = (np.random.default_rng(0).multinomial(len(sums), shares, RESAMPLES) @ sums).T
    figures = {
        "mae": totals[0] / count,
        "rmse": (totals[1] / count) ** 0.5,
        "mape": totals[2] / count,
    }
    return {
        f"{name}_{side}": float(edge)
        for name, values in figures.items()
        for side, edge in zip(("lower", "upper"), np.percentile(values, INTERVAL))
    }
