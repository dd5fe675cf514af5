"""The mean interval, SDNN and RMSSD, each with an estimate of its error."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.options import RELIABLE_CONFIDENCE, Band
from rppg_torch._core.precision import TINY
from rppg_torch._core.results import JudgedVariability, Variability
from rppg_torch._core.series import ramp, sample
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator import CLOCK_FPS, Traces, Tracked
from rppg_torch.functional.estimator.rate.confidence import RIGHT_BPM
from rppg_torch.functional.signals.beats import beat_wave, find_beats, variability
from rppg_torch.functional.vitals.intervals import Intervals

MIN_MEAN_S, MIN_VARIABILITY_S = 10.0, 30.0
MIN_LF_HF_S = 120.0  # Task Force of the ESC and NASPE, 1996
LOST_FRAME_S = 0.07  # A recording may fall this much short of those, since rounding loses a frame.
MIN_VARIABILITY_FPS = 14.0
TRACKED_SHARE = 0.6  # The intervals must have been followed for this share of the recording.
CLEAN_SHARE = 0.8  # For RMSSD, this share of the beats must have a shape that can be timed.
# A figure is reliable up to an error of so many ms, or of this share of it.
MEAN_LIMIT_MS, SDNN_LIMIT_MS, RMSSD_LIMIT_MS = 8.0, 12.0, 5.0
SDNN_LIMIT_SHARE, RMSSD_LIMIT_SHARE = 0.15, 0.1

# This share of the power of `Intervals.noise_s` is noise. The rest is the pulse's own swelling.
AMPLITUDE_NOISE_SHARE = 0.5
NOISE_ERROR_SHARE = 0.3  # Once that is taken off SDNN, this share of its size stays as an error.
MISSED_SHARE = 0.1  # This share of SDNN lies in changes that are too fast for the phase to follow.
SLIP_SHARE = 0.5  # Of the turns that the phase made while the pulse had faded, half are wrong.
# A beat hardly bends between these shares of its period, so its noise is read at points there.
QUIET_PHASES, QUIET_POINTS = (0.3, 0.6), 6
JITTER_MARGIN = 1.4  # Against a chest strap, the jitter was 1 to 1.8 times what that predicts.


class Figure(NamedTuple):
    """Each is `(B,)`."""

    value_ms: Tensor
    error_ms: Tensor


def lasts(seen_s: Any, needed_s: float) -> Any:
    """Compare a number or a tensor of seconds, allowing for a frame that is lost to rounding."""
    return seen_s >= needed_s - LOST_FRAME_S


def _weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(-1) / (weights.sum(-1) + 1e-6)


def _root(square: Tensor) -> Tensor:
    return (square.relu() + 1e-6).sqrt()


def _from_phase(intervals: Intervals, present: Tensor, timing: Timing) -> tuple[Figure, Figure]:
    """Return the mean interval and SDNN."""
    beats = intervals.weight * intervals.bpm  # A fast heart has more intervals in the same time.
    interval_ms = 1000 * intervals.interval_s
    deviation_ms = interval_ms - _weighted_mean(interval_ms, beats).unsqueeze(-1)
    variance = _weighted_mean(deviation_ms.square(), beats)
    noise_variance = _weighted_mean((1000 * intervals.noise_s).square(), beats)
    sdnn = _root(variance - AMPLITUDE_NOISE_SHARE * noise_variance)

    untracked_share = 1 - _weighted_mean(intervals.is_tracked, present.to(sdnn.dtype))
    missed_variance = (MISSED_SHARE**2 + untracked_share.square() / 4) * sdnn.square()
    sdnn_error = _root(NOISE_ERROR_SHARE**2 * noise_variance + missed_variance)

    # If no moment was tracked, the best guess is the mean of them all.
    counted = timing.cut(intervals.is_tracked.to(sdnn.dtype) + 1e-3)
    mean = 60_000 / (_weighted_mean(intervals.bpm, counted) + TINY)
    # The mean is a duration over a count of beats, so a slipped beat is spread over all of them.
    beat_count = (intervals.bpm * present).sum(-1) / (60 * CLOCK_FPS) + 1
    slipped_ms = SLIP_SHARE * intervals.doubtful_turns.sum(-1) * mean
    count_variance = (noise_variance + slipped_ms.square()) / beat_count.square()
    # A rate that is in doubt may be off by as much as counts as wrong.
    doubt_ms = _weighted_mean(intervals.doubt, counted) * RIGHT_BPM * mean.square() / 60_000
    mean_error = _root(count_variance + untracked_share * sdnn.square() / 4 + doubt_ms.square())
    return Figure(mean, mean_error), Figure(sdnn, sdnn_error)


def _jitter_ms(wave: Tensor, beats_s: Tensor, period: Tensor) -> Tensor:
    """Return the RMSSD that noise alone would give these beats.

    An upstroke is timed where the wave's curvature is zero. So it moves by the curvature's noise
    over the curvature's slope. That noise is read between the upstrokes, as each beat's difference
    from the mean beat.
    """
    kept, position = beats_s.isfinite().to(wave.dtype), CLOCK_FPS * beats_s.nan_to_num()
    curvature = wave.roll(1, -1) - 2 * wave + wave.roll(-1, -1)
    slope = _weighted_mean(
        sample(curvature, position - 0.5) - sample(curvature, position + 0.5), kept
    )
    first, last = QUIET_PHASES
    offsets = first + (last - first) * ramp(QUIET_POINTS, wave) / (QUIET_POINTS - 1)
    points = position.unsqueeze(1) + sample(period, position).unsqueeze(1) * offsets.unsqueeze(-1)
    quiet = sample(curvature, points.flatten(1)).view(points.shape)  # (B, points, beats)
    usual = _weighted_mean(quiet, kept.unsqueeze(1)).unsqueeze(-1)
    noise = _weighted_mean((quiet - usual).square().mean(1), kept)
    # A change between two intervals weighs three beats by 1, -2 and 1, whose squares add up to 6.
    samples = (6 * noise + TINY).sqrt() / (slope.abs() + 1e-6)
    return JITTER_MARGIN * 1000 * samples / CLOCK_FPS


def _outliers_ms(intervals_ms: Tensor, rmssd: Tensor) -> Tensor:
    """Return how much of RMSSD comes from a few large changes, as mistimed beats make."""
    known = intervals_ms.detach().diff().isfinite()
    usual = _weighted_mean(intervals_ms.nan_to_num().diff().abs(), known) * math.sqrt(math.pi / 2)
    return (rmssd - usual).relu()  # For Gaussian changes the two are equal.


def _from_beats(
    pulse: Tensor, intervals: Intervals, timing: Timing, band_bpm: Band
) -> tuple[Variability, Figure]:
    """Time the single beats. Return their figures, and RMSSD with its error."""
    band_hz = (band_bpm[0] / 60, band_bpm[1] / 60)
    wave, period = beat_wave(pulse, timing, band_hz), 60 * CLOCK_FPS / intervals.bpm
    most = timing.counting(lambda fps, count: min(math.ceil(count / fps * band_hz[1]) + 3, count))
    beats = find_beats(wave, period.detach(), timing, band_hz, most.width)
    beats_s = most.cut(beats.accepted(), math.nan)
    index = (CLOCK_FPS * beats_s.nan_to_num()).long().clamp(0, pulse.shape[-1] - 1)
    beats_s = torch.where(intervals.is_tracked.gather(-1, index), beats_s, math.nan)
    timed = variability(beats_s)

    # Jitter adds to RMSSD as a square does. Where it is the larger, RMSSD may be all jitter.
    settled_s = torch.where(intervals.weight.gather(-1, index) > 0, beats_s, math.nan)
    rmssd, jitter = timed.rmssd_ms.nan_to_num(), _jitter_ms(wave, settled_s, period)
    error = torch.where(jitter < rmssd, rmssd - _root(rmssd**2 - jitter**2), jitter)
    return timed, Figure(rmssd, error + _outliers_ms(timed.intervals_ms, rmssd))


def _is_within(figure: Figure, limit_ms: float, limit_share: float) -> Tensor:
    return figure.error_ms <= (limit_share * figure.value_ms).clamp(min=limit_ms)


def judge_variability(
    traces: Traces, tracked: Tracked, intervals: Intervals, band_bpm: Band
) -> tuple[JudgedVariability, Tensor]:
    """Return the figures, and the single intervals in ms with NaN for the rejected ones."""
    timing, seen_s = traces.timing, traces.present.sum(-1) / CLOCK_FPS
    timed, rmssd = _from_beats(tracked.pulse, intervals, timing, band_bpm)
    mean, sdnn = _from_phase(intervals, traces.present, timing)

    has_pulse = tracked.whole_confidence >= RELIABLE_CONFIDENCE
    followed = has_pulse & (intervals.is_tracked.sum(-1) / CLOCK_FPS >= TRACKED_SHARE * seen_s)
    long_enough = followed & lasts(seen_s, MIN_VARIABILITY_S)
    clean = (
        long_enough
        & (timed.intervals_ms.nansum(-1) / 1000 >= CLEAN_SHARE * seen_s)
        & _is_within(rmssd, RMSSD_LIMIT_MS, RMSSD_LIMIT_SHARE)
        & timing.spread([fps >= MIN_VARIABILITY_FPS for fps in traces.video_fps], seen_s)
    )
    # Clean beats also show the changes that are too fast for the phase, so SDNN comes from them.
    timed_sdnn = timed.sdnn_ms.nan_to_num()
    timed_error = _root(rmssd.error_ms.square() + (MISSED_SHARE / 2 * timed_sdnn).square())
    sdnn = Figure(timed_sdnn.where(clean, sdnn.value_ms), timed_error.where(clean, sdnn.error_ms))

    mean_reliable = followed & lasts(seen_s, MIN_MEAN_S) & (mean.error_ms <= MEAN_LIMIT_MS)
    sdnn_reliable = long_enough & mean_reliable & _is_within(sdnn, SDNN_LIMIT_MS, SDNN_LIMIT_SHARE)
    judged = JudgedVariability(
        mean_interval_ms=mean.value_ms,
        mean_interval_error_ms=mean.error_ms,
        mean_interval_reliable=mean_reliable,
        sdnn_ms=sdnn.value_ms,
        sdnn_error_ms=sdnn.error_ms,
        sdnn_reliable=sdnn_reliable,
        rmssd_ms=rmssd.value_ms,
        rmssd_error_ms=rmssd.error_ms,
        rmssd_reliable=clean,
        lf_hf=timed.lf_hf.nan_to_num(),
        lf_hf_reliable=clean & lasts(seen_s, MIN_LF_HF_S),
        reliable=mean_reliable & sdnn_reliable & clean,
    )
    return judged, timed.intervals_ms
