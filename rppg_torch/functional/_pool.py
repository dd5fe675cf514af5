"""From pixels to traces."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from rppg_torch._core.checks import check_choice, check_shape
from rppg_torch._core.pixels import EMPTY
from rppg_torch._core.results import Pooled
from rppg_torch._core.series import ramp
from rppg_torch._kernels import dispatch
from rppg_torch.functional._color import check_pixels, rgb_to_luv, skin_mask, to_unit, working_dtype
from rppg_torch.functional._contract import operation

MAX_CELLS = 2**20  # in one box; 4K video at 4-pixel cells fits
CHUNK_PIXELS = {"cpu": 2**19, "other": 2**25}  # converted to floats at a time


def _shares(low: Tensor, high: Tensor, cells: int, pixels: int) -> Tensor:
    """Return each pixel's share of each cell along one axis, `(N, R, cells, pixels)`."""
    step = ((high - low) / cells)[..., None, None]
    edges = low[..., None, None] + step * ramp(cells + 1, low).unsqueeze(-1)
    return (edges - ramp(pixels, low)).clamp(0, 1).diff(dim=-2) / step.clamp(min=EMPTY)


def plain_sums(
    frames: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    *,
    grid: tuple[int, int],
    luv: bool,
    skin: bool,
    softness: float = 0.0,
) -> Tensor:
    """The definition: masked colour and mask per unit of area, `(N, R, 4, rows, cols)`."""
    pixels = to_unit(frames)
    color = rgb_to_luv(pixels) if luv else pixels
    down = _shares(boxes[..., 1], boxes[..., 3], grid[0], frames.shape[-2])
    across = _shares(boxes[..., 0], boxes[..., 2], grid[1], frames.shape[-1])
    if skin:
        mask = skin_mask(pixels, softness=softness, bounds=bounds).unsqueeze(1)
        color = torch.cat([color * mask, mask], 1)
    rows = (down.flatten(1, 2).unsqueeze(1) @ color).unflatten(2, down.shape[1:3])
    sums = rows.transpose(1, 2) @ across.mT.unsqueeze(2)
    if skin:
        return sums
    inside = down.sum(-1).unsqueeze(-1) * across.sum(-1).unsqueeze(-2)
    return torch.cat([sums, inside.unsqueeze(2)], 2)


