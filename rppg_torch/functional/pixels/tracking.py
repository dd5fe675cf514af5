"""Following boxes through a video, to a fraction of a pixel."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.checks import expands_to
from rppg_torch._core.precision import constant
from rppg_torch._core.series import last_marked
from rppg_torch._kernels.dispatch import is_free_to_read
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.pixels import alignment
from rppg_torch.functional.pixels.alignment import Anchor, Located, anchor_at, locate
from rppg_torch.functional.pixels.boxes import check_boxes, has_area
from rppg_torch.functional.pixels.color import check_pixels, working_dtype

BLOCK_FRAMES = 16  # are located together; a template can be renewed only between blocks


def _next_anchor(anchor: Anchor, last_frame: Tensor, found: Located, seen: Tensor) -> Anchor:
    """Keep where each region was last seen, and renew those whose look has changed."""
    poses = torch.cat([anchor.pose.unsqueeze(-3), found.poses], -3)
    latest = last_marked(seen.mT)[..., None, :, -1:] + 1  # (..., 1, R, 1)
    pose = poses.gather(-3, latest.expand(*latest.shape[:-1], 4)).squeeze(-3)
    anchor = anchor._replace(pose=pose)
    stale = (
        seen & ((found.scores < alignment.RENEW_BELOW) | (found.strains > alignment.MOST_STRAIN))
    ).select(-2, -1)
    if is_free_to_read(stale) and not stale.any():
        return anchor
    pairs = zip(anchor_at(last_frame, found.boxes.select(-3, -1)), anchor)
    return Anchor(
        *(a.where(stale.view(*stale.shape, *[1] * (a.ndim - stale.ndim)), b) for a, b in pairs)
    )


@operation("T", 3, "H", "W", pixels=True, keep_precision=True)
def track_boxes(video: Tensor, boxes: Tensor) -> Tensor:
    """Follow each box from the first frame on, in position, size and tilt, finer than a pixel.

    Each frame's green is matched to a template of the region, which is renewed as its look
    changes. Changes of brightness do not move a box. Nothing corrects its drift, as the detector of
    `rppg_torch.track_faces` does.

    Args:
        video: ``(..., T, 3, H, W)``; uint8, uint16, or float in 0-1.
        boxes: ``(..., R, 4 or 5)``, as in `pool`, in the first frame; NaN for no region.

    Returns:
        ``(..., T, R, 4 or 5)``, in float32 or better. A box is NaN while its region is lost, and is
        looked for where it was last seen.

    Example:
        >>> blob = torch.exp(-((torch.arange(40.0) - 20) / 5) ** 2)
        >>> video = torch.stack([torch.outer(blob, blob.roll(k)) for k in range(3)])
        >>> path = track_boxes(video[:, None].expand(-1, 3, -1, -1), torch.tensor([[8, 8, 32, 32]]))
        >>> path[2].round(decimals=2)
        tensor([[10.,  8., 34., 32.]])
    """
    check_pixels(video)
    check_boxes(boxes, "R")
    batch, numbers = video.shape[:-4], boxes.shape[-1]
    if not expands_to(boxes.shape[:-2], batch):
        expected = ", ".join([*map(str, batch), "R", str(numbers)])
        raise ValueError(
            f"expected the first frame's boxes, of shape ({expected}); got {tuple(boxes.shape)}"
        )
    dtype = working_dtype(video)
    boxes = pad(boxes.to(video.device, dtype), (0, 5 - numbers)).expand(*batch, -1, -1)
    real = has_area(boxes)
    first, *blocks = video.select(-3, 1).tensor_split(
        [*range(1, video.shape[-4], BLOCK_FRAMES)], -3
    )

    def finite(frames: Tensor) -> Tensor:
        return frames.to(dtype).nan_to_num(0, 0, 0) if frames.is_floating_point() else frames

    anchor = anchor_at(finite(first), boxes.where(real, constant([0, 0, 1, 1, 0], boxes)))
    path = [boxes.where(real, math.nan).unsqueeze(-3)]
    for block in map(finite, blocks):
        found = locate(block, anchor)
        seen = real.mT & (found.scores >= alignment.LOST_BELOW)  # (..., T, R)
        path.append(found.boxes.where(seen.unsqueeze(-1), math.nan))
        anchor = _next_anchor(anchor, block.narrow(-3, -1, 1), found, seen)
    return torch.cat(path, -3)[..., :numbers].contiguous()
