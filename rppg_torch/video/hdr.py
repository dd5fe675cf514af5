"""From the colours of HDR video to those that an ordinary camera would have stored.

PQ spends so few levels on a change of light that a pulse falls below the estimator's thresholds,
and BT.2020's primaries make skin look grey. The constants are those of ITU-R BT.2100 and BT.2087.
"""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.precision import exact_einsum, like

Transfer = Literal["sdr", "pq", "hlg"]
BY_TAG: dict[int, Transfer] = {16: "pq", 18: "hlg"}  # FFmpeg's transfer characteristics
PQ_M1, PQ_M2, PQ_C1, PQ_C2, PQ_C3 = 2610 / 16384, 2523 / 32, 107 / 128, 2413 / 128, 2392 / 128
HLG_A, HLG_B, HLG_C = 0.17883277, 0.28466892, 0.55991073
REFERENCE_WHITE = {"pq": 203 / 10_000, "hlg": 0.265}  # of each curve's peak (BT.2408)
HEADROOM = 2.0  # over that white, before anything is clipped
GAMMA = 2.4
TO_BT709 = np.array(
    [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]]
)


def _light(levels: Tensor, transfer: Transfer) -> Tensor:
    if transfer == "pq":
        root = levels ** (1 / PQ_M2)
        return ((root - PQ_C1).relu() / (PQ_C2 - PQ_C3 * root)) ** (1 / PQ_M1)
    bright = (((levels - HLG_C) / HLG_A).exp() + HLG_B) / 12
    return torch.where(levels <= 0.5, levels.square() / 3, bright)


def as_sdr(rgb: Tensor, transfer: Transfer) -> Tensor:
    """Convert `(..., 3, H, W)` floats in 0-1."""
    if transfer == "sdr":
        return rgb
    light = _light(rgb.clamp(0, 1), transfer) / (HEADROOM * REFERENCE_WHITE[transfer])
    light = exact_einsum("ck,...khw->...chw", like(TO_BT709, light), light)
    return light.clamp(0, 1) ** (1 / GAMMA)
