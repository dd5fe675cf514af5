"""Choosing the kernel for `pool`'s sums and their gradients, by device and kind of pixel."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from rppg_torch._core.precision import like
from rppg_torch._kernels.colorimetry import SKIN_BOUNDS
from rppg_torch._kernels.gpu_check import apart, checked, exact
from rppg_torch.functional.pixels.color import to_unit
from rppg_torch.functional.pixels.pooling.definition import chunks, plain_sums

Grid = Sequence[int]
Inputs = tuple[Tensor, Tensor, Tensor | None, Tensor | None]  # frames, boxes, bounds and mask
MASK_TYPES = (torch.bool, torch.uint8, torch.float32)
PROBE_BOX = (-1.5, 2.25, 60.5, 45.75)
PROBE_GAIN = 50  # a cell shares its gradient among hundreds of pixels; this keeps each one visible


def _definition(
    frames: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    grid: Grid,
    luv: bool,
    softness: float,
    mask: Tensor | None = None,
) -> Tensor:
    options: dict[str, Any] = {"grid": (grid[0], grid[1]), "luv": luv, "skin": bounds is not None}
    sums: Callable[..., Tensor] = partial(plain_sums, **options, softness=softness)
    if bounds is None:
        return sums(frames, boxes, None, mask)
    masks = [] if mask is None else [mask.unsqueeze(1)]
    return torch.vmap(sums)(frames.unsqueeze(1), boxes.unsqueeze(1), bounds, *masks).squeeze(1)


def defined_gradients(
    upstream: Tensor,
    frames: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    luv: bool,
    softness: float,
    mask: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    def sums(pixels: Tensor, limits: Tensor) -> Tensor:
        given = None if bounds is None else limits
        return _definition(pixels, boxes, given, upstream.shape[-2:], luv, softness, mask)

    limits = upstream.new_zeros(len(frames), len(SKIN_BOUNDS)) if bounds is None else bounds
    return torch.func.vjp(sums, to_unit(frames), limits)[1](upstream)


def probe_inputs(frames: Tensor, bounds: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
    """Random colours, since the user's first frames may be black and prove nothing."""
    seeded = torch.Generator().manual_seed(0)
    levels = torch.randint(256, (2, 3, 48, 64), generator=seeded, device="cpu").float() / 255
    peak = 1 if frames.is_floating_point() else torch.iinfo(frames.dtype).max
    pixels = (levels * peak + 0.5 * (peak > 1)).to(frames.dtype).to(frames.device)
    boxes = torch.tensor([[PROBE_BOX]] * 2, dtype=torch.float32, device=frames.device)
    return pixels, boxes, None if bounds is None else like([SKIN_BOUNDS] * 2, boxes)


def _exactly(frames: Tensor, *others: Tensor | None) -> tuple[Any, ...]:
    return tuple(None if x is None else exact(x) for x in (to_unit(frames.cpu()), *others))


def _kernels(frames: Tensor) -> Any:
    return import_module(
        f"rppg_torch._kernels.{'cpu.pool.floats' if frames.is_cpu else 'cuda.pool'}"
    )


def _probe_mask(pixels: Tensor, mask: Tensor | None) -> Tensor | None:
    return (
        None if mask is None else (2 * to_unit(pixels.cpu())[:, 0]).to(mask.dtype).to(mask.device)
    )


def is_readable(frames: Tensor, mask: Tensor | None = None) -> bool:
    """Say whether a kernel reads them as they are."""
    if not frames.is_cpu:
        return True
    samples = import_module("rppg_torch._kernels.cpu.pool.samples")
    return samples.is_readable(frames) and (mask is None or mask.dtype in MASK_TYPES)


def _float_chunks(frames: Tensor, *others: Tensor | None) -> Iterator[tuple[slice, list[Any]]]:
    """Yield a few frames at a time in float32, with the same part of the `others`."""
    for part in chunks(frames):
        floats = (None if x is None else x[part].float() for x in others)
        yield part, [to_unit(frames[part]).contiguous(), *floats]


@torch.no_grad()
def _sums_by_chunk(sums: Callable[..., Tensor], inputs: Inputs, *options: Any) -> Tensor:
    return torch.cat([sums(*given, *options, mask) for _, (*given, mask) in _float_chunks(*inputs)])


