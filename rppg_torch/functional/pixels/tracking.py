"""Following boxes through a video, to a fraction of a pixel (Lucas and Kanade 1981)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._core import template as t
from rppg_torch._core.checks import check_shape, expands_to
from rppg_torch._core.series import ramp
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.pixels.color import check_pixels, to_unit, working_dtype
from rppg_torch.functional.pixels.pooling.definition import pixel_shares

STEPS = 4  # for each frame; a fixed number, so that the device is never asked whether to stop
LEAST_VARIANCE = 1e-8  # of a patch in 0-1; a flatter one has nothing to follow


class Template(NamedTuple):
    """How a patch, `(..., R, cells)`, is compared with a region's earlier look."""

    solver: Tensor  # (..., R, 4, cells): to its shift in x and y and its zoom, times its gain; that
    look: Tensor  # (..., R, cells): standardised and weighted, so that a product correlates


def _patch(image: Tensor, boxes: Tensor) -> Tensor:
    """Average `(..., H, W)` over each of `(..., R, 4)` boxes' cells, to `(..., R, SIDE, SIDE)`."""
    down = pixel_shares(boxes[..., 1], boxes[..., 3], t.SIDE, image.shape[-2], clamp=True)
    across = pixel_shares(boxes[..., 0], boxes[..., 2], t.SIDE, image.shape[-1], clamp=True)
    rows = (down.flatten(-3, -2) @ image).unflatten(-2, down.shape[-3:-1])
    return rows @ across.mT


def _standardised(patch: Tensor, weights: Tensor) -> Tensor:
    level = patch - (patch * weights).sum((-2, -1), keepdim=True)
    return level * ((level.square() * weights).sum((-2, -1), keepdim=True) + LEAST_VARIANCE).rsqrt()


def _slope(patch: Tensor, dim: int) -> Tensor:
    """Central differences, and one-sided ones at the edges."""
    step = patch.diff(dim=dim)
    first, last = step.narrow(dim, 0, 1), step.narrow(dim, -1, 1)
    return (torch.cat([first, step], dim) + torch.cat([step, last], dim)) / 2


def _template(patch: Tensor, x: Tensor, y: Tensor, weights: Tensor) -> Template:
    look = _standardised(patch, weights)
    dx, dy = _slope(look, -1), _slope(look, -2)
    # After shift, zoom and gain come what must not move the box: a tilt, and uneven light.
    effects = (dx, dy, x * dx + y * dy, look, x * dy - y * dx, torch.ones_like(x), x, y)
    design = torch.stack(torch.broadcast_tensors(*effects), -3).flatten(-2)  # (..., R, 8, cells)
    weighted = design * weights.flatten()
    ridge = 1e-6 * torch.eye(len(effects), dtype=look.dtype, device=look.device)
    solver = torch.linalg.inv_ex(weighted @ design.mT + ridge).inverse[..., :4, :] @ weighted
    return Template(solver, weighted[..., 3, :])


def _aligned(image: Tensor, boxes: Tensor, template: Template) -> Tensor:
    for _ in range(STEPS):
        patch = _patch(image, boxes).flatten(-2)
        found = (template.solver @ (patch - patch.mean(-1, keepdim=True)).unsqueeze(-1)).squeeze(-1)
        gain = found[..., 3:].clamp(min=math.sqrt(LEAST_VARIANCE))
        shift = (found[..., :2] / gain).clamp(-t.MAX_SHIFT_CELLS, t.MAX_SHIFT_CELLS)
        zoom = (found[..., 2:3] / gain).clamp(-t.MAX_ZOOM, t.MAX_ZOOM) * t.SIDE / 2
        cell = (boxes[..., 2:] - boxes[..., :2]) / t.SIDE
        boxes = boxes - torch.cat([(shift - zoom) * cell, (shift + zoom) * cell], -1)
    return boxes


@operation("T", 3, "H", "W", pixels=True, keep_precision=True)
def track_boxes(video: Tensor, boxes: Tensor) -> Tensor:
    """Follow each box from the first frame on, in position and size, to a fraction of a pixel.

    Each frame's green is matched to a template of the region, which is renewed as its look
    changes. Changes of brightness and small tilts do not move a box. Nothing corrects its drift, as
    the detector of `rppg_torch.track_faces` does.

    Args:
        video: ``(..., T, 3, H, W)``; uint8, uint16, or float in 0-1.
        boxes: ``(..., R, 4)``: x1, y1, x2, y2 in the first frame; NaN for no region.

    Returns:
        ``(..., T, R, 4)``, in float32 or better. A box is NaN while its region is lost, and is
        looked for where it was last seen.

    Example:
        >>> blob = torch.exp(-((torch.arange(40.0) - 20) / 5) ** 2)
        >>> video = torch.stack([torch.outer(blob, blob.roll(k)) for k in range(3)])
        >>> track_boxes(video[:, None].expand(-1, 3, -1, -1), torch.tensor([[8, 8, 32, 32]]))[2]
        tensor([[10.0000,  8.0000, 34.0000, 32.0000]])
    """
    check_pixels(video)
    check_shape("boxes", boxes, "R", 4)
    batch = video.shape[:-4]
    if not expands_to(boxes.shape[:-2], batch):
        expected = ", ".join([*map(str, batch), "R", "4"])
        raise ValueError(
            f"expected the first frame's boxes, of shape ({expected}); got {tuple(boxes.shape)}"
        )
    boxes = boxes.to(video.device, working_dtype(video)).expand(*batch, -1, -1)
    real = (boxes.isfinite().all(-1) & (boxes[..., 2:] > boxes[..., :2]).all(-1)).unsqueeze(-1)
    boxes = torch.where(real, boxes, (ramp(4, boxes) >= 2).to(boxes.dtype))
    axis = ramp(t.SIDE, boxes) - (t.SIDE - 1) / 2
    x, y = torch.broadcast_tensors(axis, axis.unsqueeze(-1))
    weights = torch.exp(t.log_weight(x, y))
    weights = weights / weights.sum()

    images = (to_unit(green).nan_to_num(0, 0, 0) for green in video.select(-3, 1).unbind(-3))
    template = _template(_patch(next(images), boxes), x, y, weights)
    velocity, path = torch.zeros_like(boxes), [torch.where(real, boxes, math.nan)]
    for image in images:
        moved = _aligned(image, boxes + velocity, template)
        patch = _patch(image, moved)
        match = (_standardised(patch, weights).flatten(-2) * template.look).sum(-1, keepdim=True)
        found = real & (match >= t.LOST_BELOW)  # (..., R, 1)
        velocity = t.MOMENTUM * (moved - boxes) * found
        boxes = torch.where(found, moved, boxes)
        path.append(torch.where(found, boxes, math.nan))

        stale, fresh = found & (match < t.RENEW_BELOW), _template(patch, x, y, weights)
        template = Template(
            torch.where(stale.unsqueeze(-1), fresh.solver, template.solver),
            torch.where(stale, fresh.look, template.look),
        )
    return torch.stack(path, -3)
