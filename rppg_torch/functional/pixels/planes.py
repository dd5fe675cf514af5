"""Shrinking, pooling and converting a decoder's planes, on the device where they lie."""

from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.precision import constant, exact_product, like, without_autocast
from rppg_torch._kernels.buffers import Buffers, Planes
from rppg_torch._kernels.dispatch import is_recorded
from rppg_torch._kernels.gpu_check import checked, exact
from rppg_torch.functional.pixels.color import working_dtype
from rppg_torch.functional.pixels.pooling.definition import chunks, pixel_shares
from rppg_torch.functional.pixels.pooling.kernel_choice import probe_inputs

KERNEL_TYPES = (torch.uint8, torch.uint16, torch.float32)


def _kernels(device: str) -> Any:
    return import_module(f"rppg_torch._kernels.{device}.planes")


def defined_means(planes: Tensor, boxes: Tensor, grid: tuple[int, int]) -> Tensor:
    """The definition of `plane_means`."""
    boxes, parts = boxes.expand(*planes.shape[:-2], -1, -1), []
    down = pixel_shares(boxes[..., 1], boxes[..., 3], grid[0], planes.shape[-2], clamp=True)
    across = pixel_shares(boxes[..., 0], boxes[..., 2], grid[1], planes.shape[-1], clamp=True)
    with without_autocast(boxes):
        for part in chunks(planes.movedim(-3, 0)):
            pixels = planes[..., part, :, :].to(boxes.dtype)
            rows = exact_product(down[..., part, :, :, :].flatten(-3, -2), pixels)
            rows = rows.unflatten(-2, down.shape[-3:-1])
            parts.append(exact_product(rows, across[..., part, :, :, :].mT))
    return torch.cat(parts, -4) if len(parts) > 1 else parts[0]


def _gpu_means(planes: Tensor, boxes: Tensor, grid: tuple[int, int]) -> Tensor | None:
    def probe() -> tuple[Tensor, Tensor]:
        pixels, own, _ = probe_inputs(planes, None)
        found = _kernels("cuda").means(pixels[:, 1], own, (5, 7))
        return found, defined_means(exact(pixels[:, 1]), exact(own), (5, 7))

    variant = ("means", planes.dtype)
    return checked(
        variant, planes.device, probe, lambda: _kernels("cuda").means(planes, boxes, grid)
    )


def takes_planes(planes: Planes) -> bool:
    """Say whether a kernel can read them, and no derivative is wanted."""
    if isinstance(planes, Buffers):
        return True
    is_usual = planes.dtype in KERNEL_TYPES and planes.numel() > 0 and type(planes) is Tensor
    return is_usual and planes.device.type in ("cpu", "cuda") and not is_recorded(planes)


def plane_means(
    planes: Planes, boxes: Tensor | np.ndarray, grid: tuple[int, int], row_step: int = 1
) -> Tensor:
    """Average each cell of each box. Beyond the picture, its edge pixels continue.

    Args:
        planes: `(..., T, H, W)`.
        boxes: `(..., T or 1, R, 4)`, each with an area: an array, or a tensor beside the planes.
        grid: Rows and columns of cells in each box.
        row_step: Read only one row of so many, since fetching rows is most of the cost.

    Returns:
        `(..., T, R, rows, cols)`, in the planes' own units.
    """
    row_step = min(row_step, planes.shape[-2])
    is_fused = takes_planes(planes) and not (isinstance(boxes, Tensor) and is_recorded(boxes))
    if isinstance(planes, Buffers) or (is_fused and planes.is_cpu):
        means = _kernels("cpu").means(Buffers.of(planes), np.asarray(boxes), grid, row_step)
        return torch.from_numpy(means)
    if isinstance(boxes, np.ndarray):
        dtype = working_dtype(planes)
        boxes = like(boxes / ((1, row_step) * 2), planes.new_empty(0, dtype=dtype))
    elif row_step > 1:
        boxes = boxes / constant((1, row_step) * 2, boxes)
    planes = planes[..., row_step // 2 :: row_step, :]
    found = _gpu_means(planes, boxes, grid) if is_fused else None
    return defined_means(planes, boxes, grid) if found is None else found


def rgb_means(
    planes: Sequence[Planes], matrix: np.ndarray, boxes: np.ndarray, *cells: Any
) -> Tensor:
    """Return `plane_means` as RGB, `(T, R, 3, rows, cols)`. That is linear in the planes."""
    small = boxes * np.tile(np.divide(planes[1].shape[:0:-1], planes[0].shape[:0:-1]), 2)
    means = [plane_means(*pair, *cells) for pair in zip(planes, (boxes, small, small))]
    if not isinstance(planes[0], Buffers):
        return _mixed(means, matrix)
    levels, weights = np.stack([each.numpy() for each in means]), matrix.astype(np.float32)
    rgb = np.einsum("ck,k...->c...", weights[:, :3], levels)
    return torch.from_numpy(np.moveaxis(rgb, 0, 2) + weights[:, 3, None, None])


def _mixed(planes: Sequence[Tensor], matrix: np.ndarray) -> Tensor:
    """Return `(..., 3, H, W)`: a `(3, 4)` matrix times three float planes and 1."""
    *weights, total = like(matrix.T[..., None, None], planes[0])
    for plane, weight in zip(planes, weights):
        total = total.addcmul(plane.unsqueeze(-3), weight)
    return total


def _at_size(size: torch.Size, plane: Tensor) -> Tensor:
    """Give each pixel the sample of chroma that it lies under."""
    for dim in (-2, -1):
        if plane.shape[dim] < size[dim]:
            plane = plane.repeat_interleave(2, dim).narrow(dim, 0, size[dim])
    return plane


def fill_rgb(planes: Sequence[Planes], matrix: np.ndarray, out: Tensor) -> None:
    """Fill `out`, `(T, 3, H, W)` uint8 or uint16 beside the planes, by a `matrix` to 0-1."""
    peak = torch.iinfo(out.dtype).max
    to_levels = matrix * peak + (0, 0, 0, 0.5)
    tensors = [plane for plane in planes if isinstance(plane, Tensor)]
    if not tensors:
        return _kernels("cpu").rgb(planes, to_levels, out.numpy())
    for part in chunks(out):
        whole = map(partial(_at_size, out.shape), (plane[part].float() for plane in tensors))
        out[part] = _mixed([*whole], to_levels).clamp_(0, peak)
