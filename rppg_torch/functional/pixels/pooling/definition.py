"""`pool`'s sums in plain torch: the definition, which the kernels must agree with."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.pixels import EMPTY
from rppg_torch._core.precision import constant, exact_product, without_autocast
from rppg_torch._core.series import ramp
from rppg_torch._kernels.dispatch import is_transformed
from rppg_torch.functional.pixels.color import rgb_to_luv, skin_mask, to_unit

CHUNK_PIXELS = {"cpu": 2**19, "other": 2**25}  # converted to floats at a time


def pixel_shares(
    low: Tensor, high: Tensor, cells: int, pixels: int, *, clamp: bool = False
) -> Tensor:
    """Return each pixel's share of each cell along one axis, `(..., R, cells, pixels)`.

    With `clamp`, the edge pixels continue beyond the picture.
    """
    step = ((high - low) / cells)[..., None, None]
    edges = low[..., None, None].addcmul(step, ramp(cells + 1, low).unsqueeze(-1))
    if clamp:
        table = np.array([np.arange(pixels), np.zeros(pixels), np.ones(pixels)])
        table[1, 0], table[2, -1] = -np.inf, np.inf
        starts, least, most = constant(table, low)
        before = (edges - starts).clamp(least, most)  # of each pixel, before each edge
    else:
        before = (edges - ramp(pixels, low)).clamp(0, 1)
    return before.diff(dim=-2) / step.clamp(min=EMPTY)


def plain_sums(
    frames: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    mask: Tensor | None = None,
    *,
    grid: tuple[int, int],
    luv: bool,
    skin: bool,
    softness: float = 0.0,
) -> Tensor:
    """The definition: masked colour and mask per unit of area, `(N, R, 4, rows, cols)`."""
    given = to_unit(frames)
    # NaN is put back at the end, so that it reaches no gradient of bounds, boxes or a mask.
    pixels = given.nan_to_num(0, 0, 0) if frames.is_floating_point() else given
    color = rgb_to_luv(pixels) if luv else pixels
    down = pixel_shares(boxes[..., 1], boxes[..., 3], grid[0], frames.shape[-2])
    across = pixel_shares(boxes[..., 0], boxes[..., 2], grid[1], frames.shape[-1])
    weights = None if mask is None else mask.to(pixels.dtype)
    if skin:
        on_skin = skin_mask(pixels, softness=softness, bounds=bounds)
        weights = on_skin if weights is None else weights * on_skin
    if weights is not None:
        color = torch.cat([color * weights.unsqueeze(1), weights.unsqueeze(1)], 1)
    rows = exact_product(down.flatten(1, 2).unsqueeze(1), color).unflatten(2, down.shape[1:3])
    sums = exact_product(rows.transpose(1, 2), across.mT.unsqueeze(2))
    if weights is None:
        inside = down.sum(-1).unsqueeze(-1) * across.sum(-1).unsqueeze(-2)
        sums = torch.cat([sums, inside.unsqueeze(2)], 2)
    return sums + _poison(given, luv, skin) if frames.is_floating_point() else sums


def _poison(pixels: Tensor, luv: bool, skin: bool) -> Tensor:
    """Return `(N, 1, 4, 1, 1)`: NaN for each of a frame's sums that depends on one, and else 0."""
    channels = 0 * pixels.detach().sum((-2, -1))
    mixed = channels.sum(-1, keepdim=True)
    colors = mixed.expand_as(channels) if luv or skin else channels
    return torch.cat([colors, mixed if skin else torch.zeros_like(mixed)], -1)[
        :, None, :, None, None
    ]


def chunks(frames: Tensor) -> list[slice]:
    budget = CHUNK_PIXELS.get(frames.device.type, CHUNK_PIXELS["other"])
    step = max(budget // (frames.shape[-2] * frames.shape[-1]), 1)
    return [slice(start, start + step) for start in range(0, max(len(frames), 1), step)]


def _inputs_of(part: slice, inputs: Sequence[Tensor | None]) -> list[Any]:
    """Cut all that run over frames to one chunk. The skin's bounds serve all chunks."""
    return [x if x is None or x.ndim == 1 else x[part] for x in inputs]


class _ByChunk(torch.autograd.Function):
    """Keeps only a definition's inputs; the backward pass converts each chunk again."""

    @staticmethod
    def forward(ctx: Any, sums: Callable[..., Tensor], *inputs: Any) -> Tensor:
        ctx.sums = sums
        ctx.save_for_backward(*inputs)
        return torch.cat([sums(*_inputs_of(part, inputs)) for part in chunks(inputs[0])])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        saved, again = ctx.saved_tensors, torch.is_grad_enabled()
        needed = ctx.needs_input_grad[1:]
        totals = [torch.zeros_like(x) if wanted else None for x, wanted in zip(saved, needed)]
        for part in chunks(saved[0]):
            with torch.enable_grad(), without_autocast(upstream):
                inputs = _inputs_of(part, saved)
                sums = ctx.sums(*inputs)
            if not sums.requires_grad:  # only the bounds of a hard mask were asked for
                break
            sources = list(compress(inputs, needed))
            found = torch.autograd.grad(
                sums, sources, upstream[part], create_graph=again, materialize_grads=True
            )
            for total, gradient in zip(compress(_inputs_of(part, totals), needed), found):
                total += gradient
        return None, *totals


def by_chunk(sums: Callable[..., Tensor], *inputs: Tensor | None) -> Tensor:
    """Apply a definition to a few frames at a time, unless a compiler plans its own memory."""
    return sums(*inputs) if is_transformed() else _ByChunk.apply(sums, *inputs)
