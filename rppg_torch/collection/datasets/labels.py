"""A reference's PPG and rate at each frame of its video."""

import math
from typing import NamedTuple

import numpy as np

from rppg_torch.errors import RppgError
from rppg_torch.sensors.references.contact import Contact, Reference
from rppg_torch.sensors.references.rates import MIN_COVERED, window_rates

PPG_WINDOW_S, RATE_WINDOW_S, HOP_S = 10.0, 2.0, 1.0
EDGE_S = 0.25  # of a recording, which no window needs to reach


class Labels(NamedTuple):
    """Each is `(frames,)`, and NaN where it is not known."""

    ppg: np.ndarray
    bpm: np.ndarray
    usable: np.ndarray  # bool: not in a gap of a PPG

    @classmethod
    def unknown(cls, frames: int) -> "Labels":
        return cls(np.full(frames, np.nan), np.full(frames, np.nan), np.ones(frames, bool))

    def mean_bpm(self, frames: range) -> float:
        bpm = self.bpm[frames.start : frames.stop]
        known = bpm[np.isfinite(bpm)]
        return float(known.mean()) if len(known) >= MIN_COVERED * len(bpm) else math.nan


def is_flat(reference: Reference) -> bool:
    return reference.kind == "ppg" and np.nanmin(reference.values) == np.nanmax(reference.values)


def _rates(contact: Contact, time_s: np.ndarray) -> np.ndarray:
    """Return the rate at the frames that lie in a window which `evaluate` would score."""
    start_s, stop_s = max(contact.time_s[0], 0), min(contact.time_s[-1], time_s[-1])
    window_s = min(RATE_WINDOW_S if contact.is_rate else PPG_WINDOW_S, stop_s - start_s)
    if window_s < RATE_WINDOW_S:
        return np.full(len(time_s), np.nan)
    count = math.ceil((stop_s - start_s - window_s) / HOP_S) + 1
    centers_s = np.linspace(start_s + window_s / 2, stop_s - window_s / 2, count)
    bpm = window_rates(contact, centers_s, window_s)
    if not (is_clear := np.isfinite(bpm)).any():
        return np.full(len(time_s), np.nan)
    centers_s, reach_s = centers_s[is_clear], window_s / 2 + EDGE_S
    before, after = (np.searchsorted(centers_s, time_s + side) for side in (-reach_s, reach_s))
    return np.where(after > before, np.interp(time_s, centers_s, bpm[is_clear]), np.nan)


def labels_at(reference: Reference, time_s: np.ndarray) -> Labels:
    contact = reference.during(time_s)
    bpm = _rates(contact, time_s)
    if not contact.is_rate:
        return Labels(contact.at(time_s), bpm, contact.covers(time_s))
    if np.isnan(bpm).all():
        raise RppgError(f"{reference.path} has no rate during the video; check its clock")
    return Labels.unknown(len(time_s))._replace(bpm=bpm)
