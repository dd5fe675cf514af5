"""One region's fine cells, each locked in to its pulse."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, conv2d

from rppg_torch._core.options import Band
from rppg_torch._core.pixels import DARK
from rppg_torch._core.precision import TINY
from rppg_torch._core.results import LockIn, map_result
from rppg_torch._core.series import differences, hold_gaps, ramp
from rppg_torch.functional.estimator import Clock
from rppg_torch.functional.estimator.waveform.skin import REDDISH
from rppg_torch.functional.perfusion.carrier import NOISE_SHARE, follow_phase
from rppg_torch.functional.perfusion.significance import discoveries, student_tail
from rppg_torch.functional.pixels.maps import STEP_SIGMAS
from rppg_torch.functional.signals.harmonic_fit import HarmonicFit

VALUES_AT_ONCE = 2**20  # Cells are read so many values at a time, to bound the memory.
DARKEST = 1 / 255  # A cell's level counts as at least this.
LEAST_COVERED = 0.5  # A cell is mapped if it holds the region for this share of the time.

# A pulse spreads further than one cell, and the noise of a sensor does not.
SMOOTHING_CELLS, SMOOTHING_REACH = 0.6, 2
QUIETEST_SHARE = 0.3  # This share of the median variance is added to each, as a codec freezes some.

FALSE_SHARE = 0.05  # At most this share of the marked cells is expected to be noise.
CLEAREST_SHARE = 0.15  # So many of the cells that pass that test stand for the skin.
# A codec smears the pulse beyond the skin, and the reference holds a little of each cell's noise.
# Neither reaches this share of the skin's amplitude.
LEAST_AMPLITUDE_SHARE = 0.3
# A cell with less than this share of the skin's redness needs this share of its clarity.
UNLIKE_SKIN_SHARE = 0.5


class CellMap(NamedTuple):
    """Each tensor is `(rows, cols)`."""

    found: LockIn  # of green as a share of its level; NaN outside the region
    level: Tensor  # the mean green; 0 outside the region
    perfused: Tensor
    radians_per_s: float  # of the pulse


class _Cells(NamedTuple):
    sums: Tensor  # (cells, 2, tapers)
    variance: Tensor  # (cells,), like the rest; that of the differences
    level: Tensor
    is_mapped: Tensor


def darkening(green: Tensor, present: Tensor) -> Tensor:
    """Return the relative fall of `(..., T)` greens at each sample, which arriving blood causes.

    A step that is far larger than the usual ones is motion or a key frame, and is cut down.
    """
    steps = differences(-green.clamp(min=DARKEST).log(), present)
    variance = steps.square().sum(-1, keepdim=True) / present.sum(-1, keepdim=True).clamp(min=1)
    limit = STEP_SIGMAS * variance.sqrt()
    return steps.clamp(-limit, limit)


def _read(greens: Tensor, seen: Tensor, clock: Clock, fit: HarmonicFit) -> _Cells:
    """Reduce `(cells, frames)` greens to their sums. `seen` is `(1, frames)`."""
    covered = greens.isfinite()
    share = covered.sum(-1) / seen.sum()
    level = greens.nansum(-1) / covered.sum(-1).clamp(min=1)
    if not covered.all():
        greens = hold_gaps(greens, covered).nan_to_num()
    levels = clock.seen_to_samples(greens[None], seen)[0]
    # A cell that was held still for a part of the time has lost that part of its pulse.
    steps = darkening(levels, clock.present(seen)) / share.clamp(min=LEAST_COVERED).unsqueeze(-1)
    return _Cells(
        fit.taper_sums(steps.cumsum(-1)), steps.square().mean(-1), level, share >= LEAST_COVERED
    )


def _in_cells(planes: Tensor, grid: torch.Size) -> Tensor:
    return adaptive_avg_pool2d(planes, (grid[0], grid[1]))


def _precision(variance: Tensor, is_mapped: Tensor) -> Tensor:
    usual = variance[is_mapped].median() + TINY
    return is_mapped / (variance / usual + QUIETEST_SHARE)


def _without_shift(sums: Tensor, precision: Tensor, green: Tensor) -> Tensor:
    """Remove from `(rows, cols, N)` sums what a shift of the whole `green` picture explains.

    The head moves with each beat, and that makes every edge pulse.
    """
    if min(*green.shape, *precision.shape) < 2 * SMOOTHING_REACH:
        return sums  # So few cells cannot tell a shift from the pulse's own pattern.
    pooled = _in_cells(torch.stack([green, *torch.gradient(green)]), precision.shape)
    slopes = pooled[1:] / (pooled[0] + DARK)
    # An even pulse is fitted too, so that none of it is taken for a shift.
    patterns = torch.cat([slopes, torch.ones_like(slopes[:1])]).flatten(1).double()
    weighted = patterns * precision.flatten()
    sizes = torch.linalg.pinv(weighted @ patterns.T) @ weighted @ sums.flatten(0, 1).double()
    return sums - (patterns[:2].T @ sizes[:2]).view_as(sums).to(sums.dtype)


def _smoothed(values: Tensor, precision: Tensor) -> Tensor:
    """Average `(rows, cols, N)` values with their neighbours, each by its `precision`."""
    distance = ramp(2 * SMOOTHING_REACH + 1, values) - SMOOTHING_REACH
    bell = torch.exp(-(distance / SMOOTHING_CELLS).square() / 2)

    def blurred(planes: Tensor) -> Tensor:
        kernel = bell.outer(bell)[None, None]
        return conv2d(planes.unsqueeze(1), kernel, padding=SMOOTHING_REACH).squeeze(1)

    total = blurred(values.movedim(-1, 0) * precision)
    return (total / (blurred(precision[None]) + TINY)).movedim(0, -1)


def _perfused(fit: HarmonicFit, sums: Tensor, colors: Tensor) -> Tensor:
    """Mark the cells that pulse, from their `(cells, 2, tapers)` sums and `(3, cells)` colours."""
    phasor = fit.phasor(sums)
    clarity = phasor.clarity()
    degrees = 2 * (sums.shape[-1] - 1)
    passes = discoveries(student_tail(clarity, degrees), FALSE_SHARE)
    if not passes.any():
        return passes
    skin = clarity.topk(math.ceil(CLEAREST_SHARE * int(passes.sum()))).indices
    is_strong = phasor.in_phase > LEAST_AMPLITUDE_SHARE * phasor.in_phase[skin].median()

    red, green, _ = (colors + DARK).log()
    redness = red - green
    skin_redness = redness[skin].median()
    is_like_skin = (redness > UNLIKE_SKIN_SHARE * skin_redness) | (skin_redness < REDDISH)
    is_clear = clarity > UNLIKE_SKIN_SHARE * clarity[skin].median()
    return passes & is_strong & (is_like_skin | is_clear)


def map_cells(
    greens: Tensor, seen: Tensor, picture: Tensor, clock: Clock, pulse: Tensor, band_hz: Band
) -> CellMap:
    """Measure the pulse in each cell, and test whether it is there.

    Args:
        greens: `(rows, cols, frames)`, NaN where a cell holds none of the region.
        seen: `(frames,)`, where the region is in view.
        picture: `(3, h, w)` in 0-1, the mean frame that the cells cover.
        clock: Has the frames' times.
        pulse: `(samples,)` on that clock, and 0 where it is not known. Its device does the work.
        band_hz: Where its rate lies.
    """
    grid, picture, seen = greens.shape[:2], picture.to(pulse), seen[None].to(pulse.device)
    carrier = follow_phase(pulse[None], clock.timing, band_hz)
    fit = HarmonicFit(carrier, clock.timing, NOISE_SHARE * band_hz[0])
    parts = greens.flatten(0, 1).split(max(VALUES_AT_ONCE // clock.samples, 1))
    read = [_read(part.to(pulse.device).contiguous(), seen, clock, fit) for part in parts]
    cells = _Cells(*(torch.cat(field).unflatten(0, grid) for field in zip(*read)))

    sums, perfused = cells.sums, torch.zeros_like(cells.is_mapped)
    if cells.is_mapped.any():
        precision = _precision(cells.variance, cells.is_mapped)
        still = _without_shift(sums.flatten(2), precision, picture[1])
        sums = _smoothed(still, precision).unflatten(2, (2, -1))
        colors = _in_cells(picture, grid)[:, cells.is_mapped]
        perfused[cells.is_mapped] = _perfused(fit, sums[cells.is_mapped], colors)
    found = map_result(lambda _, x: x.where(cells.is_mapped, math.nan), fit.solved(sums))
    return CellMap(found, cells.level * cells.is_mapped, perfused, float(fit.radians_per_s))
