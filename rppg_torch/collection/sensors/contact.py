"""What a contact sensor recorded, and how it is put on a video's clock."""

from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from rppg_torch.errors import RppgError

FRAME_SLACK = 2  # samples by which a per-frame reference may differ from its video
PPG_GAP_S = 0.3  # a longer loss may hide a beat
RATE_GAP_S, RATE_GAP_STEPS = 3.0, 2.5  # rates are joined up over the longer of these
EDGE_S = 0.1  # a moment this near a PPG's first or last sample still has one
ODD_INTERVAL, NEAR_BEATS = 0.4, 9  # a missed beat doubles an interval, and a false one halves it
QRS_BAND_HZ, QRS_S, REFRACTORY_S = (5.0, 20.0), 0.1, 0.2  # after Pan and Tompkins 1985
QRS_SHARE, ECG_PIECE_S = 0.3, 2.0  # of the usual height of the tallest peak in such a piece


class Reference(NamedTuple):
    path: Path
    values: np.ndarray  # NaN where a sample was lost
    time_s: np.ndarray | None  # from the video's first frame
    per_frame: bool = False  # sampled at each frame, which is then a better clock than `time_s`
    kind: Literal["ppg", "ecg", "rate"] = "ppg"
    frame_s: np.ndarray | None = None  # when each frame was captured, on the clock of `time_s`

    def _times(self, frame_time_s: np.ndarray | None) -> np.ndarray:
        count, frames = len(self.values), -np.inf if frame_time_s is None else len(frame_time_s)
        if frame_time_s is not None and self.per_frame and abs(count - frames) <= FRAME_SLACK:
            return _extended(frame_time_s, count)
        if self.time_s is None:
            raise RppgError(
                f"{self.path} has {count} samples and no time column, for {frames} frames; add a "
                "time column, or give its rate as reference_hz in the pairing list"
            )
        captured_s = self.frame_s
        if (
            frame_time_s is None
            or captured_s is None
            or abs(len(captured_s) - frames) > FRAME_SLACK
        ):
            return self.time_s
        lead_s = _extended(frame_time_s, len(captured_s)) - captured_s
        return self.time_s + np.interp(self.time_s, captured_s, lead_s)

    def during(self, frame_time_s: np.ndarray | None) -> "Contact":
        """Return it on the clock of a video that has these frames, if they are known."""
        time_s = self._times(frame_time_s)
        known = np.isfinite(self.values) & np.isfinite(time_s)
        if self.kind == "ecg":
            time_s, bpm = rates_of_beats(r_peaks(self.path, time_s[known], self.values[known]))
            return Reference(self.path, bpm, time_s, kind="rate").during(None)
        if known.sum() < 2:
            raise RppgError(f"{self.path} has too few samples or beats; copy it again")
        return Contact(self.path, time_s[known], self.values[known], self.kind == "rate")


class Contact(NamedTuple):
    """The samples that were not lost, on a video's clock."""

    path: Path
    time_s: np.ndarray
    values: np.ndarray
    is_rate: bool = False  # in beats a minute; otherwise a PPG

    def at(self, time_s: np.ndarray) -> np.ndarray:
        return np.interp(time_s, self.time_s, self.values)

    def covers(self, time_s: np.ndarray) -> np.ndarray:
        """Mark the moments that are neither in a gap nor beyond the ends."""
        step_s = np.median(np.diff(self.time_s))
        gap_s = max(RATE_GAP_S, RATE_GAP_STEPS * step_s) if self.is_rate else PPG_GAP_S
        after = np.searchsorted(self.time_s, time_s)
        padded = np.concatenate([[-np.inf], self.time_s, [np.inf]])
        since_s, until_s = time_s - padded[after], padded[after + 1] - time_s
        near = np.minimum(since_s, until_s) <= (step_s if self.is_rate else EDGE_S)
        return near | (since_s + until_s <= gap_s)


def _extended(time_s: np.ndarray, count: int) -> np.ndarray:
    beyond = np.arange(1, FRAME_SLACK + 1) * np.diff(time_s).mean()
    return np.append(time_s, time_s[-1] + beyond)[:count]


def rates_of_intervals(end_s: np.ndarray, interval_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the middle and the rate of each interval, but for those of missed or false beats."""
    from scipy.ndimage import median_filter

    known = (interval_s > 0) & np.isfinite(end_s)
    end_s, interval_s = end_s[known], interval_s[known]
    usual = median_filter(interval_s, NEAR_BEATS, mode="mirror")
    is_odd = np.abs(interval_s - usual) > ODD_INTERVAL * usual
    return end_s - interval_s / 2, np.where(is_odd, np.nan, 60 / interval_s)


def rates_of_beats(beat_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return rates_of_intervals(beat_s[1:], np.diff(beat_s))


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
