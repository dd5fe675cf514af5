"""The light, as the rest of the picture shows it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.pixels import DARK
from rppg_torch._core.series import nan_median, ramp
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator.waveform.skin import HUE_SIGMA

BACKGROUND_GRID = (6, 8)  # over the whole frame
BACKGROUND_ROWS = 48  # of the frame are read; a lamp changes them all alike
HEAD_WIDTH, HAIR_HEIGHT = 1.2, 0.3  # in face boxes; everything below the head may be skin too
MIN_CELLS = 3  # the fewest whose median survives one that is disturbed
CHUNK_SAMPLES = 2048  # bounds the memory


class Scene(NamedTuple):
    """The whole frame, on the estimator's clock."""

    background: Tensor  # (B, rows, cols, 3, T)
    size: tuple[int, int]  # the frame's height and width


def background_row_step(height: int) -> int:
    return max(height // BACKGROUND_ROWS, 1)


def _clear_of(boxes: Tensor, size: tuple[int, int], is_face: bool) -> Tensor:
    """Mark the cells, `(B, rows, cols, T)`, that do not touch the region or its owner."""
    x1, y1, x2, y2 = boxes.unsqueeze(-2).unbind(1)  # each (B, 1, T)
    if is_face:
        margin = (HEAD_WIDTH - 1) / 2 * (x2 - x1)
        x1, y1, x2, y2 = x1 - margin, y1 - HAIR_HEIGHT * (y2 - y1), x2 + margin, y2 + size[0]
    ys, xs = (ramp(n + 1, boxes).unsqueeze(-1) * side / n for side, n in zip(size, BACKGROUND_GRID))
    above_or_below, beside = (ys[1:] <= y1) | (ys[:-1] >= y2), (xs[1:] <= x1) | (xs[:-1] >= x2)
    return above_or_below.unsqueeze(2) | beside.unsqueeze(1)


class Light(NamedTuple):
    level: Tensor  # (B, 3, T), its logarithm; zeros where it is not known
    known: Tensor  # (B,) bool: enough background shows it
    stripes: (
        Tensor  # (B, rows + cols, T): how each row's green changed apart from that; each column's
    )


def find_light(scene: Scene, timing: Timing, boxes: Tensor, skin: Tensor | None) -> Light:
    """Read the light from the background.

    Args:
        scene: The whole frame.
        timing: Its items' lengths.
        boxes: `(B, 4, T)`, the region.
        skin: `(B, 3)`, the colour of a region that is not a face. Where such skin ends is unknown,
            so cells of its hue are left out.
    """
    background, size = scene
    color = timing.mean(background).squeeze(-1).clamp(min=0)  # (B, rows, cols, 3)
    usable = (color[..., 1] > DARK) & (color[..., 1] < 1 - DARK)
    if skin is not None:
        offset = ((color + DARK) / (skin.clamp(min=0)[:, None, None] + DARK)).log()
        usable = usable & ((offset - offset.mean(-1, keepdim=True)).norm(dim=-1) > 2 * HUE_SIGMA)
    clear = (_clear_of(boxes, size, skin is None) & usable.unsqueeze(-1)).flatten(1, 2)
    known = timing.mean((clear.sum(1) >= MIN_CELLS).float()).squeeze(-1) > 1 / 2

    cells, steps = background.flatten(1, 2), []  # (B, cells, 3, T)
    for start in range(0, max(clear.shape[-1] - 1, 1), CHUNK_SAMPLES):
        part = slice(start, start + CHUNK_SAMPLES + 1)
        change = (cells[..., part].clamp(min=0) + DARK).log().diff()
        change = torch.where(clear[..., part][:, :, None, 1:], change, torch.nan)
        # The median, so that something moving in a corner is not taken for light.
        common = nan_median(change, 1)
        own = (change[:, :, 1] - common[:, 1:2]).detach().unflatten(1, BACKGROUND_GRID)
        steps.append(torch.cat([common, nan_median(own, 2), nan_median(own, 1)], 1))
    changes = pad(torch.cat(steps, -1).nan_to_num(), (1, 0)) * known[:, None, None]
    return Light(changes[:, :3].cumsum(-1), known, changes[:, 3:])
