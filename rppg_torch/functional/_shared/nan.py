"""One rule for samples that are not numbers: a result that depends on one is NaN.

The item is computed as if it were flat, and marked afterwards. So it gives no gradient, and spoils
neither another item nor a shared parameter.
"""

import cmath
import math
from typing import Any

import torch
from torch import Tensor

from rppg_torch._core.results import map_result
from rppg_torch._kernels.dispatch import is_free_to_read


def _trailing(marks: Tensor, ndim: int) -> Tensor:
    return marks.reshape((*marks.shape, *[1] * (ndim - marks.ndim)))


def without_nan(values: Tensor, item_ndim: int) -> tuple[Tensor, Tensor | None]:
    """Zero each item that holds a NaN or an infinity, and mark it. None means that none does."""
    if is_free_to_read(values) and cmath.isfinite(values.sum().item()):
        return values, None
    total = values.detach().sum(tuple(range(-item_ndim, 0))) if item_ndim else values.detach()
    spoilt = ~total.isfinite()
    return torch.where(_trailing(spoilt, values.ndim), 0, values), spoilt


def with_nan(result: Any, *marks: Tensor | None) -> Any:
    """Make the marked items NaN. A confidence, a flag or a level becomes 0."""
    known = [each for each in marks if each is not None]
    if not known:
        return result
    spoilt = torch.stack(torch.broadcast_tensors(*known)).any(0)

    def mark(name: str, values: Tensor) -> Tensor:
        if name == "time_s":
            return values
        inexact = values.is_floating_point() or values.is_complex()
        fill = math.nan if inexact and name != "confidence" else 0
        return torch.where(_trailing(spoilt, values.ndim), values.new_full((), fill), values)

    return map_result(mark, result)
