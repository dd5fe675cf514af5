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
from torch.nn.functional import max_pool1d, pad

from rppg_torch._core.options import Band
from rppg_torch._core.precision import TINY, constant
from rppg_torch._core.series import centered, fast_length, is_peak, moving_mean, power_of, ramp
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.signals.spectrograms import taper_weights

OVERSAMPLING = 4
COMB_FROM_HZ = 4.0  # below this, a pulse's own harmonics are strong
TOP_SHARE = 0.98  # of half the frame rate
FLOOR_REACH_HZ, NEIGHBOUR_HZ = 0.6, 0.3
LOBE_BINS = 2  # the half-width of a line under a Hann taper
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


def _amplitudes(signals: Tensor, length: int) -> Tensor:
    weights = taper_weights(ramp(signals.shape[-1], signals) / signals.shape[-1], "hann")
    tapered = centered(signals) * (2 * weights / (weights.sum() + TINY))
    return torch.fft.rfft(tapered.detach(), length)


def _floor(power: Tensor, bin_hz: float, resolution_hz: float) -> Tensor:
    """Return what a line must stand above: the noise, and any peak close beside it.

    Key frames that are seconds apart leave a dense comb, which no window resolves into lines.
    """
    noise = (moving_mean(power.log(), round(FLOOR_REACH_HZ / bin_hz)) + EULER_GAMMA).exp()
    near = round(LOBE_BINS * resolution_hz / bin_hz)
    width = max(round(NEIGHBOUR_HZ / bin_hz) - near, 1)
    peaks = max_pool1d(pad(power, (near + width, near + width)), width, 1)
    below, above = (peaks.narrow(-1, k, power.shape[-1]) for k in (0, 2 * near + width + 1))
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


def _causes(pulse: Tensor, suspects: Sequence[Tensor], count: int) -> tuple[Tensor, Tensor]:
    """Return the power, `(B, bins)`, of the lines that mains light may leave, and of a sway."""
    stripes, contrasts, motion = suspects
    in_several = power_of(stripes).topk(SEVERAL, 1).values[:, -1]
    # A pulse is stronger in some parts of the skin too, but in step with itself.
    out_of_step = (contrasts * pulse.conj()).imag.square() / (power_of(pulse) + TINY)
    signs = [STRIPE_GAIN * in_several, CONTRAST_GAIN * out_of_step.amax(1), power_of(motion).sum(1)]
    power = torch.stack(signs, 1) + TINY
    floor = _floor(power, CLOCK_FPS / (2 * pulse.shape[-1] - 2), CLOCK_FPS / count)
    background, skin, sway = (power * (power > CAUSE_SNR * floor)).unbind(1)
    return background.maximum(skin), sway


