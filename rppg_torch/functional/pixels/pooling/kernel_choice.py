"""Choosing the kernel for `pool`'s sums and their gradients, by device and kind of pixel."""

from collections.abc import Callable, Sequence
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
PROBE_BOX = (-1.5, 2.25, 60.5, 45.75)
PROBE_GAIN = 50  # a cell shares its gradient among hundreds of pixels; this keeps each one visible


def _definition(
    frames: Tensor, boxes: Tensor, bounds: Tensor | None, grid: Grid, luv: bool, softness: float
) -> Tensor:
    options: dict[str, Any] = {"grid": (grid[0], grid[1]), "luv": luv, "skin": bounds is not None}
    sums: Callable[..., Tensor] = partial(plain_sums, **options, softness=softness)
    if bounds is None:
        return sums(frames, boxes, None)
    return torch.vmap(sums)(frames.unsqueeze(1), boxes.unsqueeze(1), bounds).squeeze(1)


def defined_gradients(
    upstream: Tensor,
    frames: Tensor,
    boxes: Tensor,
    bounds: Tensor | None,
    luv: bool,
    softness: float,
) -> tuple[Tensor, Tensor]:
    def sums(pixels: Tensor, limits: Tensor) -> Tensor:
        given = None if bounds is None else limits
        return _definition(pixels, boxes, given, upstream.shape[-2:], luv, softness)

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


def _is_readable(frames: Tensor) -> bool:
    return frames.dtype == torch.float32 and (frames.stride(-1) == 1 or not frames.is_cpu)


def _sums_by_chunk(
    sums: Callable[..., Tensor], frames: Tensor, boxes: Tensor, bounds: Tensor | None, *options: Any
) -> Tensor:
    """Call `sums` on a float32 copy of a few frames at a time."""
    parts = []
    with torch.no_grad():
        for part in chunks(frames):
            limits = None if bounds is None else bounds[part]
            parts.append(sums(to_unit(frames[part]).contiguous(), boxes[part], limits, *options))
    return torch.cat(parts)


def _gpu_sums(frames: Tensor, boxes: Tensor, bounds: Tensor | None, *options: Any) -> Tensor | None:
    def probe() -> tuple[Tensor, Tensor]:
        given = probe_inputs(frames, bounds)
        return _kernels(frames).sums(*given, *options), _definition(*_exactly(*given), *options)

    variant = ("sums", frames.dtype, bounds is None, *options[:2], options[2] > 0)
    return checked(
        variant,
        frames.device,
        probe,
        lambda: _kernels(frames).sums(frames, boxes, bounds, *options),
    )


def kernel_sums(
    frames: Tensor, boxes: Tensor, bounds: Tensor | None, grid: Grid, luv: bool, softness: float
) -> Tensor:
    options = ((grid[0], grid[1]), luv, softness)
    if frames.is_cuda:
        if (found := _gpu_sums(frames, boxes, bounds, *options)) is not None:
            return found.contiguous()
        return apart(
            lambda: _sums_by_chunk(_definition, frames, boxes, bounds, *options), frames.device
        )
    is_usual = bounds is None or (not softness and bounds.eq(like(SKIN_BOUNDS, bounds)).all())
    if is_usual and not frames.is_floating_point():
        cpu = import_module("rppg_torch._kernels.cpu.pool.integers")
        return cpu.sums(frames, boxes, options[0], luv, bounds is not None)
    if _is_readable(frames):
        return _kernels(frames).sums(frames, boxes, bounds, *options)
    return _sums_by_chunk(_kernels(frames).sums, frames, boxes, bounds, *options)


def _gpu_gradients(
    upstream: Tensor, frames: Tensor, boxes: Tensor, bounds: Tensor | None, *options: Any
) -> tuple[Tensor, Tensor] | None:
    def run(*given: Any) -> tuple[Tensor, Tensor]:
        return _kernels(frames).gradients(*given, *options)

    def probe() -> tuple[Any, Any]:
        pixels, own_boxes, limits = probe_inputs(frames, bounds)
        given = (PROBE_GAIN * pixels.flatten()[:48].view(2, 1, 4, 2, 3), pixels, own_boxes, limits)
        return run(*given), defined_gradients(*_exactly(*given), *options)

    variant = ("gradients", bounds is None, options[0], options[1] > 0)
    return checked(variant, frames.device, probe, partial(run, upstream, frames, boxes, bounds))


def _float_gradients(upstream: Tensor, frames: Tensor, *others: Any) -> tuple[Tensor, Tensor]:
    if frames.is_cpu:
        return _kernels(frames).gradients(upstream, frames, *others)
    defined = torch.no_grad()(partial(defined_gradients, upstream, frames, *others))
    return _gpu_gradients(upstream, frames, *others) or apart(defined, frames.device)


def kernel_gradients(
    upstream: Tensor, frames: Tensor, boxes: Tensor, bounds: Tensor | None, *options: Any
) -> tuple[Tensor, Tensor]:
    if _is_readable(frames):
        return _float_gradients(upstream, frames, boxes, bounds, *options)
    of_frames, of_bounds = empty_gradients(upstream, frames)
    for part in chunks(frames):
        pixels, limits = (
            to_unit(frames[part]).contiguous(),
            None if bounds is None else bounds[part],
        )
        found, of_bounds[part] = _float_gradients(
            upstream[part], pixels, boxes[part], limits, *options
        )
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
