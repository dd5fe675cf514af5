"""Which of many cells hold more of a pulse than chance would give them."""

import torch
from torch import Tensor

from rppg_torch._core.series import ramp


def student_tail(t: Tensor, degrees: float) -> Tensor:
    """Return the chance that Student's t is above these values, by Wallace's approximation."""
    z = (8 * degrees + 1) / (8 * degrees + 3) * (degrees * (t.square() / degrees).log1p()).sqrt()
    return torch.special.ndtr(-z * t.sign())


def discoveries(chances: Tensor, false_share: float) -> Tensor:
    """Mark so many of the least `(N,)` p-values that `false_share` of them are expected by chance.

    This is the false discovery rate of Benjamini and Hochberg (1995).
    """
    ordered = chances.sort().values
    limits = false_share * (1 + ramp(len(chances), chances)) / len(chances)
    return chances <= torch.where(ordered <= limits, ordered, -1).amax()
