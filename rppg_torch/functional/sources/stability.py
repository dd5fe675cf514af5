"""Keeping the gradient of an iteration that has not settled from swamping all others.

Where sources are nearly Gaussian, the rotation that separates them is decided by noise. Its true
derivative is then huge, and describes the function only within a rounding error of its input.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.linalg import matrix_norm

# A well-defined rotation turns by 1 to 10 radians for a change as large as its signals.
MAX_SENSITIVITY = 50.0


class _Entry(torch.autograd.Function):
    """Passes signals on. Its second result brings back the size of the gradient at the `_Exit`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(signals: Tensor) -> tuple[Tensor, Tensor]:
        return signals.clone(), signals.new_zeros(len(signals))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, size_at_exit: Tensor) -> Tensor:
        allowed = MAX_SENSITIVITY * size_at_exit.detach()
        share = (allowed / matrix_norm(gradient.detach())).nan_to_num(0, 1).clamp(max=1)
        share = share.square()[:, None, None]  # the wilder it is, the less is kept
        return torch.where(share > 0, gradient, 0) * share


class _Exit(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(rotation: Tensor, link: Tensor) -> Tensor:
        return rotation.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        return gradient, matrix_norm(gradient)


def stabilised(rotation_of: Callable[[Tensor], Tensor], white: Tensor, counts: Tensor) -> Tensor:
    """Return `(B, C, C)` rotations of `(B, C, T)` signals; an unstable one's gradient fades.

    `counts`, `(B, 1, 1)`, are their samples before the padding.
    """
    if not white.requires_grad:
        return rotation_of(white)
    white, link = _Entry.apply(white)
    return _Exit.apply(rotation_of(white), link * counts.flatten().rsqrt())
