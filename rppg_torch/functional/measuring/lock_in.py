"""How much of a known pulse a signal holds, and how late."""

import math

import torch
from torch import Tensor

from rppg_torch._core.checks import check_paired, usable_band
from rppg_torch._core.options import PULSE_BAND_HZ, STEP_BPM, Band, Fps, Lengths
from rppg_torch._core.pieces import Pieces
from rppg_torch._core.precision import TINY, like, precise
from rppg_torch._core.results import LockIn, map_result
from rppg_torch._core.series import ramp, window_sizes, zscore
from rppg_torch._core.timing import Timing
from rppg_torch.functional._shared.batches import timing_of
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional._shared.nan import with_nan, without_nan
from rppg_torch.functional.estimator import CLOCK_FPS, USABLE_SHARE, EvenClock
from rppg_torch.functional.signals.filters import (
    apply_gain,
    butterworth_gain,
    detrended,
    fft_lengths,
)
from rppg_torch.functional.signals.harmonic_fit import Carrier, fit_carrier
from rppg_torch.functional.signals.ridge import step_costs, viterbi
from rppg_torch.functional.signals.spectrograms import Windowing, refine

# These scale with the band's lowest rate, so that breathing can be locked in to as a pulse is.
RIDGE_WINDOW_CYCLES, RIDGE_HOPS = 6.5, 10  # 10 s and 1 s for a heart
FOLLOWED_SHARE = 0.45  # The phase is followed this near to the ridge, which no harmonic is.
NOISE_SHARE = 0.385  # The noise is read this near to the rhythm: 0.25 Hz for a heart.
RATES_PER_LOWEST, MOST_RATES = 39, 400  # The ridge's rates are 1 bpm apart for a heart.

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


def follow_phase(reference: Tensor, timing: Timing, band_hz: Band) -> Carrier:
    """Return the phase of the fundamental of `(B, T)` references, whose padding is zeros."""
    low = band_hz[0]
    wave = zscore(detrended(reference, timing, low / 2), timing)
    turns = (precise(_ridge_hz(wave, timing, band_hz)) / timing.each_fps(precise(wave))).cumsum(-1)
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


def _for_each_clock(reference: Tensor, signal: Tensor, *clocks: Fps | Lengths | None) -> Tensor:
    """Give the reference the signal's dimensions, and a copy for each item with its own clock."""
    shape = [1] * (signal.ndim - reference.ndim) + list(reference.shape)
    for values in clocks:
        sizes = values.shape if isinstance(values, Tensor) else ()
        for dim, size in enumerate((len(values),) if isinstance(values, list | tuple) else sizes):
            shape[dim] = max(shape[dim], size)
    return reference.expand(shape)


def _in_windows(
    signal: Tensor, carrier: Carrier, timing: Timing, window_s: float, hop_s: float, noise_hz: float
) -> LockIn:
    def sizes(fps: float, count: int) -> "tuple[int, int]":
        return window_sizes(count, fps, window_s, hop_s)

    def window_count(fps: float, count: int) -> int:
        length, hop = sizes(fps, count)
        return (count - length) // hop + 1

    windows = Pieces(timing, sizes, signal, to_end=False)
    parts = Carrier(*(windows.take(each) for each in carrier))
    found = fit_carrier(windows.take(signal), parts, windows.timing, noise_hz)
    return map_result(lambda _, x: timing.counting(window_count).cut(x, math.nan), found)


@operation("T", others={"reference": ("T",)}, own_nan=True, own_clocks="host")
def lock_in(
    signal: Tensor,
    reference: Tensor,
    *,
    fps: Fps,
    band_hz: Band = PULSE_BAND_HZ,
    window_s: float | None = None,
    hop_s: float = 1.0,
    lengths: Lengths | None = None,
) -> LockIn:
    """Measure the amplitude and the delay with which a signal follows a known pulse.

    Only the phase of the reference's fundamental is used, so its size and shape do not matter, and
    its rate may change. Where it fades, as in a gap of zeros, the signal does not count.

    Noise in the signal widens the errors and adds nothing to the amplitude. Noise in the reference
    lowers the amplitude a little. Noise that the two share passes for pulse, so take the reference
    from other pixels than the signal.

    Args:
        signal: ``(..., T)``, with any drift.
        reference: ``(..., T)``, the pulse. It broadcasts, so ``(B, 1, 1, T)`` serves cells of shape
            ``(B, rows, cols, T)``, and is followed once for all of them.
        fps: Samples a second.
        band_hz: Where the reference's rate lies. A band of breathing rates works too.
        window_s: If given, return a value for each such window, ``(..., windows)``. Their centres
            start at ``window_s / 2``. Otherwise return one for the whole, ``(...)``.
        hop_s: The step between windows, rounded to whole samples.
        lengths: Each item's samples before its padding.

    Example:
        >>> turn = 2 * torch.pi * 1.2 * torch.arange(600) / 30
        >>> found = lock_in(5 + 0.3 * (turn - 2 * torch.pi * 1.2 * 0.02).sin(), turn.sin(), fps=30)
        >>> round(found.amplitude.item(), 2), round(found.delay_s.item(), 3)
        (0.3, 0.02)
    """
    check_paired("reference", reference, 1, signal)
    if reference.ndim > signal.ndim:
        signal = signal.expand(*[1] * (reference.ndim - signal.ndim), *signal.shape)
    reference = _for_each_clock(like(reference, signal), signal, fps, lengths)
    timing = timing_of(fps, lengths, reference)
    usable_band(band_hz, min(timing.values(lambda fps, _: fps)))
    if not band_hz[0] > 0 or signal.shape[-1] < 2:
        raise ValueError(
            f"lock_in needs two samples or more, and a band_hz that starts above 0; got "
            f"{signal.shape[-1]} and {band_hz}"
        )
    signal, spoilt_signal = without_nan(signal, 1)
    reference, spoilt_reference = without_nan(timing.cut(reference), 1)

    flat = follow_phase(reference.reshape(-1, reference.shape[-1]), timing.flat(), band_hz)
    carrier = Carrier(*(each.view(reference.shape) for each in flat))
    noise_hz = NOISE_SHARE * band_hz[0]
    if window_s is None:
        found = fit_carrier(signal, carrier, timing, noise_hz)
    else:
        found = _in_windows(signal, carrier, timing, window_s, hop_s, noise_hz)
    return with_nan(found, spoilt_signal, spoilt_reference)
