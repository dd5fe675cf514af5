"""Which options can be learnt. Any other that asks for a gradient is refused, not ignored."""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

# Wherever these are options, a gradient reaches them.
LEARNT = frozenset(
    (
        *("boxes", "mask", "bounds", "skin_bounds", "softness"),
        *("projection", "matrix", "freqs_hz", "reference", "bpm"),
    )
)


def _wants_gradient(value: Any) -> bool:
    if isinstance(value, (tuple, list)):
        return any(_wants_gradient(each) for each in value)
    return isinstance(value, Tensor) and value.requires_grad


def refuse_learnt(function: str, options: Mapping[str, Any], allowed: Collection[str] = ()) -> None:
    if not torch.is_grad_enabled():
        return
    for name, value in options.items():
        if isinstance(value, Mapping):
            refuse_learnt(function, value, allowed)
        elif name not in LEARNT and name not in allowed and _wants_gradient(value):
            raise ValueError(
                f"{name} of {function} gets no gradient, so it cannot be learnt; give a number, "
                "or a tensor that does not require one"
            )