def _gpu_sums(inputs: Inputs, *options: Any) -> Tensor | None:
    frames, boxes, bounds, mask = inputs

    def probe() -> tuple[Tensor, Tensor]:
        given = probe_inputs(frames, bounds)
        own_mask = _probe_mask(given[0], mask)
        *exactly, exact_mask = _exactly(*given, own_mask)
        expected = _definition(*[*exactly, *options, exact_mask])
        return _kernels(frames).sums(*given, *options, own_mask), expected

    def run() -> Tensor:
        return _kernels(frames).sums(frames, boxes, bounds, *options, mask)

    kinds = (frames.dtype, bounds is None, getattr(mask, "dtype", None))
    return checked(("sums", *kinds, *options[:2], options[2] > 0), frames.device, probe, run)


def kernel_sums(
    frames: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    grid: Grid,
    luv: bool,
    softness: float,
    mask: Tensor | None = None,
) -> Tensor:
    inputs, options = (frames, boxes, bounds, mask), ((grid[0], grid[1]), luv, softness)
    if frames.is_cuda:
        if (found := _gpu_sums(inputs, *options)) is not None:
            return found.contiguous()
        return apart(lambda: _sums_by_chunk(_definition, inputs, *options), frames.device)
    is_usual = bounds is None or (not softness and bounds.eq(like(SKIN_BOUNDS, bounds)).all())
    if is_usual and mask is None and not frames.is_floating_point():
        cpu = import_module("rppg_torch._kernels.cpu.pool.integers")
        return cpu.sums(frames, boxes, options[0], luv, bounds is not None)
    if is_readable(frames, mask):
        return _kernels(frames).sums(frames, boxes, bounds, *options, mask)
    return _sums_by_chunk(_kernels(frames).sums, inputs, *options)


def _gpu_gradients(upstream: Tensor, inputs: Inputs, *options: Any) -> tuple[Tensor, Tensor] | None:
    frames, boxes, bounds, mask = inputs

    def probe() -> tuple[Any, Any]:
        pixels, own_boxes, limits = probe_inputs(frames, bounds)
        given = (PROBE_GAIN * pixels.flatten()[:48].view(2, 1, 4, 2, 3), pixels, own_boxes, limits)
        own_mask = _probe_mask(pixels, mask)
        *exactly, exact_mask = _exactly(*given, own_mask)
        expected = defined_gradients(*[*exactly, *options, exact_mask])
        return _kernels(frames).gradients(*given, *options, own_mask), expected

    def run() -> tuple[Tensor, Tensor]:
        return _kernels(frames).gradients(upstream, frames, boxes, bounds, *options, mask)

    kinds = (bounds is None, getattr(mask, "dtype", None))
    return checked(("gradients", *kinds, options[0], options[1] > 0), frames.device, probe, run)


def _float_gradients(upstream: Tensor, inputs: Inputs, *options: Any) -> tuple[Tensor, Tensor]:
    frames, boxes, bounds, mask = inputs
    given: Any = (upstream, frames, boxes, bounds, *options, mask)
    if frames.is_cpu:
        return _kernels(frames).gradients(*given)
    defined = torch.no_grad()(partial(defined_gradients, *given))
    return _gpu_gradients(upstream, inputs, *options) or apart(defined, frames.device)


def kernel_gradients(
    upstream: Tensor,
    frames: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    luv: bool,
    softness: float,
    mask: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    inputs = (frames, boxes, bounds, mask)
    if frames.dtype == torch.float32 and is_readable(frames, mask):
        return _float_gradients(upstream, inputs, luv, softness)
    of_frames, of_bounds = empty_gradients(upstream, frames)
    for part, floats in _float_chunks(*inputs):
        found, of_bounds[part] = _float_gradients(upstream[part], tuple(floats), luv, softness)
        if frames.is_floating_point():
            of_frames[part] = found
    return of_frames, of_bounds


def empty_gradients(upstream: Tensor, frames: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    """Integer frames have no gradient, and get one of no size."""
    is_float = frames.is_floating_point()
    of_frames = frames.new_empty(frames.shape) if is_float else upstream.new_empty(len(frames), 0)
    return of_frames, upstream.new_empty(len(frames), len(SKIN_BOUNDS))


def empty_sums(frames: Tensor, boxes: Tensor, bounds: Any, grid: Grid, *_: Any) -> Tensor:
    return boxes.new_empty(*boxes.shape[:2], 4, *grid)
