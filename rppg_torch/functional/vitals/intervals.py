"""The beat intervals at every moment, from the pulse's phase, and how much of them is noise.

Demodulated along its ridge, the pulse is a phasor that turns slowly. Noise changes its amplitude as
much as its phase, but only the phase changes an interval. So the amplitude shows the noise.
"""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.precision import TINY
from rppg_torch._core.series import median_of, moving_mean, moving_sum, ramp, sample
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator import CLOCK_FPS, Traces, Tracked
from rppg_torch.functional.estimator.rate.confidence import MOST_RATIO
from rppg_torch.functional.estimator.rate.layout import tracker_windows
from rppg_torch.functional.estimator.rate.phase import BPM_PER_RADIAN, FOLLOW_HZ, demodulated
from rppg_torch.functional.signals.filters import apply_gain, at_own_bins, bin_turns, fft_lengths

REFERENCE_HZ = 0.05  # A phase this smooth is sure, and serves as the reference.
INTERVAL_HZ = 0.4  # the top of the HF band (Task Force of the ESC and NASPE, 1996)
INTERVAL_SHARE = 0.45  # Beats are samples, and show nothing faster than this share of their rate.
INTERVAL_TAIL_S = 20.0  # of the low-pass filters
FADED_SHARE = 0.25  # Below this share of its usual power, the pulse's phase is not followed.
TRACKED_CONFIDENCE = 0.5
UNSETTLED_S = 1.5  # This near to a gap or an end, the filters have not settled.
BURST_RATIO = 6.0  # A moment whose noise has this many times its usual power is left out.


class Intervals(NamedTuple):
    """Each is `(B, T)`."""

    bpm: Tensor  # the rate, without its changes from beat to beat
    interval_s: Tensor
    noise_s: Tensor  # from the amplitude: as large as the noise in `interval_s`, but not that noise
    is_tracked: Tensor  # whether the pulse was in view, and its ridge likely right
    doubt: Tensor  # the chance that it is not
    weight: Tensor  # from 0 to 1: `is_tracked`, without the edges and the bursts of noise
    doubtful_turns: Tensor  # how far the phase moved while the pulse had faded
    # For breathing, which may be faster than `INTERVAL_HZ`, these hold all that the beats can show.
    quick_interval_s: Tensor
    swell: Tensor  # the amplitude's change, in the unit in which noise moves the phase by turns


def _low_passed(phasor: Tensor, timing: Timing, cutoff_hz: float | Tensor, order: int) -> Tensor:
    lengths = fft_lengths(timing, INTERVAL_TAIL_S)
    ratio = bin_turns(lengths, phasor) * (CLOCK_FPS / cutoff_hz)
    gain = (1 + ratio.square().clamp(max=MOST_RATIO) ** order).reciprocal()
    real, _ = phasor
    return apply_gain(phasor, at_own_bins(gain, lengths, real), lengths.width)


def _floored_power(phasor: Tensor, timing: Timing) -> Tensor:
    """Return the squared amplitude, kept from zero where the pulse fades."""
    power = phasor.square().sum(0)
    return (power.square() + (FADED_SHARE * timing.mean(power)).square() + TINY).sqrt()


def _cross(first: Tensor, second: Tensor) -> Tensor:
    """Return the phasors' amplitudes times the sine of the angle from the first to the second."""
    (real, imaginary), (second_real, second_imaginary) = first, second
    return real * second_imaginary - imaginary * second_real


def _advance(phasor: Tensor) -> Tensor:
    """Return the angle that each sample has gained on its predecessor, times the power."""
    return pad(_cross(phasor[..., :-1], phasor[..., 1:]), (1, 0))


