"""Which cells are skin. The region's own colour decides, so no tone is favoured."""

import torch
from torch import Tensor

from rppg_torch._core.pixels import DARK
from rppg_torch._core.series import ramp

HUE_SIGMA, SHADE_SIGMA = 0.06, 0.4  # how far skin strays from the face's own colour, in log units
CENTER_SIGMA = 0.2  # of the box: its edges show hair and background
SPREAD = 6.0  # the variance, in squares of the median central cell's distance, if that is more
BEST_LEVEL, BEST_REACH = -0.08, 0.3  # of the box, from its centre: the forehead and the cheeks
REDDISH = 0.05  # skin of every tone has more red than green, by at least this in log units
OTHER_VOTE = 0.02  # of a cell that is not reddish, which decides only in grey video
MAX_DISTANCE = 30.0  # squared standard deviations; keeps every weight above zero
LEAST_COVERAGE = 1e-9  # so does this


def mean_color(cells: Tensor, present: Tensor) -> Tensor:
    """Average `(..., rows, cols, 3, T)` over the samples in `present`, `(..., T)`."""
    share = present / present.sum(-1, keepdim=True).clamp(min=1)
    return (cells.flatten(-4, -2) @ share.unsqueeze(-1)).reshape(cells.shape[:-1])


def _weighted_median(values: Tensor, weights: Tensor) -> Tensor:
    ordered, order = values.sort(-1)
    share = weights.expand_as(order).gather(-1, order).cumsum(-1)
    return ordered.gather(-1, (share < share[..., -1:] / 2).sum(-1, keepdim=True))


def _scaled(squares: Tensor, least_sigma: float, votes: Tensor) -> Tensor:
    """Divide by the face's own spread, which is wide when its sides are lit differently."""
    return squares / (SPREAD * _weighted_median(squares, votes)).clamp(min=least_sigma**2)


def skin_shares(color: Tensor, coverage: Tensor | None = None) -> Tensor:
    """Weigh `(..., rows, cols, 3)` mean colours by their likeness to the central, reddish cells.

    `coverage`, `(..., rows, cols)`, is the share of the time in which each cell held anything.

    Returns:
        `(..., rows * cols)`, with a sum of 1.
    """
    rows, cols = color.shape[-3:-1]
    y, x = ((ramp(size, color) + 0.5) / size - 0.5 for size in (rows, cols))
    central = torch.exp(-(y.unsqueeze(-1).square() + x.square()) / (2 * CENTER_SIGMA**2)).flatten()
    logs = (color.clamp(min=0) + DARK).log().flatten(-3, -2).mT  # (..., 3, cells)
    votes = central * (OTHER_VOTE + (logs[..., 0, :] > logs[..., 1, :] + REDDISH))
    covered = 1 if coverage is None else coverage.flatten(-2).clamp(min=LEAST_COVERAGE)
    votes = votes * covered
    offset = logs - _weighted_median(logs, votes.unsqueeze(-2))
    shade = offset.mean(-2)  # (..., cells)
    hue = (offset - shade.unsqueeze(-2)).square().sum(-2)
    distance = _scaled(hue, HUE_SIGMA, votes) + _scaled(shade.square(), SHADE_SIGMA, votes)
    outskirts = ((y.unsqueeze(-1) - BEST_LEVEL) / BEST_REACH) ** 4 + (x / BEST_REACH) ** 4
    weights = covered * torch.exp((distance.clamp(max=MAX_DISTANCE) + outskirts.flatten()) / -2)
    return weights / weights.sum(-1, keepdim=True)
