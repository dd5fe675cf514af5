"""From pixels to traces."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any, Literal

import torch
from torch import Tensor

from rppg_torch._core.checks import check_choice, check_shape, expands_to
from rppg_torch._core.pixels import EMPTY
from rppg_torch._core.precision import beside
from rppg_torch._core.results import Pooled
from rppg_torch._core.series import ramp
from rppg_torch._kernels import dispatch
from rppg_torch.functional._color import check_pixels, rgb_to_luv, skin_mask, to_unit, working_dtype
from rppg_torch.functional._contract import operation

MAX_CELLS = 2**20  # in one box; 4K video at 4-pixel cells fits
CHUNK_PIXELS = {"cpu": 2**19, "other": 2**25}  # converted to floats at a time


def pixel_shares(
    low: Tensor, high: Tensor, cells: int, pixels: int, *, clamp: bool = False
) -> Tensor:
    """Return each pixel's share of each cell along one axis, `(..., R, cells, pixels)`.

    With `clamp`, the edge pixels continue beyond the picture.
    """
    step = ((high - low) / cells)[..., None, None]
    edges = low[..., None, None] + step * ramp(cells + 1, low).unsqueeze(-1)
    before = (edges - ramp(pixels, low)).clamp(0, 1)  # of each pixel, before each edge
    if clamp:
        is_first, is_last = ramp(pixels, low) == 0, ramp(pixels, low) == pixels - 1
        before = before + is_first * edges.clamp(max=0) + is_last * (edges - pixels).clamp(min=0)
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
    pixels = to_unit(frames)
    color = rgb_to_luv(pixels) if luv else pixels
    down = pixel_shares(boxes[..., 1], boxes[..., 3], grid[0], frames.shape[-2])
    across = pixel_shares(boxes[..., 0], boxes[..., 2], grid[1], frames.shape[-1])
    weights = None if mask is None else mask.to(pixels.dtype)
    if skin:
        on_skin = skin_mask(pixels, softness=softness, bounds=bounds)
        weights = on_skin if weights is None else weights * on_skin
    if weights is not None:
        color = torch.cat([color * weights.unsqueeze(1), weights.unsqueeze(1)], 1)
    rows = (down.flatten(1, 2).unsqueeze(1) @ color).unflatten(2, down.shape[1:3])
    sums = rows.transpose(1, 2) @ across.mT.unsqueeze(2)
    if weights is not None:
        return sums
    inside = down.sum(-1).unsqueeze(-1) * across.sum(-1).unsqueeze(-2)
    return torch.cat([sums, inside.unsqueeze(2)], 2)


def _chunks(frames: Tensor) -> list[slice]:
    budget = CHUNK_PIXELS.get(frames.device.type, CHUNK_PIXELS["other"])
    step = max(budget // (frames.shape[-2] * frames.shape[-1]), 1)
    return [slice(start, start + step) for start in range(0, max(len(frames), 1), step)]


def _inputs_of(part: slice, inputs: Sequence[Tensor | None]) -> list[Any]:
    """Cut the frames, boxes and mask to one chunk. The bounds, third, serve all chunks."""
    return [x if x is None or k == 2 else x[part] for k, x in enumerate(inputs)]


class _ByChunk(torch.autograd.Function):
    """Keeps only the inputs of `plain_sums`; the backward pass converts each chunk again."""

    @staticmethod
    def forward(ctx: Any, sums: Callable[..., Tensor], *inputs: Any) -> Tensor:
        ctx.sums = sums
        ctx.save_for_backward(*inputs)
        return torch.cat([sums(*_inputs_of(part, inputs)) for part in _chunks(inputs[0])])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        saved, again = ctx.saved_tensors, torch.is_grad_enabled()
        needed = ctx.needs_input_grad[1:]
        totals = [torch.zeros_like(x) if wanted else None for x, wanted in zip(saved, needed)]
        for part in _chunks(saved[0]):
            with torch.enable_grad(), torch.autocast(upstream.device.type, enabled=False):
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


def frame_boxes(video: Tensor, boxes: Tensor | None) -> Tensor:
    """Return `(..., T, R, 4)`, with an absent or inverted box as one of no area."""
    dtype, (height, width) = working_dtype(video), video.shape[-2:]
    if boxes is None:
        boxes = torch.tensor([[[0, 0, width, height]]], dtype=dtype, device="cpu")
    check_shape("boxes", boxes, "T or 1", "R", 4)
    frames = video.shape[:-3]
    if not expands_to(boxes.shape[:-2], frames):
        raise ValueError(
            f"expected boxes of shape (..., T or 1, R, 4) that fit {tuple(frames)} frames, "
            f"got {tuple(boxes.shape)}"
        )
    boxes = boxes.to(video.device, dtype, non_blocking=boxes.is_cpu)
    usable = boxes.isfinite().all(-1) & (boxes[..., 2:] > boxes[..., :2]).all(-1)
    return torch.where(usable.unsqueeze(-1), boxes, 0).expand(*frames, -1, -1)


def _frame_masks(video: Tensor, mask: Tensor | None) -> Tensor | None:
    """Return `(..., T, H, W)`."""
    if mask is None:
        return None
    if not isinstance(mask, Tensor):
        raise TypeError(f"mask must be a torch.Tensor, got {type(mask).__name__}")
    frames, size = video.shape[:-3], video.shape[-2:]
    if mask.shape[-2:] != size or not expands_to(mask.shape[:-2], frames):
        raise ValueError(
            f"expected mask of shape {(*frames, *size)}, or with 1 for any but the last two; "
            f"got {tuple(mask.shape)}"
        )
    return beside(mask, video).expand(*frames, -1, -1)


def _is_flat(values: Tensor, frame_dim: int) -> bool:
    """Say whether the dimension before the frames' merges with theirs without a copy."""
    return values.stride(frame_dim - 1) == values.stride(frame_dim) * values.shape[frame_dim]