def _carrier(pulse: Tensor, ridge_bpm: Tensor, timing: Timing) -> Tensor:
    """Correct the ridge's rate, in a few rounds, by how fast its phasor still turns."""
    bpm = ridge_bpm
    for cutoff_hz in (FOLLOW_HZ, FOLLOW_HZ, REFERENCE_HZ):
        phasor = _low_passed(demodulated(pulse, bpm), timing, cutoff_hz, 2)
        bpm = bpm + _advance(phasor) / _floored_power(phasor, timing) * BPM_PER_RADIAN
    return bpm.clamp(ridge_bpm / 2, 2 * ridge_bpm)


def _deviation(phasor: Tensor, reference: Tensor, timing: Timing) -> tuple[Tensor, Tensor]:
    """Return a phasor's change of phase, in turns, and its change of amplitude in the same unit.

    They are the parts of its deviation that are in quadrature with the reference, and in phase.
    """
    deviation, one_turn = phasor - reference, 2 * math.pi * _floored_power(reference, timing)
    return _cross(reference, deviation) / one_turn, (reference * deviation).sum(0) / one_turn


def over_a_beat(turns: Tensor, period_s: Tensor, timing: Timing) -> Tensor:
    """Return how much `turns` gains in the beat around each sample."""
    position, reach = ramp(turns.shape[-1], turns), period_s * (CLOCK_FPS / 2)
    return sample(turns, position + reach, timing) - sample(turns, position - reach, timing)


def _weights(noise_s: Tensor, is_tracked: Tensor, traces: Traces) -> Tensor:
    reach = round(UNSETTLED_S * CLOCK_FPS)
    is_unbroken = moving_sum(traces.present.to(noise_s.dtype), reach) > 2 * reach + 0.5
    is_settled = is_tracked & is_unbroken
    power = moving_mean(noise_s.square(), reach, traces.timing)
    usual = median_of(power, is_settled).nan_to_num().unsqueeze(-1)
    return is_settled / (1 + (power / (BURST_RATIO * usual + 1e-7)).clamp(max=MOST_RATIO) ** 4)


def _doubtful_turns(phasor: Tensor, timing: Timing) -> Tensor:
    """Where a phasor passes near zero, noise decides on which side, and so adds or drops a beat."""
    power = phasor.square().sum(0)
    floor = FADED_SHARE * timing.mean(power) + TINY
    radians = _advance(phasor).abs() / (power + floor / 100)
    return radians / (2 * math.pi) / (1 + (power / floor).clamp(max=MOST_RATIO) ** 2)


def follow_intervals(traces: Traces, tracked: Tracked) -> Intervals:
    timing, windowing = traces.timing, tracker_windows(traces.timing)
    pulse = tracked.pulse * (timing.mean(tracked.pulse.square()) + TINY).rsqrt()
    bpm = _carrier(pulse, windowing.along(tracked.bpm), timing)
    confidence = windowing.along(tracked.confidence)
    is_tracked = traces.present & (confidence >= TRACKED_CONFIDENCE)

    # The phasor up to two rates of change, and a slow reference. Each is (2, B, T).
    unfiltered, top_hz = demodulated(pulse, bpm), INTERVAL_SHARE / 60 * timing.mean(bpm)
    phasor = _low_passed(unfiltered, timing, top_hz.clamp(max=INTERVAL_HZ), 4)
    quick_phasor = _low_passed(unfiltered, timing, top_hz, 4)
    reference = _low_passed(unfiltered, timing, REFERENCE_HZ, 2)

    period_s = 60 / bpm
    lead, slow_swell = _deviation(phasor, reference, timing)
    quick_lead, swell = _deviation(quick_phasor, reference, timing)
    early_s, noise_s, quick_early_s = (
        period_s * over_a_beat(each, period_s, timing) for each in (lead, slow_swell, quick_lead)
    )
    return Intervals(
        bpm=bpm,
        interval_s=period_s - early_s,
        noise_s=noise_s,
        is_tracked=is_tracked,
        doubt=1 - confidence,
        weight=_weights(noise_s, is_tracked, traces),
        doubtful_turns=_doubtful_turns(phasor, timing) * is_tracked,
        quick_interval_s=period_s - quick_early_s,
        swell=swell,
    )
