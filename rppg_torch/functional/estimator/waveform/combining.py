"""Combining cells: a weighted least-squares estimate of the waveform that all skin cells share.

Each cell and colour counts in inverse proportion to its own noise at that moment, so a blink, a
word or a moving shadow silences only the cells that it touches.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.options import PULSE_BAND_HZ, Band
from rppg_torch._core.pixels import DARK
from rppg_torch._core.precision import constant
from rppg_torch._core.series import fast_length, nested_length, ramp, steps
from rppg_torch._core.timing import Timing, select, summed
from rppg_torch.functional.estimator.waveform.skin import mean_color, skin_shares
from rppg_torch.functional.signals.filters import (
    apply_gain,
    bin_turns,
    butterworth_gain,
    fft_lengths,
)

GRID = (10, 8)  # a cell is about one macroblock of a webcam's face
# The pulse's relative size in each channel. De Haan 2014 has 0.43 and 0.69; asking for a little
# more contrast rejects more of what is grey, which is most of the noise.
BLOOD_RGB = (0.39, 1.0, 0.65)
GREY = 0.01  # channels that differ by less than this carry no colour
CLIPPED_RESPONSE = 1e-3  # what is left of that in a clipped channel; 0 would divide by zero
TILT = 0.5  # noise power falls about as 1 / f; amplitudes times f ** 0.5 level it
LEAST_HZ = 0.01  # where the tilt stops, so that it can be undone
FILTER_ORDER = 3  # as in `bandpass`
SETTLING_S = 8.0  # five cycles of the lowest rate, after which a filter's tail cannot wrap round
BLOCK_S = 1 / 3  # weights change this often: a blink's length
NOISE_S = 5.0  # a cell's noise is measured within this time: three of the slowest beats
NUISANCE_S = 10.0  # light and motion are fitted within this time, so a fit cannot follow the pulse
SHRINKAGE = 0.07  # of a cell's mean variance, added to each channel's: BLOOD_RGB is only typical
FROZEN = 0.03  # of the typical variance; a cell quieter than this is held still by the codec
LEAST_VARIANCE = 1e-13  # float32's rounding of a logarithm
PRECISION_UNIT = 1e-6  # a usual variance, which keeps sums of precisions near 1
MAX_LOG_QUIET = 2.0  # a moment with less noise than exp(-2) of the usual is frozen, not better
# Half waves down and across the face, by which its parts are set against each other.
PATTERNS = ((1, 0), (2, 0), (0, 1), (0, 2))
COLOR_PENALTY = 0.1  # of the pulse's variance, as `SHRINKAGE` is for a cell
PIECE_S = 90.0  # longer signals are combined in pieces, so that memory stays bounded


class Combination(NamedTuple):
    """Each is `(B, N, T)`."""

    # The relative change in green, negated and tilted; that less all which has not blood's colour.
    pulses: Tensor
    steadiness: Tensor  # about 1, lower where the whole face is disturbed
    # The pulse's changes from frame to frame, unfiltered; the mean size of the cells'.
    steps: Tensor
    colors: Tensor  # the relative change in each channel of the same cells
    contrasts: Tensor  # the pulse's steps by each of `PATTERNS`, with nothing that all skin shares


def _tilt(lengths: Timing, other: Tensor) -> Tensor:
    hz = bin_turns(lengths, other) * lengths.each_fps(other)
    return hz.clamp(min=LEAST_HZ) ** TILT


def band_gain(timing: Timing, band_hz: Band, other: Tensor) -> Tensor:
    """Return what `in_band` needs to filter signals like `other`.

    The filter ends at `SETTLING_S`, so any FFT with that much room gives the same result.
    """
    lengths = timing.counting(lambda fps, _: nested_length(2 * round(SETTLING_S * fps) + 1))
    half = butterworth_gain(lengths, band_hz, FILTER_ORDER, other) * _tilt(lengths, other) / 2
    half_angle = math.pi * bin_turns(lengths, other)
    summing = torch.complex(half, -half / half_angle.tan())  # the gain over 1 - exp(-iw)
    reach = max(timing.values(lambda fps, _: round(SETTLING_S * fps)))
    taps = torch.fft.irfft(summing, lengths.width).roll(reach, -1).narrow(-1, 0, 2 * reach + 1)
    distance = (ramp(2 * reach + 1, other) - reach).abs()
    taps = taps * (distance <= timing.each(lambda fps, _: round(SETTLING_S * fps), other))
    length = 2 * fast_length((max(timing.width, reach + 1) + reach + 1) // 2)
    return torch.fft.rfft(pad(taps, (0, length - taps.shape[-1])).roll(-reach, -1))


def in_band(changes: Tensor, present: Tensor, gain: Tensor) -> Tensor:
    """Sum, band-pass and tilt `steps`. Unlike levels, they leave no transient at gaps and ends."""
    length = 2 * gain.shape[-1] - 2
    filtered = torch.fft.irfft(torch.fft.rfft(changes, length) * gain, length)
    return filtered[..., : changes.shape[-1]] * present


def untilted(pulse: Tensor, timing: Timing, band_hz: Band = PULSE_BAND_HZ) -> Tensor:
    """Undo `in_band`'s tilt, but for what lies far below the band, which that would magnify."""
    lengths = fft_lengths(timing, SETTLING_S)
    gain = butterworth_gain(lengths, (band_hz[0] / 3, math.inf), 2, pulse)
    return timing.cut(apply_gain(pulse, gain / _tilt(lengths, pulse), lengths.width))


