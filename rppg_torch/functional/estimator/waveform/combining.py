"""Combining cells: a weighted least-squares estimate of the waveform that all skin cells share.

Each cell and colour counts in inverse proportion to its own noise at that moment, so a blink, a
word or a moving shadow silences only the cells that it touches.

The weights are few, and are estimated once, since each is itself made from noisy data. A finer
grid, a projection for each rate, or a second pass that favours cells which agree, gains nothing.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.pixels import DARK
from rppg_torch._core.precision import constant
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator.waveform.blocks import Blocks, regress_out
from rppg_torch.functional.estimator.waveform.filtering import drifting_differences, in_band
from rppg_torch.functional.estimator.waveform.skin import (
    Tint,
    find_skin_cells,
    find_tint,
    mean_color,
)

GRID = (10, 8)  # A cell is then about one macroblock of a webcam's face.
PIECE_S = 90.0  # Longer signals are combined in pieces, so that memory stays bounded.

# The pulse's relative size in each channel. De Haan 2014 has 0.43 and 0.69; asking for a little
# more contrast rejects more of what is grey, which is most of the noise.
BLOOD_RGB = (0.39, 1.0, 0.65)
CLIPPED_RESPONSE = 1e-3  # A clipped channel shows no pulse, but 0 would divide by zero.

CELL_NOISE_S = 5.0  # A cell's noise is measured within this time: three of the slowest beats.
REGRESSION_S = 10.0  # A nuisance is fitted within this time, so that a fit cannot follow the pulse.
SHRINKAGE = 0.07  # `BLOOD_RGB` is only typical, so this share of a cell's variance is added to it.
FROZEN_SHARE = 0.03  # A cell with less of the typical variance is being held still by the codec.
FROZEN_LOG_PRECISION = 2.0  # A moment that is this much quieter than usual is frozen, not better.
CHROMATIC_PENALTY = 0.1  # Colours with less than this share of the pulse's variance are left in.
LEAST_VARIANCE = 1e-13  # float32's rounding of a logarithm
USUAL_VARIANCE = 1e-6  # Precisions are multiplied by this, which keeps their sums near 1.

# The face's parts are set against each other by cosines with so many half waves down and across.
CONTRAST_PATTERNS = ((1, 0), (2, 0), (0, 1), (0, 2))


class Combination(NamedTuple):
    """What the skin's cells share. The first three are band-passed and pre-emphasised."""

    pulse: Tensor  # (B, T), the relative change in green, negated so that it rises with blood
    chromatic_pulse: Tensor  # (B, T), the same after the face's other colours are regressed out
    colors: Tensor  # (B, 3, T), the relative change in each channel
    steadiness: Tensor  # (B, 1, T), about 1, and lower while the whole face is disturbed
    differences: Tensor  # (B, T), of the pulse, which no filter has touched
    activity: Tensor  # (B, T), the mean size of the cells' differences, whatever their sign
    contrasts: Tensor  # (B, patterns, T), what of `pulse` is not the same all over the skin


def _blood_signature(color: Tensor, has_color: Tensor) -> Tensor:
    """Return the pulse's size, `(B, blocks, 3, cells)`. A black or clipped channel carries none."""
    level = color.flatten(-3, -2).mT.unsqueeze(-3).clamp(min=0)
    response = level / (level + DARK) * ((1 - level) / DARK).clamp(CLIPPED_RESPONSE, 1)
    return torch.where(has_color, constant(BLOOD_RGB, color), 1).unsqueeze(-1) * response


def _covariances(cells: Tensor, averager: Tensor) -> tuple[Tensor, Tensor]:
    """Return each channel's local variance, and the covariance of the other two channels.

    `cells` is `(B, blocks, L, 3, cells)`, and each result is `(B, blocks, 3, cells)`.
    """

    def local_means(*pairs: "tuple[Tensor, Tensor]") -> Tensor:
        sums = torch.cat([(first * second).sum(-2) for first, second in pairs], -1)
        return averager.bmm(sums).unflatten(-1, (3, -1))

    red, green, blue = cells.unbind(-2)
    return (
        local_means((red, red), (green, green), (blue, blue)),
        local_means((green, blue), (blue, red), (red, green)),
    )


