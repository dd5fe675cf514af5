"""The light, as the rest of the picture shows it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.pixels import DARK
from rppg_torch._core.series import ramp
from rppg_torch._core.timing import Timing
from rppg_torch._kernels.dispatch import is_free_to_read
from rppg_torch.functional.estimator.waveform.skin import HUE_SIGMA
from rppg_torch.functional.signals.medians import nan_medians

BACKGROUND_GRID = (6, 8)  # over the whole frame
BACKGROUND_ROWS = 48  # Only so many rows of the frame are read, since a lamp changes all alike.
HEAD_WIDTH, HAIR_HEIGHT = 1.2, 0.3  # in face boxes; everything below the head may be skin too
LEAST_BACKGROUND_CELLS = 3  # the fewest whose median survives one that is disturbed
LIGHT_CHUNK_SAMPLES = 2048  # The light is read so many samples at a time, to bound the memory.


class Scene(NamedTuple):
    """The whole frame of each video. A flat batch has the same number of regions for each.

    Regions that differ in their timing each need a frame of their own.
    """

    background: Tensor  # (videos, rows, cols, 3, frames)
    size: tuple[int, int] | None  # the frame's height and width; None if no cell holds the region


class Light(NamedTuple):
    level: Tensor  # (B, 3, T), its logarithm; zeros where it is not known
    is_known: Tensor  # (B,), whether enough background shows it
    # (B, rows + cols, T), the differences of green in each row and each column of the background,
    # less those that the whole background shares.
    stripes: Tensor


def for_regions(of_videos: Tensor, regions: int) -> Tensor:
    """Give each of a flat batch's `regions` its video's values."""
    each = regions // len(of_videos)
    return of_videos.unsqueeze(1).expand(-1, each, *of_videos.shape[1:]).flatten(0, 1)


def background_row_step(height: int) -> int:
    return max(height // BACKGROUND_ROWS, 1)


def _clear_of(boxes: Tensor, scene: Scene, is_face: bool) -> Tensor:
    """Mark the cells, `(B, rows, cols, T)`, that do not touch the region or its owner."""
    size, grid = scene.size, scene.background.shape[1:3]
    if size is None:
        return for_regions(
            torch.ones_like(scene.background[..., 0, :], dtype=torch.bool), len(boxes)
        )
    x1, y1, x2, y2 = boxes.unsqueeze(-2).unbind(1)  # each (B, 1, T)
    if is_face:
        margin = (HEAD_WIDTH - 1) / 2 * (x2 - x1)
        x1, y1, x2, y2 = x1 - margin, y1 - HAIR_HEIGHT * (y2 - y1), x2 + margin, y2 + size[0]
    ys, xs = (ramp(n + 1, boxes).unsqueeze(-1) * side / n for side, n in zip(size, grid))
    above_or_below = (ys[1:] <= y1) | (ys[:-1] >= y2)  # (B, rows, T)
    beside = (xs[1:] <= x1) | (xs[:-1] >= x2)  # (B, cols, T)
    return above_or_below.unsqueeze(2) | beside.unsqueeze(1)


def _shows_light(color: Tensor, skin_color: Tensor | None) -> Tensor:
    """Mark the cells, of `(B, rows, cols, 3)`, that are not black, clipped or like the skin."""
    _, green, _ = color.unbind(-1)
    usable = (green > DARK) & (green < 1 - DARK)
    if skin_color is None:
        return usable
    offset = ((color + DARK) / (skin_color.clamp(min=0)[:, None, None] + DARK)).log()
    return usable & ((offset - offset.mean(-1, keepdim=True)).norm(dim=-1) > 2 * HUE_SIGMA)


def _distinct(is_clear: Tensor, videos: int) -> tuple[Tensor, list[int] | slice]:
    """Return one video's different sets of clear cells, and which of them each region has."""
    if videos > 1 or len(is_clear) == 1 or not is_free_to_read(is_clear):
        return is_clear, slice(None)
    keys = [each.numpy().tobytes() for each in is_clear]
    regions = {key: region for region, key in enumerate(keys)}
    return is_clear[[*regions.values()]], [*map([*regions].index, keys)]


def _differences(cells: Tensor, is_clear: Tensor, grid: torch.Size) -> tuple[Tensor, Tensor]:
    """Return those of the light and the stripes, from `(videos, cells, 3, T)`; NaN if unknown."""
    change = for_regions((cells.clamp(min=0) + DARK).log().diff(), len(is_clear))
    change = torch.where(is_clear[:, :, None, 1:], change, torch.nan)
    # With a median, something that moves in a corner is not taken for light.
    shared = nan_medians(change, 1)  # (B, 3, T - 1)
    _, green, _ = (change - shared.unsqueeze(1)).detach().unbind(2)
    green = green.unflatten(1, grid)  # (B, rows, cols, T - 1)
    return shared, torch.cat([nan_medians(green, 2), nan_medians(green, 1)], 1)


def find_light(scene: Scene, timing: Timing, boxes: Tensor, skin_color: Tensor | None) -> Light:
    """Read the light from the background.

    Args:
        scene: The whole frame, on the estimator's clock.
        timing: Its items' lengths.
        boxes: `(B, 4, T)`, the region.
        skin_color: `(B, 3)`, the colour of a region that is not a face. Where such skin ends is
            unknown, so cells of its hue are left out.
    """
    color = timing.mean(scene.background).squeeze(-1).clamp(min=0)
    color = for_regions(color, len(boxes))
    is_clear = _clear_of(boxes, scene, skin_color is None)
    is_clear = (is_clear & _shows_light(color, skin_color).unsqueeze(-1)).flatten(1, 2)
    has_enough = is_clear.sum(1) >= min(LEAST_BACKGROUND_CELLS, is_clear.shape[1])  # (B, T)
    is_known = timing.mean(has_enough.float()).squeeze(-1) > 1 / 2

    cells, grid = scene.background.flatten(1, 2), scene.background.shape[1:3]
    distinct, of_region = _distinct(is_clear, len(cells))
    starts = range(0, max(cells.shape[-1] - 1, 1), LIGHT_CHUNK_SAMPLES)
    spans = [slice(start, start + LIGHT_CHUNK_SAMPLES + 1) for start in starts]
    chunks = [_differences(cells[..., span], distinct[..., span], grid) for span in spans]
    shared, stripes = (
        pad(torch.cat(parts, -1).nan_to_num(), (1, 0))[of_region] * is_known[:, None, None]
        for parts in zip(*chunks)
    )
    return Light(shared.cumsum(-1), is_known, stripes)