class _Blocks:
    """Signals `(B, N, T)` as `(B, blocks, L, N)`. Zeros fill the blocks of a slower video."""

    def __init__(self, timing: Timing) -> None:
        self._timing, self._sizes = timing, timing.counting(self._size)
        self._count = max(timing.values(lambda fps, count: -(-count // self._size(fps, count))))

    @staticmethod
    def _size(fps: float, _: int) -> int:
        return max(round(BLOCK_S * fps), 1)

    def _places(self, other: Tensor) -> Tensor:
        size, length = self._timing.each(self._size, other, 1), self._sizes.width
        index = torch.arange(self._timing.width, device=other.device)
        return (index // size * length + index % size).clamp(max=self._count * length - 1)

    def of(self, signals: Tensor) -> Tensor:
        """The padding must be zeros."""
        slots = self._count * self._sizes.width
        if not self._sizes.is_full:
            signals = summed(signals, self._places(signals), slots)
        padded = pad(signals.mT, (0, 0, 0, slots - signals.shape[-1]))
        return padded.unflatten(-2, (self._count, -1))

    def as_signals(self, blocks: Tensor) -> Tensor:
        signals = blocks.flatten(-3, -2).mT
        if not self._sizes.is_full:
            return select(signals, self._places(signals))
        return pad(signals, (0, self._timing.width - signals.shape[-1]))


def _averagers(filled: Tensor) -> tuple[Tensor, ...]:
    """Return what turns sums over blocks into local means, for the nuisance and for the noise.

    Each is `(B, blocks, blocks)`.
    """
    index = ramp(filled.shape[-1], filled)
    slopes = constant([[[BLOCK_S / NUISANCE_S]], [[BLOCK_S / NOISE_S]]], filled)
    weights = (1 - (index.unsqueeze(-1) - index).abs() * slopes).clamp(min=0)
    return (weights.unsqueeze(1) / (filled @ weights).clamp(min=1).unsqueeze(-1)).unbind()


def _cancel(changes: Tensor, nuisance: Tensor, average: Tensor) -> Tensor:
    """Subtract from `(B, blocks, L, N)` what `(B, blocks, L, Z)` explains locally.

    This is ridge regression. Its penalty of 1 leaves alone any nuisance that is well below 1 in
    its own units.
    """
    shape, size = changes.shape, nuisance.shape[-1]
    changes, nuisance = changes.flatten(0, 1), nuisance.flatten(0, 1)
    products = torch.cat([nuisance.mT.bmm(other) for other in (nuisance, changes)], -1)
    covariances = average.bmm(products.view(*shape[:2], -1)).view(products.shape)
    own, shared = covariances.split([size, shape[-1]], -1)
    inverse = torch.linalg.inv_ex(own + torch.eye(size, dtype=own.dtype, device=own.device)).inverse
    return changes.baddbmm(nuisance.bmm(inverse), shared, alpha=-1).view(shape)


def _color_weights(changes: Tensor, blood: Tensor, skin: Tensor, average: Tensor) -> Tensor:
    """Return inverse(covariance) times `blood`, `(B, blocks, 3, cells)`.

    The 3x3 inverses are written out by cofactors, which is far quicker than a batched solver.
    """
    red, green, blue = changes.unbind(-2)  # each (B, blocks, L, cells)
    pairs = ((red, red), (green, green), (blue, blue), (green, blue), (blue, red), (red, green))
    sums = torch.cat([(a * b).sum(-2) for a, b in pairs], -1)
    own, shared = average.bmm(sums).unflatten(-1, (6, -1)).chunk(2, -2)  # (B, blocks, 3, cells)
    variance = own.mean(-2, keepdim=True) + LEAST_VARIANCE
    typical = (skin * variance.log()).sum(-1, keepdim=True).exp()
    loading = SHRINKAGE * variance + FROZEN * typical
    scale = variance + loading  # keeps the determinant within float32's range
    own, shared = (own + loading) / scale, shared / scale

    def others(values: Tensor) -> "tuple[Tensor, Tensor]":  # the next channel, and the last
        return values.roll(-1, -2), values.roll(1, -2)

    diagonal = torch.mul(*others(own)) - shared.square()
    opposite = torch.mul(*others(shared)) - own * shared
    (next_blood, last_blood), (next_opposite, last_opposite) = others(blood), others(opposite)
    solved = diagonal * blood + last_opposite * next_blood + next_opposite * last_blood
    determinant = (own * diagonal + 2 * shared * opposite).mean(-2, keepdim=True)
    return solved * (PRECISION_UNIT * skin / (determinant * scale))


def _blood_signature(color: Tensor) -> Tensor:
    """Return the pulse's size, `(B, 1, 3, cells)`. A black or clipped channel carries none."""
    level = color.flatten(-3, -2).mT.unsqueeze(-3).clamp(min=0)
    response = level / (level + DARK) * ((1 - level) / DARK).clamp(CLIPPED_RESPONSE, 1)
    tint = (level.amax(-2, keepdim=True) - level.amin(-2, keepdim=True)).amax(-1, keepdim=True)
    return torch.where(tint > GREY, constant(BLOOD_RGB, color).unsqueeze(-1), 1) * response


def _steadiness(precision: Tensor, filled: Tensor) -> Tensor:
    """Return the usual noise's amplitude over each block's, for `(B, blocks)` precisions."""
    quiet = precision.log()
    usual = (quiet * filled).sum(-1, keepdim=True) / filled.sum(-1, keepdim=True).clamp(min=1)
    return ((quiet - usual).clamp(max=MAX_LOG_QUIET) / 2).exp()


def _contrasts(parts: Tensor, share: Tensor, grid: torch.Size) -> Tensor:
    """Sum the cells' `(B, L, cells)` parts of the pulse with the signs of each pattern."""
    y, x = (np.pi * (np.arange(size) + 0.5) / size for size in grid)
    shapes = np.array([np.outer(np.cos(a * y), np.cos(b * x)).ravel() for a, b in PATTERNS]).T
    waves = constant(shapes, parts)  # (cells, patterns)
    mean = share @ waves
    spread = (share @ waves.square() - mean.square()).clamp(min=0) + 1e-4
    return (parts @ waves - parts.sum(-1, keepdim=True) * mean) * spread.rsqrt()


def combine(
    cells: Tensor,
    present: Tensor,
    timing: Timing,
    gain: Tensor,
    skin: Tensor | None = None,
    nuisance: Tensor | None = None,
) -> Combination:
    """Combine `(B, rows, cols, 3, T)` traces where `present`, `(B, T)`, is 1.

    `gain` is from `band_gain`, and `skin`, `(B, cells)`, from `skin_shares`. `nuisance`,
    `(B, Z, T)`, holds signals from `in_band` that are not the pulse.
    """
    blocks, seen = _Blocks(timing), present.unsqueeze(-2)
    color = mean_color(cells, present)  # (B, rows, cols, 3)
    skin, blood = skin_shares(color) if skin is None else skin, _blood_signature(color)
    logs = (cells.movedim(-2, -4).flatten(-4, -2).clamp(min=0) + DARK).log()  # (B, 3 * cells, T)
    raw = steps(logs, seen)
    changes = blocks.of(in_band(raw, seen, gain))
    filled = blocks.of(seen).sum((-2, -1))  # (B, blocks)
    slowly, quickly = _averagers(filled)
    if nuisance is not None:
        changes = _cancel(changes, blocks.of(nuisance), slowly)
    changes = changes.unflatten(-1, (3, -1))  # (B, blocks, L, 3, cells)

    weights = _color_weights(changes, blood, skin[..., None, None, :], quickly)
    precision = (weights * blood).sum(-2)  # (B, blocks, cells)
    total = precision.sum(-1, keepdim=True) + 1e-12
    share = (precision / total).unsqueeze(-2)  # (B, blocks, 1, cells)
    projection = (-weights / total.unsqueeze(-1)).unsqueeze(-3)  # (B, blocks, 1, 3, cells)
    pulse = changes.flatten(-2) @ projection.flatten(-2).mT  # (B, blocks, L, 1)

    # Noise that all cells share adds up where their own averages out, so it is cancelled again.
    # That also takes any pulse of which a codec has kept only the brightness.
    colors = (changes * share.unsqueeze(-2)).sum(-1)  # (B, blocks, L, 3)
    pulseless = colors + pulse * (blood * share).sum(-1).unsqueeze(-2)
    unit = COLOR_PENALTY * slowly.bmm(pulse.square().sum(-2)) + LEAST_VARIANCE
    chromatic = _cancel(pulse, pulseless * unit.rsqrt().unsqueeze(-1), slowly)

    steadiness = _steadiness(total.squeeze(-1), filled)[..., None, None].expand_as(pulse)
    raw = blocks.of(raw)  # (B, blocks, L, 3 * cells)
    parts = (raw.unflatten(-1, (3, -1)) * projection).sum(-2)  # (B, blocks, L, cells)
    single = [pulse, chromatic, steadiness, parts.sum(-1, True), raw.abs().mean(-1, True)]
    several = [colors, _contrasts(parts, share, cells.shape[-4:-2])]
    signals = blocks.as_signals(torch.cat([*single, *several], -1))
    return Combination(*signals.split([2, 1, 2, 3, len(PATTERNS)], -2))