def _chunks(frames: Tensor) -> list[slice]:
    budget = CHUNK_PIXELS.get(frames.device.type, CHUNK_PIXELS["other"])
    step = max(budget // (frames.shape[-2] * frames.shape[-1]), 1)
    return [slice(start, start + step) for start in range(0, max(len(frames), 1), step)]


class _ByChunk(torch.autograd.Function):
    """Keeps only its inputs; the backward pass converts each chunk again."""

    @staticmethod
    def forward(
        ctx: Any, sums: Callable[..., Tensor], frames: Tensor, boxes: Tensor, bounds: Tensor | None
    ) -> Tensor:
        ctx.sums = sums
        ctx.save_for_backward(frames, boxes, bounds)
        return torch.cat([sums(frames[part], boxes[part], bounds) for part in _chunks(frames)])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        saved, again = ctx.saved_tensors, torch.is_grad_enabled()
        wanted = [k for k in range(3) if ctx.needs_input_grad[k + 1]]
        totals = {k: torch.zeros_like(saved[k]) for k in wanted}
        for part in _chunks(saved[0]):
            parts = (part, part, slice(None))
            with torch.enable_grad(), torch.autocast(upstream.device.type, enabled=False):
                inputs = [None if x is None else x[rows] for x, rows in zip(saved, parts)]
                sums = ctx.sums(*inputs)
            if not sums.requires_grad:  # only the bounds of a hard mask were asked for
                break
            sources: list[Any] = [inputs[k] for k in wanted]
            found = torch.autograd.grad(
                sums, sources, upstream[part], create_graph=again, materialize_grads=True
            )
            for k, gradient in zip(wanted, found):
                totals[k][parts[k]] += gradient
        return None, *(totals.get(k) for k in range(3))


def _frame_boxes(video: Tensor, boxes: Tensor | None) -> Tensor:
    """Return `(..., T, R, 4)`, with an absent or inverted box as one of no area."""
    dtype, (height, width) = working_dtype(video), video.shape[-2:]
    if boxes is None:
        boxes = torch.tensor([[[0, 0, width, height]]], dtype=dtype)
    check_shape("boxes", boxes, "T or 1", "R", 4)
    frames = video.shape[:-3]
    given = boxes.shape[:-2]
    if len(given) > len(frames) or any(a not in (1, b) for a, b in zip(given[::-1], frames[::-1])):
        raise ValueError(
            f"expected boxes of shape (..., T or 1, R, 4) that fit {tuple(frames)} frames, "
            f"got {tuple(boxes.shape)}"
        )
    boxes = boxes.to(video.device, dtype)
    usable = boxes.isfinite().all(-1) & (boxes[..., 2:] > boxes[..., :2]).all(-1)
    return torch.where(usable.unsqueeze(-1), boxes, 0).expand(*frames, -1, -1)


def _sums(video: Tensor, boxes: Tensor, bounds: Tensor | None, options: dict[str, Any]) -> Tensor:
    plain: Callable[..., Tensor] = partial(plain_sums, **options)
    if torch.compiler.is_compiling():  # the compiler plans its own memory
        sums = plain(video.flatten(0, -4), boxes.flatten(0, -3), bounds)
        return sums.unflatten(0, video.shape[:-3])
    if video.ndim > 4 and video.stride(-5) != video.stride(-4) * video.shape[-4] and video.numel():
        # Flattening these strides would copy the whole video.
        return torch.stack([_sums(item, own, bounds, options) for item, own in zip(video, boxes)])
    frames, flat_boxes, found = video.flatten(0, -4), boxes.flatten(0, -3), None
    by_chunk = partial(_ByChunk.apply, plain)
    if bounds is None and not options["softness"] and not boxes.requires_grad:
        found = dispatch.fused_sums(
            frames, flat_boxes, options["grid"], options["luv"], options["skin"], by_chunk
        )
    found = by_chunk(frames, flat_boxes, bounds) if found is None else found
    return found.unflatten(0, video.shape[:-3])


def pool_widely(
    video: Tensor,
    boxes: Tensor | None,
    grid: tuple[int, int],
    color: str,
    skin: bool,
    softness: float = 0.0,
    bounds: Tensor | None = None,
) -> Pooled:
    """`pool`, with results that stay in float32 for half-precision video."""
    check_pixels(video)
    check_choice("color", color, ("rgb", "luv"))
    if len(grid) != 2 or min(grid) < 1 or grid[0] * grid[1] > MAX_CELLS:
        raise ValueError(f"grid must be (rows, cols) with 1 to {MAX_CELLS} cells, got {grid}")
    options = {"grid": tuple(grid), "luv": color == "luv", "skin": skin, "softness": softness}
    sums = _sums(video, _frame_boxes(video, boxes), bounds, options)
    coverage = sums[..., 3:, :, :]
    traces = sums[..., :3, :, :] * ((coverage > EMPTY) / coverage.clamp(min=EMPTY))
    return Pooled(traces.movedim((-3, -5), (-2, -1)), coverage.squeeze(-3).movedim(-4, -1))


@operation("T", 3, "H", "W", widen=False)
def pool(
    video: Tensor,
    *,
    boxes: Tensor | None = None,
    grid: tuple[int, int] = (1, 1),
    color: Literal["rgb", "luv"] = "rgb",
    skin: bool = False,
    skin_softness: float = 0.0,
    skin_bounds: Tensor | None = None,
) -> Pooled:
    """Average each cell of each box, counting a pixel by the share of it that is inside.

    Integer frames take a fused kernel. Otherwise gradients reach the pixels, the boxes and the
    skin bounds, and the backward pass keeps no float copy of the video.

    Args:
        video: ``(..., T, 3, H, W)``; uint8, uint16, or float in 0-1. Any strides.
        boxes: ``(..., T or 1, R, 4)``: x1, y1, x2, y2 in pixels; NaN where a region is absent.
            By default, the whole frame.
        grid: Rows and columns of cells in each box.
        color: Average RGB in 0-1, or L*u*v*.
        skin: Average only what `skin_mask` keeps.
        skin_softness: That mask's ``softness``.
        skin_bounds: That mask's ``bounds``.

    Example:
        >>> pool(torch.zeros(30, 3, 48, 64, dtype=torch.uint8), grid=(2, 4)).traces.shape
        torch.Size([1, 2, 4, 3, 30])
    """
    return pool_widely(video, boxes, grid, color, skin, skin_softness, skin_bounds)
