"""`pool`'s kernels as operators of `torch.library`, so that compilers and `vmap` keep them.

Every tensor's first dimension counts frames, the bounds' too, so a batch of calls is one call.
"""

from typing import Any

import torch
from torch import Tensor

from rppg_torch._core.precision import constant
from rppg_torch._kernels import dispatch
from rppg_torch._kernels.colorimetry import SKIN_BOUNDS
from rppg_torch.functional._shared.operators import define
from rppg_torch.functional.pixels.color import to_unit
from rppg_torch.functional.pixels.pooling.kernel_choice import (
    defined_gradients,
    empty_gradients,
    empty_sums,
    kernel_gradients,
    kernel_sums,
)

_INPUTS = "Tensor frames, Tensor boxes, Tensor? bounds"
_OPTIONS = "bool luv, float softness, Tensor? mask=None"  # Older exported programs have no mask.
pool_sums = define(
    f"pool_sums({_INPUTS}, int[] grid, {_OPTIONS}) -> Tensor", kernel_sums, empty_sums
)
pool_gradients = define(
    f"pool_gradients(Tensor upstream, {_INPUTS}, {_OPTIONS}) -> (Tensor, Tensor)",
    kernel_gradients,
    empty_gradients,
)


class _Gradients(torch.autograd.Function):
    """Second derivatives are rare, and come from the definition."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        upstream: Tensor,
        frames: Tensor,
        boxes: Tensor,
        bounds: Tensor | None,
        luv: bool,
        softness: float,
        mask: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        return pool_gradients(upstream, frames, boxes, bounds, luv, softness, mask)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs[:4], inputs[6])
        ctx.options = inputs[4:6]

    @staticmethod
    def backward(ctx: Any, of_frames: Tensor, of_bounds: Tensor) -> tuple[Tensor | None, ...]:
        upstream, frames, boxes, bounds, mask = ctx.saved_tensors
        luv, softness = ctx.options

        def gradients(weights: Tensor, pixels: Tensor, limits: Tensor) -> tuple[Tensor, Tensor]:
            given = None if bounds is None else limits
            return defined_gradients(weights, pixels, boxes, given, luv, softness, mask)

        pixels, is_float = to_unit(frames), frames.is_floating_point()
        _, back = torch.func.vjp(
            gradients, upstream, pixels, of_bounds if bounds is None else bounds
        )[:2]
        found = back((of_frames.float() if is_float else torch.zeros_like(pixels), of_bounds))
        of_pixels = found[1].to(frames.dtype) if is_float else None
        return found[0], of_pixels, None, None if bounds is None else found[2], None, None, None


class _Sums(torch.autograd.Function):
    """The operator's own derivative, in the form that `torch.func` can transform."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return pool_sums(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs[:3], inputs[6])
        ctx.options = inputs[4:6]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        frames, boxes, bounds, mask = ctx.saved_tensors
        of_frames, of_bounds = _Gradients.apply(upstream, frames, boxes, bounds, *ctx.options, mask)
        of_frames = of_frames if frames.is_floating_point() else None
        return of_frames, None, None if bounds is None else of_bounds, None, None, None, None


torch.library.register_autograd(pool_sums, _Sums.backward, setup_context=_Sums.setup_context)


def is_fusable(frames: Tensor, *fixed: Tensor | None, learnt: Tensor | None = None) -> bool:
    """Say whether a kernel serves. It gives no gradient to the `fixed` inputs."""
    has_kernel = frames.device.type in ("cpu", "cuda") and frames.dtype != torch.float64
    is_fixed = not any(x is not None and x.requires_grad for x in fixed)
    return has_kernel and is_fixed and dispatch.takes_operators(frames, *fixed, learnt)


def fused_sums(
    frames: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    mask: Tensor | None,
    *,
    grid: tuple[int, int],
    luv: bool,
    skin: bool,
    softness: float,
) -> Tensor:
    """Return `plain_sums`, for inputs that are `is_fusable`."""
    limits = None
    if skin:
        limits = constant(SKIN_BOUNDS if bounds is None else bounds, boxes).expand(
            frames.shape[0], -1
        )
    inputs = (frames, boxes, limits, grid, luv, float(softness), mask)
    if torch.compiler.is_compiling() or not dispatch.is_transformed():
        return pool_sums(*inputs)
    return _Sums.apply(*inputs)
