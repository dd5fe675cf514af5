"""The phase of a reference pulse at every moment."""

import math

import torch
from torch import Tensor

from rppg_torch._core.options import PULSE_BAND_HZ, STEP_BPM, Band
from rppg_torch._core.precision import TINY, precise
from rppg_torch._core.series import moving_mean, ramp, zscore
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator import CLOCK_FPS, USABLE_SHARE, EvenClock, Traces, Tracked
from rppg_torch.functional.estimator.rate import layout
from rppg_torch.functional.signals.filters import (
    apply_gain,
    butterworth_gain,
    detrended,
    fft_lengths,
)
from rppg_torch.functional.signals.harmonic_fit import Carrier
from rppg_torch.functional.signals.ridge import step_costs, viterbi
from rppg_torch.functional.signals.spectrograms import Windowing, refine

# These scale with the band's lowest rate, so that breathing can be locked in to as a pulse is.
RIDGE_WINDOW_CYCLES, RIDGE_HOPS = 6.5, 10  # 10 s and 1 s for a heart
FOLLOWED_SHARE = 0.45  # The phase is followed this near to the ridge, which no harmonic is.
NOISE_SHARE = 0.385  # The noise is read this near to the rhythm: 0.25 Hz for a heart.
RATES_PER_LOWEST, MOST_RATES = 39, 400  # The ridge's rates are 1 bpm apart for a heart.

EVEN_SIZE_S = 1.5  # A reference's size is evened within this reach, which holds two slow beats.
LOST_SHARE = 0.5  # With less of its best confidence, the phase may be that of noise.

RIDGE_FLOOR = 0.01  # as in `track_ridge`
FADED_SHARE = 0.05  # Below this share of its usual power, a reference's phase is not known.


def _ridge_hz(reference: Tensor, timing: Timing, band_hz: Band) -> Tensor:
    """Return the rate of the strongest lasting rhythm at each sample of `(B, T)` references."""
    clock, (low, high) = EvenClock(timing), band_hz
    high = min(high, USABLE_SHARE * CLOCK_FPS)
    spacing = max(low / RATES_PER_LOWEST, (high - low) / MOST_RATES)
    freqs = low + spacing * ramp(max(int((high - low) / spacing), 0) + 1, reference)
    window_s = RIDGE_WINDOW_CYCLES / low
    windowing = Windowing(clock.timing, window_s, window_s / RIDGE_HOPS)

    power = windowing.power(clock.to_samples(reference), freqs)  # (B, windows, F)
    power = power * (freqs <= timing.each_fps(power) / 2)
    scores = (power / (power.amax(-1, keepdim=True) + TINY) + RIDGE_FLOOR).log()
    costs = step_costs(freqs * (PULSE_BAND_HZ[0] / low), 1, STEP_BPM)
    path = viterbi(windowing.windows.cut(scores.mT).mT, costs)
    on_clock = windowing.along(refine(power, freqs, path))
    return timing.held(clock.to_frames(on_clock, torch.ones_like(on_clock, dtype=torch.bool), low))


def follow_phase(
    reference: Tensor, timing: Timing, band_hz: Band, ridge_hz: Tensor | None = None
) -> Carrier:
    """Return the phase of the fundamental of `(B, T)` references, whose padding is zeros.

    `ridge_hz` is roughly their rate at each sample, if that is known.
    """
    low = band_hz[0]
    wave = zscore(detrended(reference, timing, low / 2), timing)
    ridge_hz = _ridge_hz(wave, timing, band_hz) if ridge_hz is None else ridge_hz
    turns = (precise(ridge_hz) / timing.each_fps(precise(wave))).cumsum(-1)
    angle = (2 * math.pi * (turns % 1)).to(wave.dtype)
    cos, sin = angle.cos(), angle.sin()

    # The reference turns slowly against that ridge, by what a window cannot resolve.
    lengths = fft_lengths(timing, RIDGE_WINDOW_CYCLES / low)
    gain = butterworth_gain(lengths, (0, FOLLOWED_SHARE * low), 4, wave)
    real, imaginary = apply_gain(torch.stack([wave * cos, -wave * sin]), gain, lengths.width)
    power = real.square() + imaginary.square()
    faded = FADED_SHARE * timing.mean(power)
    size = (power + 1e-6 * faded + 1e-12).sqrt()
    return Carrier(
        cos=(cos * real - sin * imaginary) / size,
        sin=(sin * real + cos * imaginary) / size,
        weight=timing.cut(power.square() / (power.square() + faded.square() + 1e-12)),
    )


def reference_pulse(tracked: Tracked, traces: Traces, band_hz: Band) -> Tensor:
    """Return the fundamental of `auto`'s pulse, `(B, T)`: of size 1, and 0 where it is lost."""
    timing, windowing = traces.timing, layout.tracker_windows(traces.timing)
    # A burst of motion would make the rest of the pulse look faded, so its size is evened first.
    power = moving_mean(tracked.pulse.square(), round(EVEN_SIZE_S * CLOCK_FPS), timing)
    even = tracked.pulse * (power + TINY).rsqrt() * traces.present
    carrier = follow_phase(even, timing, band_hz, windowing.along(tracked.bpm) / 60)

    # A long recording can be reliable as a whole while few of its windows are.
    confidence = timing.cut(windowing.along(tracked.confidence))
    is_found = confidence >= LOST_SHARE * confidence.amax(-1, keepdim=True)
    return carrier.cos * carrier.weight * (is_found & traces.present)