def _sums(
    video: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    mask: Tensor | None,
    options: dict[str, Any],
) -> Tensor:
    plain: Callable[..., Tensor] = partial(plain_sums, **options)
    transformed = dispatch.is_transformed()  # a compiler plans its own memory
    if video.ndim > 4 and video.numel() and not transformed:
        masks = [None] * len(video) if mask is None else mask
        if not _is_flat(video, -4) or (mask is not None and not _is_flat(mask, -3)):
            items = zip(video, boxes, masks)
            return torch.stack([_sums(item, own, bounds, m, options) for item, own, m in items])
    frames, flat_boxes, found = video.flatten(0, -4), boxes.flatten(0, -3), None
    flat_mask = None if mask is None else mask.flatten(0, -3)
    definition = plain if transformed else partial(_ByChunk.apply, plain)
    is_fixed = bounds is None and mask is None and not options["softness"]
    if is_fixed and not boxes.requires_grad and not transformed:
        found = dispatch.fused_sums(
            frames, flat_boxes, options["grid"], options["luv"], options["skin"], definition
        )
    found = definition(frames, flat_boxes, bounds, flat_mask) if found is None else found
    return found.unflatten(0, video.shape[:-3])


def pool_widely(
    video: Tensor,
    boxes: Tensor | None,
    grid: tuple[int, int],
    color: str,
    skin: bool,
    softness: float = 0.0,
    bounds: Tensor | None = None,
    mask: Tensor | None = None,
) -> Pooled:
    """`pool`, with results that stay in float32 for half-precision video."""
    check_pixels(video)
    check_choice("color", color, ("rgb", "luv"))
    if len(grid) != 2 or min(grid) < 1 or grid[0] * grid[1] > MAX_CELLS:
        raise ValueError(f"grid must be (rows, cols) with 1 to {MAX_CELLS} cells, got {grid}")
    options = {"grid": tuple(grid), "luv": color == "luv", "skin": skin, "softness": softness}
    sums = _sums(video, frame_boxes(video, boxes), bounds, _frame_masks(video, mask), options)
    coverage = sums[..., 3:, :, :]
    traces = sums[..., :3, :, :] * ((coverage > EMPTY) / coverage.clamp(min=EMPTY))
    return Pooled(traces.movedim((-3, -5), (-2, -1)), coverage.squeeze(-3).movedim(-4, -1))


@operation("T", 3, "H", "W", pixels=True)
def pool(
    video: Tensor,
    *,
    boxes: Tensor | None = None,
    grid: tuple[int, int] = (1, 1),
    color: Literal["rgb", "luv"] = "rgb",
    skin: bool = False,
    skin_softness: float = 0.0,
    skin_bounds: Tensor | None = None,
    mask: Tensor | None = None,
) -> Pooled:
    """Average each cell of each box, counting a pixel by the share of it that is inside.

    Integer frames with no `mask` take a fused kernel. Otherwise gradients reach the pixels, the
    boxes, the mask and the skin bounds, and the backward pass keeps no float copy of the video.

    Skin and L*u*v* need floats to be in 0-1. On the CPU, floats in 0-255 are an error; on a GPU
    they are not looked for, since that would stall it, and give almost no skin.

    Args:
        video: ``(..., T, 3, H, W)``; uint8, uint16, or float in 0-1. Any strides.
        boxes: ``(..., T or 1, R, 4)``: x1, y1, x2, y2 in pixels; NaN where a region is absent.
            By default, the whole frame.
        grid: Rows and columns of cells in each box.
        color: Average RGB in 0-1, or L*u*v*.
        skin: Average only what `skin_mask` keeps.
        skin_softness: That mask's ``softness``.
        skin_bounds: That mask's ``bounds``.
        mask: ``(..., T or 1, H, W)``, each pixel's weight: booleans, or numbers from 0 up. It
            multiplies the skin mask.

    Example:
        >>> pool(torch.zeros(30, 3, 48, 64, dtype=torch.uint8), grid=(2, 4)).traces.shape
        torch.Size([1, 2, 4, 3, 30])
    """
    return pool_widely(video, boxes, grid, color, skin, skin_softness, skin_bounds, mask)
