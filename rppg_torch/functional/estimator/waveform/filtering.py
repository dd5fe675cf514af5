"""The band-pass that every signal goes through before it is compared with another.

It has a pre-emphasis, which levels the noise, so that slow noise does not decide every fit.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.options import Band
from rppg_torch._core.series import differences, fast_length, moving_sum, nested_length, ramp
from rppg_torch._core.timing import Timing
from rppg_torch._kernels.dispatch import is_free_to_read
from rppg_torch.functional.signals.filters import (
    apply_gain,
    bin_turns,
    butterworth_gain,
    fft_lengths,
)

PRE_EMPHASIS = 0.5  # Noise power falls about as 1 / f, so amplitudes times f ** 0.5 are level.
EMPHASIS_FROM_HZ = 0.01  # It stops falling below this, so that it can be undone.
DRIFT_SAMPLES = 45  # The drift in a gap is taken from within this reach, which holds two beats.
BAND_PASS_ORDER = 3  # as in `bandpass`
BAND_PASS_TAIL_S = 8.0  # five cycles of the lowest rate, after which the filter's tail is cut


def _emphasis(lengths: Timing, exponent: float, other: Tensor) -> Tensor:
    hz = bin_turns(lengths, other) * lengths.each_fps(other)
    return hz.clamp(min=EMPHASIS_FROM_HZ) ** exponent


def _tail_samples(fps: float, _: int) -> int:
    return round(BAND_PASS_TAIL_S * fps)


def band_gain(
    timing: Timing, band_hz: Band, other: Tensor, emphasis: float = PRE_EMPHASIS
) -> Tensor:
    """Return the gain with which `in_band` filters signals like `other`.

    The filter has a finite length, so any FFT with room for its tail gives the same result.
    """
    lengths = timing.counting(lambda fps, count: nested_length(2 * _tail_samples(fps, count) + 1))
    band_pass = butterworth_gain(lengths, band_hz, BAND_PASS_ORDER, other)
    half_gain = band_pass * _emphasis(lengths, emphasis, other) / 2

    # Differences are summed by a gain of 1 / (1 - exp(-iw)), which is (1 - i cot(w / 2)) / 2.
    half_angle = math.pi * bin_turns(lengths, other)
    summing_gain = torch.complex(half_gain, -half_gain / half_angle.tan())

    # Cut the impulse response at each item's own tail.
    reach = max(timing.values(_tail_samples))
    taps = torch.fft.irfft(summing_gain, lengths.width).roll(reach, -1)[..., : 2 * reach + 1]
    lag = (ramp(2 * reach + 1, other) - reach).abs()
    taps = taps * (lag <= timing.each(_tail_samples, other))

    length = 2 * fast_length((max(timing.width, reach + 1) + reach + 1) // 2)
    return torch.fft.rfft(pad(taps, (0, length - taps.shape[-1])).roll(-reach, -1))


def drifting_differences(levels: Tensor, present: Tensor) -> Tensor:
    """Return the differences of `(B, N, T)` levels, which keep their drift through a gap.

    A drift that stopped at every gap would be chopped into the band. `present` is `(B, 1, T)`.
    """
    found = differences(levels, present)
    if is_free_to_read(present) and present.all():
        return found
    is_known = pad(present[..., 1:] * present[..., :-1], (1, 0))
    # The edges of a longer gap are like the recording's own ends.
    totals = pad(present.cumsum(-1), (DRIFT_SAMPLES, DRIFT_SAMPLES), mode="replicate")
    before, now, after = totals.unfold(-1, present.shape[-1], DRIFT_SAMPLES).unbind(-2)
    is_inside = (before < now) & (now < after)
    weight = (1 - is_known) * is_inside / moving_sum(is_known, DRIFT_SAMPLES).clamp(min=1)
    # Summed differences stay small, so these many signals need no `moving_sum` in float64.
    levels = pad(found, (DRIFT_SAMPLES + 1, DRIFT_SAMPLES)).cumsum(-1)
    earlier, later = levels.unfold(-1, found.shape[-1], 2 * DRIFT_SAMPLES + 1).unbind(-2)
    return found.addcmul(later - earlier, weight)


def in_band(differences: Tensor, present: Tensor, gain: Tensor) -> Tensor:
    """Sum, band-pass and pre-emphasise a signal's differences.

    Differences have no jump at gaps and ends, where levels would leave the filter a transient.
    """
    length = 2 * gain.shape[-1] - 2
    filtered = torch.fft.irfft(torch.fft.rfft(differences, length) * gain, length)
    return filtered[..., : differences.shape[-1]] * present


def de_emphasised(
    pulse: Tensor, timing: Timing, band_hz: Band, emphasis: float = PRE_EMPHASIS
) -> Tensor:
    """Undo the pre-emphasis. What lies far below the band would be magnified, so it is removed."""
    lengths = fft_lengths(timing, BAND_PASS_TAIL_S)
    high_pass = butterworth_gain(lengths, (band_hz[0] / 3, math.inf), 2, pulse)
    gain = high_pass / _emphasis(lengths, emphasis, pulse)
    return timing.cut(apply_gain(pulse, gain, lengths.width))
