"""The mean interval, SDNN and RMSSD, each with an estimate of its error."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.options import RELIABLE_CONFIDENCE, Band
from rppg_torch._core.precision import TINY
from rppg_torch._core.results import JudgedVariability
from rppg_torch._core.series import ramp, sample
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator import CLOCK_FPS, Traces, Tracked
from rppg_torch.functional.signals.beats import beat_wave, find_beats, variability
from rppg_torch.functional.vitals.intervals import Intervals

MIN_MEAN_S, MIN_VARIABILITY_S = 10.0, 30.0
MIN_LF_HF_S = 120.0  # Task Force of the ESC and NASPE, 1996
ROUNDING_S = 0.07
MIN_VARIABILITY_FPS = 14.0
MIN_SHARE = 0.6  # of the recording, in which the intervals were followed
CLEAN_SHARE = 0.8  # of the beats, whose shape lets them be timed
# A figure is reliable up to an error of so many ms, or of this share of it.
MEAN_LIMIT_MS, SDNN_LIMIT_MS, RMSSD_LIMIT_MS = 8.0, 12.0, 5.0
SDNN_LIMIT_SHARE, RMSSD_LIMIT_SHARE = 0.15, 0.1
TWIN_SHARE = 0.5  # of the twin's power is noise, and the rest the pulse's own swelling
NOISE_ERROR = 0.3  # of the twin's size: what stays wrong in SDNN once its share is taken off
MISSED_SHARE = 0.1  # of SDNN, for the fastest changes, which the phase does not follow
SLIP_SHARE = 0.5  # of the turns that the phase made while faded are wrong, as by a coin
QUIET_BEATS, QUIET_POINTS = (0.3, 0.6), 6  # after an upstroke, where a beat hardly bends
JITTER_MARGIN = 1.4  # against a strap, the jitter was 1 to 1.8 times what the bends predict


class Figure(NamedTuple):
    """Each is `(B,)`."""

    value_ms: Tensor
    error_ms: Tensor


def lasts(seen_s: Any, needed_s: float) -> Any:
    """Compare a number or a tensor of seconds, allowing for a frame that is lost to rounding."""
    return seen_s >= needed_s - ROUNDING_S


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(-1) / (weights.sum(-1) + 1e-6)


def _root(square: Tensor) -> Tensor:
    return (square.relu() + 1e-6).sqrt()


def _from_phase(found: Intervals, present: Tensor, timing: Timing) -> tuple[Figure, Figure]:
    """Return the mean interval and SDNN."""
    beats = found.weight * found.bpm  # a fast heart has more intervals in the same time
    interval_ms = 1000 * found.interval_s
    spread = _mean((interval_ms - _mean(interval_ms, beats).unsqueeze(-1)).square(), beats)
    noise = _mean((1000 * found.noise_s).square(), beats)
    sdnn = _root(spread - TWIN_SHARE * noise)
    missing = 1 - _mean(found.sure, present.to(sdnn.dtype))
    unseen = (MISSED_SHARE**2 + missing.square() / 4) * sdnn.square()
    sdnn_error = _root(NOISE_ERROR**2 * noise + unseen)

    # With no moment sure, the best guess is the mean of them all.
    mean = 60_000 / (_mean(found.bpm, timing.cut(found.sure.to(sdnn.dtype) + 1e-3)) + TINY)
    count = (found.bpm * present).sum(-1) / (60 * CLOCK_FPS) + 1
    slipped_ms = SLIP_SHARE * found.doubtful_turns.sum(-1) * mean
    miscount = (noise + slipped_ms.square()) / count.square()
    mean_error = _root(miscount + missing * sdnn.square() / 4)
    return Figure(mean, mean_error), Figure(sdnn, sdnn_error)


def _jitter_ms(wave: Tensor, beats_s: Tensor, period: Tensor) -> Tensor:
    """Return the RMSSD that noise alone would give these beats.

    An upstroke is timed where the wave's bend is zero, so it moves by the noise in that bend over
    the bend's slope. The noise is read between the upstrokes, as each beat's difference from all.
    """
    kept, position = beats_s.isfinite().to(wave.dtype), CLOCK_FPS * beats_s.nan_to_num()
    bend = wave.roll(1, -1) - 2 * wave + wave.roll(-1, -1)
    slope = _mean(sample(bend, position - 0.5) - sample(bend, position + 0.5), kept)
    first, last = QUIET_BEATS
    offsets = first + (last - first) * ramp(QUIET_POINTS, wave) / (QUIET_POINTS - 1)
    points = position.unsqueeze(1) + sample(period, position).unsqueeze(1) * offsets.unsqueeze(-1)
    quiet = sample(bend, points.flatten(1)).view(points.shape)  # (B, points, beats)
    usual = _mean(quiet, kept.unsqueeze(1)).unsqueeze(-1)
    noise = _mean((quiet - usual).square().mean(1), kept)
    samples = (6 * noise + TINY).sqrt() / (slope.abs() + 1e-6)  # three beats weigh 1, -2 and 1
    return JITTER_MARGIN * 1000 * samples / CLOCK_FPS


def _outliers_ms(intervals_ms: Tensor, rmssd: Tensor) -> Tensor:
    """Return how much of RMSSD comes from a few large changes, as mistimed beats make."""
    known = intervals_ms.detach().diff().isfinite()
    usual = _mean(intervals_ms.nan_to_num().diff().abs(), known) * math.sqrt(math.pi / 2)
    return (rmssd - usual).relu()  # for Gaussian changes the two are equal


def judge_variability(
    traces: Traces, tracked: Tracked, intervals: Intervals, band_bpm: Band
) -> tuple[JudgedVariability, Tensor]:
    """Return the figures, and the single intervals in ms with NaN for the rejected ones."""
    band_hz, present, timing = (band_bpm[0] / 60, band_bpm[1] / 60), traces.present, traces.timing
    wave, period = beat_wave(tracked.pulse, timing, band_hz), 60 * CLOCK_FPS / intervals.bpm
    most = timing.counting(lambda fps, count: min(math.ceil(count / fps * band_hz[1]) + 3, count))
    beats = find_beats(wave, period.detach(), timing, band_hz, most.width)
    beats_s = most.cut(beats.accepted(), math.nan)
    index = (CLOCK_FPS * beats_s.nan_to_num()).long().clamp(0, present.shape[-1] - 1)
    beats_s = torch.where(intervals.sure.gather(-1, index), beats_s, math.nan)
    single = variability(beats_s)
    settled_s = torch.where(intervals.weight.gather(-1, index) > 0, beats_s, math.nan)
    rmssd, jitter = single.rmssd_ms.nan_to_num(), _jitter_ms(wave, settled_s, period)
    rmssd_error = torch.where(jitter < rmssd, rmssd - _root(rmssd**2 - jitter**2), jitter)
    rmssd_error = rmssd_error + _outliers_ms(single.intervals_ms, rmssd)
    mean, sdnn = _from_phase(intervals, present, timing)

    seen_s = present.sum(-1) / CLOCK_FPS
    followed = tracked.whole_confidence >= RELIABLE_CONFIDENCE
    followed = followed & (intervals.sure.sum(-1) / CLOCK_FPS >= MIN_SHARE * seen_s)
    long_enough = followed & lasts(seen_s, MIN_VARIABILITY_S)
    clean = long_enough & (single.intervals_ms.nansum(-1) / 1000 >= CLEAN_SHARE * seen_s)
    clean = clean & (rmssd_error <= (RMSSD_LIMIT_SHARE * rmssd).clamp(min=RMSSD_LIMIT_MS))
    clean = clean & timing.spread([fps >= MIN_VARIABILITY_FPS for fps in traces.video_fps], clean)
    # Clean beats also show the changes that are too fast for the phase.
    timed_sdnn = single.sdnn_ms.nan_to_num()
    timed_error = _root(rmssd_error.square() + (MISSED_SHARE / 2 * timed_sdnn).square())
    sdnn = Figure(*(torch.where(clean, *pair) for pair in zip((timed_sdnn, timed_error), sdnn)))

    mean_reliable = followed & lasts(seen_s, MIN_MEAN_S) & (mean.error_ms <= MEAN_LIMIT_MS)
    sdnn_limit = (SDNN_LIMIT_SHARE * sdnn.value_ms).clamp(min=SDNN_LIMIT_MS)
    sdnn_reliable = long_enough & mean_reliable & (sdnn.error_ms <= sdnn_limit)
    judged = JudgedVariability(
        mean_interval_ms=mean.value_ms,
        mean_interval_error_ms=mean.error_ms,
        mean_interval_reliable=mean_reliable,
        sdnn_ms=sdnn.value_ms,
        sdnn_error_ms=sdnn.error_ms,
        sdnn_reliable=sdnn_reliable,
        rmssd_ms=rmssd,
        rmssd_error_ms=rmssd_error,
        rmssd_reliable=clean,
        lf_hf=single.lf_hf.nan_to_num(),
        lf_hf_reliable=clean & lasts(seen_s, MIN_LF_HF_S),
        reliable=mean_reliable & sdnn_reliable & clean,
    )
    return judged, single.intervals_ms
