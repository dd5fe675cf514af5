"""What a contact sensor recorded, and how it is put on a video's clock."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from rppg_torch._core.options import PULSE_BAND_BPM, Band
from rppg_torch.errors import RppgError
from rppg_torch.sensors.references.beats import interval_rates, r_peaks
from rppg_torch.sensors.tables.names import Kind

FRAME_SLACK = 2  # samples by which a per-frame reference may differ from its video
PPG_GAP_S = 0.3  # a longer loss may hide a beat
RATE_GAP_S, RATE_GAP_STEPS = 3.0, 2.5  # rates are joined up over the longer of these
EDGE_S = 0.1  # a moment this near a PPG's first or last sample still has one


class Reference(NamedTuple):
    path: Path
    values: np.ndarray  # NaN where a sample was lost
    time_s: np.ndarray | None  # from the video's first frame
    per_frame: bool = False  # sampled at each frame, which is then a better clock than `time_s`
    kind: Kind = "ppg"  # the `values` of beats are each interval's rate, at its middle
    frame_s: np.ndarray | None = None  # when each frame was captured, on the clock of `time_s`
    band_bpm: Band = PULSE_BAND_BPM  # within which an ECG's beats make sense
    reading: str = ""  # says which column and which clock were taken
    warnings: tuple[str, ...] = ()

    def _times(self, frame_time_s: np.ndarray | None) -> np.ndarray:
        count, frames = len(self.values), -np.inf if frame_time_s is None else len(frame_time_s)
        if frame_time_s is not None and self.per_frame and abs(count - frames) <= FRAME_SLACK:
            return _extended(frame_time_s, count)
        if self.time_s is None:
            beside = "" if frame_time_s is None else f", for {frames} frames"
            raise RppgError(
                f"{self.path} has {count} samples and no time column{beside}; if "
                "they are beat intervals, name their column rr_ms; otherwise add a time column, "
                "or give their rate as reference_hz in the pairing list"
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
            beat_s = r_peaks(self.path, time_s[known], self.values[known])
            beats = beats_reference(self.path, beat_s[1:], np.diff(beat_s), self.band_bpm)
            return beats.during(None)
        if known.sum() < 2:
            raise RppgError(f"{self.path} has too few samples or beats; copy it again")
        return Contact(self.path, time_s[known], self.values[known], self.kind)


class Contact(NamedTuple):
    """The samples that were not lost, on a video's clock."""

    path: Path
    time_s: np.ndarray
    values: np.ndarray
    kind: Kind = "ppg"

    @property
    def is_rate(self) -> bool:
        """Whether the values are in beats a minute; otherwise they are a PPG."""
        return self.kind != "ppg"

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


def beats_reference(
    path: Path, end_s: np.ndarray, interval_s: np.ndarray, band_bpm: Band
) -> Reference:
    time_s, bpm = interval_rates(path, end_s, interval_s, band_bpm)
    return Reference(path, bpm, time_s, kind="beats", band_bpm=band_bpm)
