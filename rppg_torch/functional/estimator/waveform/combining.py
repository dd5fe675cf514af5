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
from rppg_torch._core.series import fast_length, ramp, steps
from rppg_torch.functional.estimator.waveform.skin import mean_color, skin_weights
from rppg_torch.functional.signals.filters import apply_gain, butterworth_gain

GRID = (10, 8)  # a cell is about one macroblock of a webcam's face
# The pulse's relative size in each channel. De Haan 2014 has 0.43 and 0.69; asking for a little
# more contrast rejects more of what is grey, which is most of the noise.
BLOOD_RGB = (0.39, 1.0, 0.65)
GREY = 0.01  # channels that differ by less than this carry no colour
CLIPPED_RESPONSE = 1e-3  # what is left of that in a clipped channel; 0 would divide by zero
TILT = 0.5  # noise power falls about as 1 / f; amplitudes times f ** 0.5 level it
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
    pulse: Tensor  # (..., T), the relative change in green, negated, and tilted
    chromatic: Tensor  # (..., T), the same, less all that has not the colour of blood
    steadiness: Tensor  # (..., T), about 1, lower where the whole face is disturbed
    colors: Tensor  # (..., 3, T), the relative change in each channel of the same cells
    steps: Tensor  # (..., T), the pulse's change from frame to frame, with nothing filtered out
    contrasts: Tensor  # (..., patterns, T), the same with nothing that all skin shares
    jumps: Tensor  # (..., T), the mean size of the cells' own changes