def _solve_symmetric(diagonal: Tensor, opposite: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Return a 3x3 matrix's adjugate times `vector`, and its determinant, along dimension -2.

    The matrix is given as `_covariances` gives it. Cofactors are far quicker than a batched solver.
    """

    def following(values: Tensor) -> Tensor:
        return values.roll(-1, -2)

    def preceding(values: Tensor) -> Tensor:
        return values.roll(1, -2)

    diagonal_cofactors = following(diagonal) * preceding(diagonal) - opposite.square()
    opposite_cofactors = following(opposite) * preceding(opposite) - diagonal * opposite
    product = (
        diagonal_cofactors * vector
        + preceding(opposite_cofactors) * following(vector)
        + following(opposite_cofactors) * preceding(vector)
    )
    expansions = diagonal * diagonal_cofactors + 2 * opposite * opposite_cofactors
    return product, expansions.mean(-2, keepdim=True)


def _weights(
    cells: Tensor, blood: Tensor, skin: Tensor, averager: Tensor, without: Collection[str]
) -> Tensor:
    """Return each cell's inverse covariance times `blood` and `skin`, `(B, blocks, 3, cells)`."""
    variances, covariances = _covariances(cells, averager)
    variance = variances.mean(-2, keepdim=True) + LEAST_VARIANCE
    typical = (skin * variance.log()).sum(-1, keepdim=True).exp()
    if "cell_noise" in without:  # Every cell is then taken to have the typical variance.
        relative = typical / variance
        variances, covariances, variance = variances * relative, covariances * relative, typical
    if "cell_colors" in without:
        variances, covariances = variance.expand_as(variances), torch.zeros_like(covariances)
    loading = SHRINKAGE * variance + FROZEN_SHARE * typical
    scale = variance + loading  # Dividing by it keeps the determinant within float32's range.
    solved, determinant = _solve_symmetric(
        (variances + loading) / scale, covariances / scale, blood
    )
    return solved * (USUAL_VARIANCE * skin / (determinant * scale))


def _chromatic(pulse: Tensor, colors: Tensor, blood: Tensor, averager: Tensor) -> Tensor:
    """Regress out of the pulse, `(B, blocks, L, 1)`, the face's changes that lack blood's colour.

    Noise that all cells share adds up, where their own noise averages out, so it is cancelled once
    more. That also takes any pulse of which a codec has kept only the brightness.
    """
    pulseless = colors + pulse * blood  # (B, blocks, L, 3); the pulse is negated already
    unit = CHROMATIC_PENALTY * averager.bmm(pulse.square().sum(-2)) + LEAST_VARIANCE
    return regress_out(pulse, pulseless * unit.rsqrt().unsqueeze(-1), averager)


def _steadiness(precision: Tensor, filled: Tensor) -> Tensor:
    """Return the usual noise's amplitude over each block's, for `(B, blocks)` precisions."""
    log_precision = precision.log()
    samples = filled.sum(-1, keepdim=True).clamp(min=1)
    usual = (log_precision * filled).sum(-1, keepdim=True) / samples
    return ((log_precision - usual).clamp(max=FROZEN_LOG_PRECISION) / 2).exp()


def _contrasts(parts: Tensor, share: Tensor, grid: torch.Size) -> Tensor:
    """Sum the cells' parts of the pulse, `(B, blocks, L, cells)`, under each of the patterns.

    A pattern is standardised over the cells, by their `share`, so an even pulse gives zero.
    """
    y, x = (np.pi * (np.arange(size) + 0.5) / size for size in grid)
    cosines = [np.outer(np.cos(down * y), np.cos(across * x)) for down, across in CONTRAST_PATTERNS]
    patterns = constant(np.array([each.ravel() for each in cosines]).T, parts)  # (cells, patterns)
    mean = share @ patterns
    variance = (share @ patterns.square() - mean.square()).clamp(min=0) + 1e-4
    return (parts @ patterns - parts.sum(-1, keepdim=True) * mean) * variance.rsqrt()


def combine(
    cells: Tensor,
    present: Tensor,
    timing: Timing,
    gain: Tensor,
    skin: Tensor | None = None,
    nuisance: Tensor | None = None,
    tint: Tint | None = None,
    without: Collection[str] = (),
) -> Combination:
    """Combine a batch of regions' cells.

    Args:
        cells: `(B, rows, cols, 3, T)`.
        present: `(B, 1, T)`, 1 at the samples that count and 0 elsewhere.
        timing: Their rates and lengths.
        gain: From `band_gain`.
        skin: `(B, cells)`, from `find_skin_cells`. By default it is found from these cells.
        nuisance: `(B, Z, T)`, signals from `in_band` that are regressed out of every cell.
        tint: From `find_tint`, if the caller has it already.
        without: The steps that are switched off.
    """
    blocks = Blocks(timing, present)
    color = mean_color(cells, present.squeeze(1))  # (B, rows, cols, 3)
    skin = find_skin_cells(color).shares if skin is None else skin

    # A logarithm's differences are relative changes, which do not depend on a cell's shade.
    logs = (cells.movedim(-2, -4).flatten(-4, -2).clamp(min=0) + DARK).log()  # (B, 3 * cells, T)
    tint = find_tint(cells, skin, present) if tint is None else tint
    blood = _blood_signature(color, blocks.split(tint.has_color * present).sum(-2) > 0)
    unfiltered = drifting_differences(logs, present) * tint.is_steady
    filtered = blocks.split(in_band(unfiltered, present, gain))
    regression_span = blocks.averager(REGRESSION_S)
    if nuisance is not None:
        filtered = regress_out(filtered, blocks.split(nuisance), regression_span)
    filtered = filtered.unflatten(-1, (3, -1))  # (B, blocks, L, 3, cells)

    noise_span = blocks.averager(CELL_NOISE_S)
    weights = _weights(filtered, blood, skin[..., None, None, :], noise_span, without)
    cell_precision = (weights * blood).sum(-2)  # (B, blocks, cells)
    precision = cell_precision.sum(-1, keepdim=True) + 1e-12
    share = (cell_precision / precision).unsqueeze(-2)  # (B, blocks, 1, cells)
    projection = (-weights / precision.unsqueeze(-1)).unsqueeze(-3)  # (B, blocks, 1, 3, cells)

    parts = (filtered * projection).sum(-2)  # (B, blocks, L, cells)
    pulse = parts.sum(-1, keepdim=True)
    colors = (filtered * share.unsqueeze(-2)).sum(-1)  # (B, blocks, L, 3)
    chromatic = pulse
    if "chromatic_pulse" not in without:
        mean_blood = (blood * share).sum(-1).unsqueeze(-2)
        chromatic = _chromatic(pulse, colors, mean_blood, regression_span)
    steadiness = torch.ones_like(blocks.filled)
    if "steadiness" not in without:
        steadiness = _steadiness(precision.squeeze(-1), blocks.filled)

    unfiltered = blocks.split(unfiltered)  # (B, blocks, L, 3 * cells)
    return Combination(
        pulse=blocks.join(pulse).squeeze(1),
        chromatic_pulse=blocks.join(chromatic).squeeze(1),
        colors=blocks.join(colors),
        steadiness=blocks.join(steadiness[..., None, None].expand_as(pulse)),
        differences=blocks.join(unfiltered @ projection.flatten(-2).mT).squeeze(1),
        activity=blocks.join(unfiltered.abs().mean(-1, keepdim=True)).squeeze(1),
        contrasts=blocks.join(_contrasts(parts, share, cells.shape[-4:-2])),
    )
