"""Rows that were stamped as they arrived, or by a coarse clock, and not as they were sampled."""

import numpy as np

from rppg_torch._text import times

BURST_STEP = 0.2  # of the mean step: stamps nearer than this are of one packet
LEAST_SHARED = 0.1  # of the rows; where fewer share a stamp, each has its own true time
NEAR_PACKETS = 9  # a packet's delay is judged against so many
GAP_STEPS = 1.5  # a longer step than this many usual ones has lost something
SAME_STEP = 0.01  # two packets agree on the step within this share
LATEST_S = 15.0  # a wireless link gives up before a packet is this late


def first_rows(time_s: np.ndarray) -> np.ndarray | None:
    """Return each packet's first row, if the rows come in packets."""
    if len(time_s) < 2:
        return None
    is_first = np.diff(time_s, prepend=-np.inf) > BURST_STEP * times.usual_step(time_s)
    has_packets = is_first.mean() <= 1 - LEAST_SHARED and is_first.sum() > 1
    return np.flatnonzero(is_first) if has_packets else None


def _steps_s(time_s: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the step from row to row, over each run of packets."""
    lag = min(max(len(starts) // NEAR_PACKETS, 1), NEAR_PACKETS)
    return (time_s[starts[lag:]] - time_s[starts[:-lag]]) / (starts[lag:] - starts[:-lag])


def tell_step(time_s: np.ndarray, starts: np.ndarray) -> bool:
    """Say whether enough packets are whole to show the step. The first and the last may not be."""
    steps_s = _steps_s(time_s, starts[1:])
    if len(steps_s) == 2:
        return bool(np.ptp(steps_s) <= SAME_STEP * steps_s.mean())
    return len(steps_s) > 2


def spread(time_s: np.ndarray, starts: np.ndarray, interval_s: np.ndarray | None) -> np.ndarray:
    """Spread each packet's rows evenly, or by their own intervals."""
    from scipy.ndimage import median_filter

    if interval_s is None:
        whole = starts[1:] if len(starts) > 2 else starts
        elapsed_s = np.median(_steps_s(time_s, whole)) * np.arange(len(time_s))
    else:
        elapsed_s = interval_s.cumsum()
    delay_s = time_s[starts] - time_s[0] - elapsed_s[starts]
    delay_s[0] = delay_s[1]  # the recording may have begun within the first packet
    # A packet that came late is alone in that. One that was lost delays all that follow.
    delay_s = median_filter(delay_s, NEAR_PACKETS, mode="mirror")
    slope = np.diff(delay_s) / np.diff(elapsed_s[starts]).clip(1e-12)
    slope = np.append(np.where(np.abs(slope) < GAP_STEPS - 1, slope, 0), 0)
    packet = np.searchsorted(starts, np.arange(len(time_s)), "right") - 1
    within_s = elapsed_s - elapsed_s[starts][packet]
    return time_s[0] + np.maximum.accumulate(elapsed_s + delay_s[packet] + slope[packet] * within_s)


def on_time(time_s: np.ndarray, interval_s: np.ndarray) -> np.ndarray:
    """Move beats that were stamped late, and so after their successors, back to where they fit."""
    if not (np.fmax.accumulate(time_s) - time_s > times.JITTER_S).any():
        return time_s
    # Lost beats only add to the delay, so a delay that a later beat has not is lateness.
    delay_s = time_s - interval_s.cumsum()
    late_s = delay_s - np.fmin.accumulate(delay_s[::-1])[::-1]
    return time_s - late_s if np.nanmax(late_s) < LATEST_S else time_s