def _tilt(length: int, fps: float, other: Tensor) -> Tensor:
    return (ramp(length // 2 + 1, other).clamp(min=1) * (fps / length)) ** TILT


def in_band(levels: Tensor, present: Tensor, fps: float, band_hz: Band) -> Tensor:
    """Band-pass and tilt. Steps are filtered, not levels, so gaps and ends leave no transient."""
    length = fast_length(levels.shape[-1] + round(SETTLING_S * fps))
    gain = butterworth_gain(length, fps, band_hz, FILTER_ORDER, levels)
    gain = gain * _tilt(length, fps, levels)
    half_angle = ramp(len(gain), levels).clamp(min=1) * (math.pi / length)
    summing = torch.complex(gain / 2, -gain / (2 * half_angle.tan()))  # gain / (1 - exp(-iw))
    filtered = torch.fft.irfft(torch.fft.rfft(steps(levels, present), length) * summing, length)
    return filtered[..., : levels.shape[-1]] * present


def untilted(pulse: Tensor, fps: float, band_hz: Band = PULSE_BAND_HZ) -> Tensor:
    """Undo `in_band`'s tilt, but for what lies far below the band, which that would magnify."""
    length = fast_length(pulse.shape[-1] + round(SETTLING_S * fps))
    gain = butterworth_gain(length, fps, (band_hz[0] / 3, math.inf), 2, pulse)
    return apply_gain(pulse, gain / _tilt(length, fps, pulse), length)


def _averager(filled: Tensor, reach_s: float) -> Tensor:
    """Return `(..., blocks, blocks)`, which turns sums over blocks into local means."""
    index = ramp(filled.shape[-1], filled)
    weights = (1 - (index.unsqueeze(-1) - index).abs() * (BLOCK_S / reach_s)).clamp(min=0)
    return weights / (weights @ filled.unsqueeze(-1)).clamp(min=1)


def _cancel(changes: Tensor, nuisance: Tensor, average: Tensor) -> Tensor:
    """Subtract from `(..., blocks, L, N)` what `(..., blocks, L, Z)` explains locally.

    This is ridge regression. Its penalty of 1 leaves alone any nuisance that is well below 1 in
    its own units.
    """

    def covariance_with(other: Tensor) -> Tensor:
        products = nuisance.mT @ other
        return (average @ products.flatten(-2)).unflatten(-1, products.shape[-2:])

    penalty = torch.eye(nuisance.shape[-1], dtype=nuisance.dtype, device=nuisance.device)
    inverse = torch.linalg.inv_ex(covariance_with(nuisance) + penalty).inverse
    return changes - (nuisance @ inverse) @ covariance_with(changes)


def _color_weights(changes: Tensor, blood: Tensor, skin: Tensor, average: Tensor) -> Tensor:
    """Return inverse(covariance) times `blood`, `(..., blocks, 3, cells)`.

    The 3x3 inverses are written out by cofactors, which is far quicker than a batched solver.
    """
    red, green, blue = changes.unbind(-2)  # each (..., blocks, L, cells)
    pairs = ((red, red), (green, green), (blue, blue), (red, green), (red, blue), (green, blue))
    rr, gg, bb, rg, rb, gb = (average @ (a * b).sum(-2) for a, b in pairs)  # (..., blocks, cells)
    variance = (rr + gg + bb) / 3 + LEAST_VARIANCE
    typical = ((skin * variance.log()).sum(-1, keepdim=True) / skin.sum(-1, keepdim=True)).exp()
    loading = SHRINKAGE * variance + FROZEN * typical
    scale = variance + loading  # keeps the determinant within float32's range
    rr, gg, bb = ((value + loading) / scale for value in (rr, gg, bb))
    rg, rb, gb = (value / scale for value in (rg, rb, gb))

    first = (gg * bb - gb * gb, rb * gb - rg * bb, rg * gb - rb * gg)
    second = (first[1], rr * bb - rb * rb, rg * rb - rr * gb)
    third = (first[2], second[2], rr * gg - rg * rg)
    r, g, b = blood.unbind(-2)
    solved = torch.stack([x * r + y * g + z * b for x, y, z in (first, second, third)], -2)
    determinant = rr * first[0] + rg * first[1] + rb * first[2]
    return solved * (PRECISION_UNIT * skin / (determinant * scale)).unsqueeze(-2)


def _blood_signature(color: Tensor) -> Tensor:
    """Return the pulse's size, `(..., 1, 3, cells)`. A black or clipped channel carries none."""
    level = color.flatten(-3, -2).mT.unsqueeze(-3).clamp(min=0)
    response = level / (level + DARK) * ((1 - level) / DARK).clamp(CLIPPED_RESPONSE, 1)
    tint = (level.amax(-2, keepdim=True) - level.amin(-2, keepdim=True)).amax(-1, keepdim=True)
    return torch.where(tint > GREY, constant(BLOOD_RGB, color).unsqueeze(-1), 1) * response


def _steadiness(precision: Tensor, filled: Tensor) -> Tensor:
    """Return the usual noise's amplitude over each block's, for `(..., blocks)` precisions."""
    quiet = precision.log()
    usual = (quiet * filled).sum(-1, keepdim=True) / filled.sum(-1, keepdim=True).clamp(min=1)
    return ((quiet - usual).clamp(max=MAX_LOG_QUIET) / 2).exp()


def _contrasts(parts: Tensor, share: Tensor, grid: torch.Size) -> Tensor:
    """Sum the cells' `(..., L, cells)` parts of the pulse with the signs of each pattern."""
    y, x = (np.pi * (np.arange(size) + 0.5) / size for size in grid)
    shapes = np.array([np.outer(np.cos(a * y), np.cos(b * x)).ravel() for a, b in PATTERNS]).T
    waves = constant(shapes, parts)  # (cells, patterns)
    mean = share @ waves
    spread = (share @ waves.square() - mean.square()).clamp(min=0) + 1e-4
    return (parts @ waves - parts.sum(-1, keepdim=True) * mean) * spread.rsqrt()


def combine(
    cells: Tensor,
    present: Tensor,
    fps: float,
    nuisance: Tensor | None = None,
    coverage: Tensor | None = None,
    band_hz: Band = PULSE_BAND_HZ,
) -> Combination:
    """Combine `(..., rows, cols, 3, T)` traces where `present`, `(..., T)`, is 1.

    `nuisance`, `(..., Z, T)`, holds signals from `in_band` that are not the pulse. `coverage` is
    as in `skin_weights`.
    """
    count, length = cells.shape[-1], max(round(BLOCK_S * fps), 1)

    def to_blocks(signals: Tensor) -> Tensor:  # (..., N, T) -> (..., blocks, L, N)
        return pad(signals.mT, (0, 0, 0, -count % length)).unflatten(-2, (-1, length))

    def to_signals(blocks: Tensor) -> Tensor:
        return blocks.flatten(-3, -2)[..., :count, :].mT

    color = mean_color(cells, present)  # (..., rows, cols, 3)
    skin, blood = skin_weights(color, coverage).unsqueeze(-2), _blood_signature(color)
    logs = (cells.movedim(-2, -4).flatten(-4, -2).clamp(min=0) + DARK).log()  # (..., 3 * cells, T)
    changes = to_blocks(in_band(logs, present.unsqueeze(-2), fps, band_hz))
    filled = to_blocks(present.unsqueeze(-2)).sum((-2, -1))  # (..., blocks)
    slowly = _averager(filled, NUISANCE_S)
    if nuisance is not None:
        changes = _cancel(changes, to_blocks(nuisance), slowly)
    changes = changes.unflatten(-1, (3, -1))  # (..., blocks, L, 3, cells)

    weights = _color_weights(changes, blood, skin, _averager(filled, NOISE_S))
    precision = (weights * blood).sum(-2)  # (..., blocks, cells)
    total = precision.sum(-1, keepdim=True) + 1e-12
    share = (precision / total).unsqueeze(-2)  # (..., blocks, 1, cells)
    projection = (-weights / total.unsqueeze(-1)).unsqueeze(-3)  # (..., blocks, 1, 3, cells)
    pulse = changes.flatten(-2) @ projection.flatten(-2).mT  # (..., blocks, L, 1)

    # Noise that all cells share adds up where their own averages out, so it is cancelled again.
    # That also takes any pulse of which a codec has kept only the brightness.
    colors = (changes * share.unsqueeze(-2)).sum(-1)  # (..., blocks, L, 3)
    pulseless = colors + pulse * (blood * share).sum(-1).unsqueeze(-2)
    unit = COLOR_PENALTY * (slowly @ pulse.square().sum(-2)) + LEAST_VARIANCE
    chromatic = _cancel(pulse, pulseless * unit.rsqrt().unsqueeze(-1), slowly)

    steadiness = _steadiness(total.squeeze(-1), filled)[..., None, None].expand_as(pulse)
    raw = to_blocks(steps(logs, present.unsqueeze(-2)))  # (..., blocks, L, 3 * cells)
    parts = (raw.unflatten(-1, (3, -1)) * projection).sum(-2)  # (..., blocks, L, cells)
    return Combination(
        pulse=to_signals(pulse).squeeze(-2),
        chromatic=to_signals(chromatic).squeeze(-2),
        steadiness=to_signals(steadiness).squeeze(-2),
        colors=to_signals(colors),
        steps=to_signals(parts.sum(-1, keepdim=True)).squeeze(-2),
        contrasts=to_signals(_contrasts(parts, share, cells.shape[-4:-2])),
        jumps=to_signals(raw.abs().mean(-1, keepdim=True)).squeeze(-2),
    )
