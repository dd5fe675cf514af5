"""Choosing the kernel for the sums of labels or polygons, and for their adjoint."""

from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch._kernels.gpu_check import apart, checked, exact
from rppg_torch.functional.pixels.color import to_unit
from rppg_torch.functional.pixels.pooling.definition import chunks
from rppg_torch.functional.pixels.pooling.kernel_choice import is_readable, probe_inputs
from rppg_torch.functional.pixels.shapes.definition import plain_spread, plain_sums

PROBE_POLYGONS = (
    ((-1.5, 2.25), (60.5, 10.0), (20.25, 20.5), (30.0, 50.75)),
    ((5.0, 5.0), (40.5, 5.0), (40.5, 30.25), (5.0, 30.25)),
)


def _kernels(values: Tensor, shapes: Tensor) -> Any:
    folder = "cpu.pool" if values.is_cpu else "cuda"
    kind = "polygons" if shapes.is_floating_point() else "labels"
    return import_module(f"rppg_torch._kernels.{folder}.{kind}")


def _probe_inputs(frames: Tensor, shapes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return frames and two regions like these, and those regions as the definition takes them."""
    pixels, _, _ = probe_inputs(frames, None)
    if shapes.is_floating_point():
        own = torch.tensor([PROBE_POLYGONS] * len(pixels), dtype=torch.float64, device="cpu")
    else:
        own = (3 * to_unit(pixels.cpu())[:, 0]).long()
    return pixels, own.to(shapes.dtype).to(shapes.device), own


def _gpu_sums(frames: Tensor, shapes: Tensor, count: int, luv: bool) -> Tensor | None:
    def probe() -> tuple[Tensor, Tensor]:
        pixels, own, exact_shapes = _probe_inputs(frames, shapes)
        expected = plain_sums(exact(to_unit(pixels.cpu())), exact_shapes, count=2, luv=luv)
        area = expected[..., 3:]
        return exact(_kernels(frames, shapes).sums(pixels, own, 2, luv)) / area, expected / area

    def run() -> Tensor:
        return _kernels(frames, shapes).sums(frames, shapes, count, luv)

    return checked(("shape sums", frames.dtype, shapes.dtype, luv), frames.device, probe, run)


def kernel_sums(frames: Tensor, shapes: Tensor, count: int, luv: bool) -> Tensor:
    @torch.no_grad()
    def by_chunk(sums: Any) -> Tensor:
        parts = ((to_unit(frames[part]).contiguous(), shapes[part]) for part in chunks(frames))
        return torch.cat([sums(*part, count=count, luv=luv) for part in parts])

    if frames.is_cuda:
        found = _gpu_sums(frames, shapes, count, luv)
        return apart(partial(by_chunk, plain_sums), frames.device) if found is None else found
    sums = _kernels(frames, shapes).sums
    return sums(frames, shapes, count, luv) if is_readable(frames) else by_chunk(sums)


def _gpu_spread(values: Tensor, shapes: Tensor, size: tuple[int, int]) -> Tensor | None:
    def probe() -> tuple[Tensor, Tensor]:
        pixels, own, exact_shapes = _probe_inputs(values, shapes)
        given, own_size = pixels[:, :2, 0, :3], (pixels.shape[2], pixels.shape[3])
        expected = plain_spread(exact(given), exact_shapes, own_size)
        return _kernels(values, shapes).spread(given, own, own_size), expected

    def run() -> Tensor:
        return _kernels(values, shapes).spread(values, shapes, size)

    return checked(("shape spread", shapes.dtype), values.device, probe, run)


def kernel_spread(values: Tensor, shapes: Tensor, size: Sequence[int]) -> Tensor:
    """Return `plain_spread`. On the CPU, polygons take any number of channels."""
    height, width = size
    if values.is_cpu:
        return _kernels(values, shapes).spread(values, shapes, (height, width))

    @torch.no_grad()
    def by_chunk() -> Tensor:
        out = empty_spread(values, shapes, size)
        for part in chunks(out):
            out[part] = plain_spread(values[part], shapes[part], (height, width))
        return out

    found = _gpu_spread(values, shapes, (height, width))
    return apart(by_chunk, values.device) if found is None else found


def polygon_weights(polygons: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """Return the share of each pixel, `(N, H, W)`, that finite `(N, corners, 2)` polygons cover."""
    corners = torch.from_numpy(polygons.astype(np.float32)).unsqueeze(1)
    return kernel_spread(corners.new_ones(len(corners), 1, 1), corners, size).squeeze(1).numpy()


def empty_sums(frames: Tensor, shapes: Tensor, count: int, luv: bool) -> Tensor:
    return frames.new_empty(frames.shape[0], count, 4, dtype=torch.float32)


def empty_spread(values: Tensor, shapes: Tensor, size: Sequence[int]) -> Tensor:
    return values.new_empty(values.shape[0], 3, *size)
