"""How much of a known pulse a signal holds, and how late."""

import math

from torch import Tensor

from rppg_torch._core.checks import check_paired, usable_band
from rppg_torch._core.options import PULSE_BAND_HZ, Band, Fps, Lengths
from rppg_torch._core.pieces import Pieces
from rppg_torch._core.precision import like
from rppg_torch._core.results import LockIn, map_result
from rppg_torch._core.series import window_sizes
from rppg_torch._core.timing import Timing
from rppg_torch.functional._shared.batches import timing_of
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional._shared.nan import with_nan, without_nan
from rppg_torch.functional.perfusion.carrier import NOISE_SHARE, follow_phase
from rppg_torch.functional.signals.harmonic_fit import Carrier, fit_carrier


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
