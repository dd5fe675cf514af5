"""The light, as the rest of the picture shows it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.functional._auto import DARK, HUE_SIGMA

GRID = (6, 8)
ROWS_READ = 48  # of the frame; a lamp changes them all alike
HEAD_WIDTH, HAIR_HEIGHT = 1.2, 0.3  # in face boxes; everything below the head may be skin too
MIN_CELLS = 3
CHUNK_SAMPLES = 2048


def _clear_of(boxes: Tensor, size: tuple[int, int], is_face: bool) -> Tensor:
    """Mark the cells, `(rows, cols, T)`, that do not touch the region or its owner."""
    x1, y1, x2, y2 = boxes
    if is_face:
        margin = (HEAD_WIDTH - 1) / 2 * (x2 - x1)
        x1, y1, x2, y2 = x1 - margin, y1 - HAIR_HEIGHT * (y2 - y1), x2 + margin, y2 + size[0]
    ys, xs = (torch.linspace(0, side, n + 1).unsqueeze(-1) for side, n in zip(size, GRID))
    return ((ys[1:] <= y1) | (ys[:-1] >= y2)).unsqueeze(1) | (xs[1:] <= x1) | (xs[:-1] >= x2)


def light_level(
    background: Tensor, boxes: Tensor, size: tuple[int, int], skin: Tensor | None
) -> Tensor | None:
    """Return the light's logarithm `(3, T)`, or None if too little lies outside the region.

    Args:
        background: `(3, rows, cols, T)`, the whole frame.
        boxes: `(4, T)`, the region.
        size: The frame's height and width.
        skin: `(3,)`, the colour of a region that is not a face. Where such skin ends is unknown,
            so cells of its hue are left out.
    """
    clear, color = _clear_of(boxes, size, skin is None), background.mean(-1).clamp(min=0)
    clear &= ((color[1] > DARK) & (color[1] < 1 - DARK)).unsqueeze(-1)
    if skin is not None:
        offset = ((color + DARK) / (skin.clamp(min=0)[:, None, None] + DARK)).log()
        clear &= ((offset - offset.mean(0)).norm(dim=0) > 2 * HUE_SIGMA).unsqueeze(-1)
    clear = clear.flatten(0, 1)
    if clear.sum(0).median() < MIN_CELLS:
        return None
    steps = []
    for start in range(0, max(clear.shape[-1] - 1, 1), CHUNK_SAMPLES):
        part = slice(start, start + CHUNK_SAMPLES + 1)
        change = (background.flatten(1, 2)[..., part].clamp(min=0) + DARK).log().diff()
        # The median, so that something moving in a corner is not taken for light.
        steps.append(torch.where(clear[:, part][:, 1:], change, torch.nan).nanmedian(1).values)
    return pad(torch.cat(steps, -1).nan_to_num(), (1, 0)).cumsum(-1)
