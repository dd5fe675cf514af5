"""Which cells are skin. The region's own colour decides, so no tone is favoured."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool1d, pad

from rppg_torch._core.pixels import DARK
from rppg_torch._core.precision import exact_product
from rppg_torch._core.series import differences, ramp

# Skin strays this far from the face's own colour, in log units, if the face is evenly lit.
HUE_SIGMA, SHADE_SIGMA = 0.06, 0.4
UNEVEN_LIGHT_GAIN = 6.0  # If not, the variance is this times the median cell's squared distance.
CENTER_SIGMA = 0.2  # of the box, whose edges show hair and background
# The forehead and the cheeks lie about this point, and within this reach, in sides of the box.
CHEEKS_Y, CHEEKS_REACH = -0.08, 0.3
REDDISH = 0.05  # Skin of every tone has more red than green, by at least this in log units.
GREY_TINT = 0.01  # Channels that differ by less than this carry no colour.
GREY_VOTE = 0.02  # A cell that is not reddish has this small vote, which decides in grey video.
UNLIKE_DISTANCE = 4.0  # Beyond so many squared standard deviations, a cell is not skin.
MOST_SKIN_AROUND = 0.25  # of the nine cells about such a one
LEAST_WITNESS_GRID = 5  # With fewer cells each way, every one holds some skin.
# These two keep every weight above zero. The first is in squared standard deviations.
MOST_DISTANCE, LEAST_COVERAGE = 30.0, 1e-9


def mean_color(cells: Tensor, present: Tensor) -> Tensor:
    """Average `(..., rows, cols, 3, T)` over the samples in `present`, `(..., T)`."""
    share = present / present.sum(-1, keepdim=True).clamp(min=1)
    return (cells.flatten(-4, -2) @ share.unsqueeze(-1)).reshape(cells.shape[:-1])


def _weighted_median(values: Tensor, weights: Tensor) -> Tensor:
    ordered, order = values.sort(-1)
    share = weights.expand_as(order).gather(-1, order).cumsum(-1)
    return ordered.gather(-1, (share < share[..., -1:] / 2).sum(-1, keepdim=True))


def _standardised(squares: Tensor, least_sigma: float, votes: Tensor) -> Tensor:
    """Divide by the face's own variance, which is large when its sides are lit differently."""
    variance = UNEVEN_LIGHT_GAIN * _weighted_median(squares, votes)
    return squares / variance.clamp(min=least_sigma**2)


def even_shares(coverage: Tensor) -> Tensor:
    """Weigh cells only by their `coverage`, as if all were skin."""
    covered = coverage.flatten(-2).clamp(min=LEAST_COVERAGE)
    return covered / covered.sum(-1, keepdim=True)


class Skin(NamedTuple):
    shares: Tensor  # (..., rows * cols), with a sum of 1
    unlike: Tensor  # the same shape: by how much each cell is clearly not skin, or 0


def find_skin_cells(color: Tensor, coverage: Tensor | None = None) -> Skin:
    """Weigh `(..., rows, cols, 3)` mean colours by their likeness to the central, reddish cells.

    `coverage`, `(..., rows, cols)`, is the share of the time in which each cell held anything.
    """
    rows, cols = color.shape[-3:-1]
    y, x = ((ramp(size, color) + 0.5) / size - 0.5 for size in (rows, cols))
    y = y.unsqueeze(-1)
    logs = (color.clamp(min=0) + DARK).log().flatten(-3, -2).mT  # (..., 3, cells)
    covered = 1 if coverage is None else coverage.flatten(-2).clamp(min=LEAST_COVERAGE)

    # The cells vote for the face's own colour.
    red, green, _ = logs.unbind(-2)
    central = torch.exp(-(y.square() + x.square()) / (2 * CENTER_SIGMA**2)).flatten()
    votes = central * (GREY_VOTE + (red > green + REDDISH)) * covered
    offset = logs - _weighted_median(logs, votes.unsqueeze(-2))

    # Each cell's squared distance from that colour, and from the forehead and the cheeks.
    shade = offset.mean(-2)  # (..., cells)
    hue_square, shade_square = (offset - shade.unsqueeze(-2)).square().sum(-2), shade.square()
    hue_distance = _standardised(hue_square, HUE_SIGMA, votes)
    shade_distance = _standardised(shade_square, SHADE_SIGMA, votes)
    color_distance = (hue_distance + shade_distance).clamp(max=MOST_DISTANCE)
    place_distance = ((y - CHEEKS_Y) / CHEEKS_REACH) ** 4 + (x / CHEEKS_REACH) ** 4
    weights = covered * torch.exp((color_distance + place_distance.flatten()) / -2)

    shares = weights / weights.sum(-1, keepdim=True)
    if min(rows, cols) < LEAST_WITNESS_GRID:
        return Skin(shares, torch.zeros_like(shares))
    distance = (hue_square / HUE_SIGMA**2 + shade_square / SHADE_SIGMA**2).detach()
    # A cell beside the skin holds some of it, and a codec smears the pulse that far.
    is_like = (distance < UNLIKE_DISTANCE / 2).to(distance.dtype).view(-1, rows, cols)
    is_apart = avg_pool2d(pad(is_like, (1, 1, 1, 1)), 3, 1).view_as(distance) < MOST_SKIN_AROUND
    shows_light = (green > math.log(3 * DARK)) & (green < 0) & (covered > 1 / 2)
    unlike = (distance - UNLIKE_DISTANCE).relu() * (is_apart & shows_light)
    return Skin(shares, unlike)


class Tint(NamedTuple):
    """A camera turns grey at night. Both are `(B, 1, T)`, and 1 or 0."""

    has_color: Tensor
    is_steady: Tensor  # 0 around such a switch, which resampling may spread over a few samples


def find_tint(cells: Tensor, skin: Tensor, present: Tensor) -> Tint:
    mean = exact_product(skin.unsqueeze(1), cells.flatten(1, 2).flatten(2))
    mean = mean.detach().unflatten(-1, (3, -1))
    has_color = (mean.amax(-2) - mean.amin(-2) > GREY_TINT).to(present.dtype)
    return Tint(has_color, 1 - max_pool1d(differences(has_color, present).abs(), 5, 1, 2))