def _comb_power(
    power: Tensor, snr: Tensor, band: slice, video_fps: Tensor, read_fps: Tensor
) -> Tensor:
    """Return the power, `(B, bins)`, that key frames may have left at each bin of the `band`."""
    top = power.shape[-1] - 1
    bin_hz, bins = CLOCK_FPS / 2 / top, ramp(top + 1, power)

    # Each bin is tried in several places, so that a high harmonic falls on its own line.
    most = top // max(band.start, 1)
    places = max(most // OVERSAMPLING, 1)
    tried = band.start + (ramp((band.stop - band.start) * places, power) + 0.5) / places - 0.5
    harmonics = 2 + ramp(max(most - 1, 1), power)
    position = tried.unsqueeze(-1) * harmonics  # (tried, harmonics), in bins
    index = position.round().long().clamp(0, top)
    # A codec's frames also differ in turn, whatever they show, which puts a line at the very top.
    least_fps = 2 * position * bin_hz / TOP_SHARE
    counted = (position * bin_hz > COMB_FROM_HZ) & (least_fps < video_fps[:, None, None])
    # A frame that was left out spreads a jump, whose high harmonics then show but are too small.
    in_full = counted & (least_fps < read_fps[:, None, None])  # (B, tried, harmonics)
    in_full = torch.where(in_full.any(-1, keepdim=True), in_full, counted)

    def at_harmonics(values: Tensor) -> Tensor:
        return values.index_select(-1, index.flatten()).unflatten(-1, index.shape)

    lines = (at_harmonics(snr) - LINE_SNR).relu() * counted.unsqueeze(1)
    is_comb = _own_part(lines, harmonics).amax(1) > COMB_SNR  # (B, tried)

    own = power[:, 0]
    sizes = torch.stack([own, own * (snr[:, 0] > LINE_SNR)]).sqrt()
    level = (at_harmonics(sizes) * in_full).sum(-1) / in_full.sum(-1).clamp(min=1)
    combs = (level * is_comb).unflatten(-1, (-1, places)).amax(-1).square()
    with_noise, above_noise = pad(combs, (band.start, top + 1 - band.stop))
    is_faint = own.sqrt() < FAINT_LINE * math.pi * bins / top
    return torch.where(is_faint, FAINT_EXPLAINED * with_noise, EXPLAINED * above_noise)


def machine_lines(
    signals: Tensor, suspects: Sequence[Tensor], video_fps: Tensor, read_fps: Tensor, band_hz: Band
) -> tuple[Tensor, Tensor]:
    """Mark the bins of a real FFT that hold a machine's line, `(B, bins)`; and mains light, `(B,)`.

    Args:
        signals: `(B, N, T)`: the pulse's unfiltered changes, and other signs of a comb.
        suspects: Each `(B, N, T)`: the changes of the background's stripes, of the skin's
            contrasts, and of the region's place.
        video_fps: `(B,)`, the video's own rate, up to `CLOCK_FPS`.
        read_fps: `(B,)`, the same for the frames that were read.
        band_hz: Where to look.
    """
    count = signals.shape[-1]
    length = fast_length(OVERSAMPLING * count)
    bin_hz = CLOCK_FPS / length
    joined, sizes = torch.cat([signals, *suspects], 1), [x.shape[1] for x in (signals, *suspects)]
    amplitudes, *of_suspects = _amplitudes(joined, length).split(sizes, 1)  # each (B, N, bins)
    power = power_of(amplitudes) + TINY
    snr = power / _floor(power, bin_hz, CLOCK_FPS / count)

    band = slice(int(band_hz[0] / bin_hz), min(math.ceil(band_hz[1] / bin_hz) + 1, length // 2))
    comb = _comb_power(power, snr, band, video_fps, read_fps)
    mains, sway = _causes(amplitudes[:, :1], of_suspects, count)
    leaked = SWAY_LEAK**2 * _overtones(sway, SWAY_HARMONICS)

    # A cause must explain all that the notch would take, or a pulse beside the line would go too.
    bins, lobe = ramp(power.shape[-1], power), round(LOBE_BINS * length / count)
    in_band, own = (bins >= band.start) & (bins < band.stop), power[:, 0]
    strongest = max_pool1d((own * in_band).unsqueeze(1), 2 * lobe + 1, 1, lobe).squeeze(1)
    is_line = in_band & (snr[:, 0] > LINE_SNR) & (strongest < BESIDE * own)
    found = is_line & (own < comb + mains + leaked)
    # A step or a nod moves the picture's parts in turn too, but its motion accounts for that.
    is_mains = in_band & (mains > comb + sway + leaked) & (mains > own)

    # A line takes its harmonics with it. Left alone, they would be read as a faster heart. A lamp's
    # can be faint here, and yet lead the waveform of the colours alone.
    is_overtone = (is_line | is_mains) & (own < OVERTONE_GAIN * _overtones(own * found, (2, 3)))
    return found | is_overtone, (is_mains & found).any(-1)


def line_part(signals: Tensor, lines: Tensor) -> Tensor:
    """Return what `(B, N, T)` signals hold at `machine_lines`."""
    count, length = signals.shape[-1], fast_length(OVERSAMPLING * signals.shape[-1])
    reach = round(length * max(NOTCH_BINS / count, NOTCH_HZ / CLOCK_FPS))
    notch = max_pool1d(lines.to(signals.dtype).unsqueeze(1), 2 * reach + 1, 1, reach)
    return torch.fft.irfft(torch.fft.rfft(signals, length) * notch, length)[..., :count]
