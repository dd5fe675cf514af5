"""Many short medians at once."""

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.series import nan_median
from rppg_torch._kernels.dispatch import takes_kernel


def nan_medians(values: Tensor, dim: int) -> Tensor:
    """Return `nan_median`. NumPy sorts short rows several times as fast as torch selects."""
    if not takes_kernel(values):
        return nan_median(values, dim)
    ordered = np.sort(values.movedim(dim, -1).contiguous().numpy())  # with NaN last
    count = (ordered == ordered).sum(-1, keepdims=True)
    return torch.from_numpy(np.take_along_axis(ordered, (count - 1) // 2, -1)[..., 0])
