"""Machine rhythms: the lines that key frames, mains light and a steady sway leave in a spectrum.

A paced heart is a line too, so one is removed only if a cause points to it and is strong enough.
Key frames are jumps, whose harmonics far above the pulse band are about as strong as their line,
whoever encoded the video. Through a rolling shutter, mains light has another phase in each row of
the background and of the skin, where a pulse has one. A codec leaves the harmonics of a sway.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.options import Band
from rppg_torch._core.precision import TINY, constant
from rppg_torch._core.series import centered, is_peak, moving_mean, power_of, ramp
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.waveform.fine_grid import Grid, fft_length, in_bins, lobe_bins
from rppg_torch.functional.signals.filters import apply_gain
from rppg_torch.functional.signals.spectrograms import Windowing

HARMONICS_A_PLACE = 4
COMB_FROM_HZ = 4.0  # below this, a pulse's own harmonics are strong
TOP_SHARE = 0.98  # of half the frame rate
FLOOR_REACH_HZ, NEIGHBOUR_HZ = 0.6, 0.3
LINE_SNR = 3.0  # a harmonic counts by what it has above this
COMB_SNR = 6.0  # noise gives two harmonics this much more about once in 10,000 tries
# A line may have this much more power than its harmonics, since a second encoding smooths a jump.
# One that is under a tenth of a level, as most are, has the benefit of the doubt: its harmonics
# may also lie hidden in the noise.
EXPLAINED, FAINT_EXPLAINED, FAINT_LINE = 2.5, 6.0, 5e-4
BESIDE = 2.0  # next to a peak with this much more, a line is only that peak's flank
NOTCH_BINS, NOTCH_HZ = 1.5, 0.025  # half-widths: a line's own lobe; its changes in strength
OVERTONE_GAIN = 10.0  # the power that a line's second and third harmonic may have, over its own
CAUSE_SNR = 10.0  # noise has this about once in 20,000 tries
SEVERAL = 3  # rows or columns of the background show mains light; fewer may show anything
STRIPE_GAIN, CONTRAST_GAIN = 10.0, 6.0  # the face's power of that light, at most, over each sign's
SWAY_LEAK, SWAY_HARMONICS = 0.1, (2, 3, 4, 5)  # of a steady sway, since a codec lags behind it
PRIMES = (2, 3, 5, 7)
EULER_GAMMA = 0.5772  # by which the mean logarithm of noise power lies below that of its mean


def _floor(power: Tensor, grid: Grid) -> Tensor:
    """Return what a line must stand above: the noise, and any peak close beside it.

    Key frames that are seconds apart leave a dense comb, which no window resolves into lines.
    """
    reach = grid.each(lambda count: round(in_bins(FLOOR_REACH_HZ, count)), power, 1)
    noise = (moving_mean(power.log(), reach, grid.bins) + EULER_GAMMA).exp()
    lobes = grid.of_each(lobe_bins)
    widths = grid.of_each(
        lambda count: max(round(in_bins(NEIGHBOUR_HZ, count)) - lobe_bins(count), 1)
    )
    sides = [-lobe - width for lobe, width in zip(lobes, widths)], [lobe + 1 for lobe in lobes]
    below, above = grid.maxima(grid.bins.cut(power), widths, *sides)
    return torch.maximum(noise, torch.minimum(below, above) / LINE_SNR)


def _own_part(lines: Tensor, harmonics: Tensor) -> Tensor:
    """Sum `(..., harmonics)` lines, less what a single one or a faster rhythm accounts for."""
    faster = (harmonics.unsqueeze(-1) % constant(PRIMES, lines) == 0).to(lines.dtype)
    unexplained = (lines @ (1 - faster)).amin(-1)
    return torch.minimum(unexplained, lines.sum(-1) - lines.amax(-1))


def _overtones(lines: Tensor, harmonics: tuple[int, ...]) -> Tensor:
    """Put the power of each of `(B, bins)` lines at those of its harmonics."""
    bins = ramp(lines.shape[-1], lines)
    index = (bins / constant(harmonics, bins).unsqueeze(-1)).round().long()
    return (lines * is_peak(lines)).index_select(-1, index.flatten()).view(-1, *index.shape).amax(1)


def _powers(signals: Tensor, suspects: Sequence[Tensor], grid: Grid) -> Tensor:
    """Return `(B, N + 3, bins)`: of the signals; of what mains light may leave; of the motion."""
    joined, sizes = torch.cat([signals, *suspects], 1), [x.shape[1] for x in (signals, *suspects)]
    whole = Windowing(grid.timing, joined.shape[-1] / CLOCK_FPS, 1)
    tapered = centered(joined.detach(), grid.timing) * (2 * whole.weights("hann", joined))
    amplitudes = torch.fft.rfft(tapered, grid.lengths.width)
    own, stripes, _, motion = power_of(amplitudes).split(sizes, 1)
    in_several = stripes.topk(SEVERAL, 1).values.narrow(1, SEVERAL - 1, 1)
    # A pulse is stronger in some parts of the skin too, but in step with itself.
    pulse, contrasts = amplitudes.narrow(1, 0, 1), amplitudes.split(sizes, 1)[2]
    across = (contrasts * pulse.conj()).imag.square().amax(1, keepdim=True)
    out_of_step = across / (own.narrow(1, 0, 1) + TINY)
    signs = [STRIPE_GAIN * in_several, CONTRAST_GAIN * out_of_step, motion.sum(1, keepdim=True)]
    return grid.from_longest(torch.cat([own, *signs], 1)) + TINY


def _comb_power(
    own: Tensor, snr: Tensor, grid: Grid, band_hz: Band, frame_rates: Sequence[Sequence[float]]
) -> Tensor:
    """Return the power, `(B, bins)`, that key frames may have left at each bin of the band."""
    top = own.shape[-1] - 1
    start = min(grid.of_each(lambda count: int(in_bins(band_hz[0], count))))
    stop = min(max(grid.of_each(lambda count: math.ceil(in_bins(band_hz[1], count)))) + 1, top)

    # Each bin is tried in several places, so that a high harmonic falls on its own line.
    most = int(CLOCK_FPS / 2 / band_hz[0])
    places = max(most // HARMONICS_A_PLACE, 1)
    tried = ramp((stop - start) * places, own) + (start * places + (1 - places) / 2)
    harmonics = 2 + ramp(max(most - 1, 1), own)
    position = tried.unsqueeze(-1) * harmonics / places  # (tried, harmonics), in bins
    index = position.round().long().clamp(0, top).flatten()
    # A codec's frames also differ in turn, whatever they show, which puts a line at the very top.
    highest = grid.each(lambda count: in_bins(TOP_SHARE / 2, count), own, 2)
    shown, read = (position < highest * grid.timing.spread(fps, own, 2) for fps in frame_rates)
    counted = shown & (position > grid.each(lambda count: in_bins(COMB_FROM_HZ, count), own, 2))
    # A frame that was left out spreads a jump, whose high harmonics then show but are too small.
    in_full = counted & read  # (..., tried, harmonics)
    in_full = torch.where(in_full.any(-1, keepdim=True), in_full, counted)

    def at_harmonics(values: Tensor) -> Tensor:
        return values.index_select(-1, index).unflatten(-1, position.shape)

    lines = at_harmonics((snr - LINE_SNR).relu()) * counted.unsqueeze(-3)
    is_comb = _own_part(lines, harmonics).amax(1) > COMB_SNR  # (B, tried)

    size = own.sqrt()
    sizes = torch.stack([size, size * (snr.select(1, 0) > LINE_SNR)])
    level = (at_harmonics(sizes) * in_full).sum(-1) / in_full.sum(-1).clamp(min=1)
    combs = (level * is_comb).unflatten(-1, (-1, places)).amax(-1).square()
    with_noise, above_noise = pad(combs, (start, top + 1 - stop))
    faint = grid.each(lambda count: FAINT_LINE * 2 * math.pi / fft_length(count), own)
    is_faint = size < faint * ramp(top + 1, own)
    return torch.where(is_faint, FAINT_EXPLAINED * with_noise, EXPLAINED * above_noise)


def machine_lines(
    signals: Tensor,
    suspects: Sequence[Tensor],
    timing: Timing,
    frame_rates: Sequence[Sequence[float]],
    band_hz: Band,
) -> tuple[Tensor, Tensor]:
    """Mark each item's bins that hold a machine's line, `(B, bins)`; and mains light, `(B,)`.

    Args:
        signals: `(B, N, T)`: the pulse's unfiltered changes, and other signs of a comb.
        suspects: Each `(B, N, T)`: the changes of the background's stripes, of the skin's
            contrasts, and of the region's place.
        timing: Their lengths.
        frame_rates: The videos' own, up to `CLOCK_FPS`; and the same for the frames that were read.
        band_hz: Where to look.
    """
    grid = Grid(timing)
    power = _powers(signals, suspects, grid)
    every_snr, count = power / _floor(power, grid), signals.shape[1]
    own, snr = power.select(1, 0), every_snr.narrow(1, 0, count)
    background, skin, sway = (power * (every_snr > CAUSE_SNR)).unbind(1)[count:]
    comb, mains = _comb_power(own, snr, grid, band_hz, frame_rates), background.maximum(skin)
    leaked = SWAY_LEAK**2 * _overtones(sway, SWAY_HARMONICS)

    # A cause must explain all that the notch would take, or a pulse beside the line would go too.
    bins = ramp(own.shape[-1], own)
    first = grid.each(lambda count: int(in_bins(band_hz[0], count)), own)
    last = grid.each(lambda count: math.ceil(in_bins(band_hz[1], count)), own)
    in_band = (bins >= first) & (bins <= last)
    strongest = grid.around((own * in_band).unsqueeze(1), lobe_bins).squeeze(1)
    is_line = in_band & (snr.select(1, 0) > LINE_SNR) & (strongest < BESIDE * own)
    found = is_line & (own < comb + mains + leaked)
    # A step or a nod moves the picture's parts in turn too, but its motion accounts for that.
    is_mains = in_band & (mains > comb + sway + leaked) & (mains > own)

    # A line takes its harmonics with it. Left alone, they would be read as a faster heart. A lamp's
    # can be faint here, and yet lead the waveform of the colours alone.
    is_overtone = (is_line | is_mains) & (own < OVERTONE_GAIN * _overtones(own * found, (2, 3)))
    return found | is_overtone, (is_mains & found).any(-1)


def line_part(signals: Tensor, timing: Timing, lines: Tensor) -> Tensor:
    """Return what `(B, N, T)` signals hold at `machine_lines`."""
    grid = Grid(timing)
    notch = grid.around(
        lines.to(signals.dtype).unsqueeze(1),
        lambda count: round(fft_length(count) * max(NOTCH_BINS / count, NOTCH_HZ / CLOCK_FPS)),
    )
    return timing.cut(apply_gain(signals, grid.to_longest(notch), grid.lengths.width))
