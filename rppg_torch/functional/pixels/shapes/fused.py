"""The kernels of labels and polygons as operators, so that compilers and `vmap` keep them.

The RGB sums are linear in the pixels, so they and their adjoint are each other's derivative.
"""

from typing import Any

import torch
from torch import Tensor

from rppg_torch._core.precision import without_autocast
from rppg_torch._kernels import dispatch
from rppg_torch.functional._shared.operators import define
from rppg_torch.functional.pixels.color import rgb_to_luv
from rppg_torch.functional.pixels.pooling.definition import chunks
from rppg_torch.functional.pixels.shapes.kernel_choice import (
    empty_spread,
    empty_sums,
    kernel_spread,
    kernel_sums,
)

shape_sums = define(
    "shape_sums(Tensor frames, Tensor shapes, int count, bool luv) -> Tensor",
    kernel_sums,
    empty_sums,
)
shape_spread = define(
    "shape_spread(Tensor values, Tensor shapes, SymInt[] size) -> Tensor",
    kernel_spread,
    empty_spread,
)


def _through_luv(of_luv: Tensor, frames: Tensor) -> Tensor:
    """Return the gradient of RGB frames from that of their L*u*v*. A NaN pixel gets none."""
    parts = []
    with without_autocast(frames):
        for part in [slice(None)] if dispatch.is_transformed() else chunks(frames):
            pixels = frames[part].float().nan_to_num(0, 0, 0)
            parts += torch.func.vjp(rgb_to_luv, pixels)[1](of_luv[part])
    return torch.cat(parts)


class _Spread(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return shape_spread(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        values, shapes, _ = inputs
        ctx.save_for_backward(shapes)
        ctx.count = values.shape[1]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return _Sums.apply(upstream, *ctx.saved_tensors, ctx.count, False)[..., :3], None, None


class _Sums(torch.autograd.Function):
    """The operator's own derivative, in the form that `torch.func` can transform."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return shape_sums(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        frames, shapes, _, luv = inputs
        ctx.save_for_backward(shapes, *[frames] * luv)
        ctx.size, ctx.dtype = frames.shape[-2:], frames.dtype

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        shapes, *frames = ctx.saved_tensors
        gradient = _Spread.apply(upstream[..., :3], shapes, ctx.size)
        gradient = _through_luv(gradient, *frames) if frames else gradient
        return gradient.to(ctx.dtype), None, None, None


torch.library.register_autograd(shape_sums, _Sums.backward, setup_context=_Sums.setup_context)


def fused_sums(frames: Tensor, shapes: Tensor, count: int, luv: bool) -> Tensor:
    """Return `plain_sums`, for inputs that are `is_fusable`."""
    if torch.compiler.is_compiling() or not dispatch.is_transformed():
        return shape_sums(frames, shapes, count, luv)
    return _Sums.apply(frames, shapes, count, luv)
