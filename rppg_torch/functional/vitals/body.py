"""The velocities of the chest, the head and the camera, from the shifts of a picture's parts."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.precision import like
from rppg_torch._core.series import mean_of, median_of, padded_together
from rppg_torch._core.timing import select
from rppg_torch.functional.estimator import Clock
from rppg_torch.functional.estimator.stack import Stack
from rppg_torch.functional.vitals.shifts import NOISE_TEXTURE, SAMPLE_S

CLEAR_TEXTURE = 0.005  # From here on, a shift is measured at its full size.
CAMERA_CELLS = 3.0  # The camera's motion is the mean of so many of the stillest clear cells.
LEAST_SHIFT_VARIANCE = 1e-6  # No texture is strong enough to give less, but an absent box has 0.


class Motion(NamedTuple):
    """A batch of regions' fits, as in a `Comparison`."""

    frames: Tensor  # (B, S), the numbers of those that were compared; the last repeats as padding
    parts: Tensor  # (B, 1 or 2, S, 5), of the chest and any head; zeros where they are absent
    cells: Tensor  # (B or 1, cells, S, 5)
    heights: Tensor  # (B, S)
    degrees: Tensor  # (B,), by which the body has to be turned anticlockwise to be upright


class Body(NamedTuple):
    """Velocities `(B, 2, T)`, sideways then downwards, in the region's sides a second."""

    chest: Tensor  # the region itself, unless it is a face
    head: Tensor | None
    camera: Tensor
    chest_known: Tensor  # (B,), from 0 to 1: it is in view, and has a texture to follow
    camera_known: Tensor  # (B,), the same for the background

    def item(self, row: int) -> "Body":
        fields: list[Any] = [None if x is None else x[row : row + 1] for x in self]
        return Body(*fields)


def joined_bodies(bodies: Sequence[Body], device: torch.device) -> Body:
    """Make one padded batch on `device`. All must have a head, or none."""
    fields: list[Any] = [
        None if parts[0] is None else padded_together(parts).to(device) for parts in zip(*bodies)
    ]
    return Body(*fields)


def _upright(fits: Tensor, degrees: Tensor) -> tuple[Tensor, Tensor]:
    """Return shifts `(B, N, 2, S)` across and down a turned body, and the squared texture down."""
    across, down, across_variance, covariance, down_variance = fits.unbind(-1)
    angle = degrees.deg2rad()[:, None, None]
    cos, sin = angle.cos(), angle.sin()
    shifts = torch.stack([cos * across + sin * down, cos * down - sin * across], -2)
    variance = down_variance * cos**2 - 2 * covariance * sin * cos + across_variance * sin**2
    return shifts, NOISE_TEXTURE**2 / variance.clamp(min=LEAST_SHIFT_VARIANCE)


def _clearness(texture: Tensor, counted: Tensor) -> Tensor:
    """Return from 0 to 1 how well a box with this squared texture can be followed."""
    return 1 - 1 / (1 + (mean_of(texture, counted) / CLEAR_TEXTURE**2) ** 3)


def _camera(cells: Tensor, is_compared: Tensor, degrees: Tensor) -> tuple[Tensor, Tensor]:
    """Return the shifts of the stillest cells that have a texture, and how many of them do."""
    shifts, texture = _upright(cells, degrees)  # (B, cells, 2, S)
    _, down = shifts.unbind(-2)
    order = down.abs().mean(-1).argsort(dim=-1, stable=True)
    clearness = _clearness(texture, is_compared.unsqueeze(-2)).gather(-1, order)
    # The cells are taken in that order, each by its clearness, until there are enough.
    taken = pad(clearness.cumsum(-1).clamp(max=CAMERA_CELLS), (1, 0))
    weights = torch.zeros_like(clearness).scatter(-1, order, taken.diff()) / CAMERA_CELLS
    return (weights[..., None, None] * shifts).sum(1), weights.sum(-1)


def gather_body(clock: Clock, motion: Motion) -> Body:
    """Put the motion on a clock that has a time for each of the video's frames."""
    frames, parts, cells, heights, degrees = motion
    shifts, texture = _upright(parts, degrees)
    camera, camera_known = _camera(cells, frames.diff(prepend=frames[:, :1] - 1) > 0, degrees)
    seen = heights > 0
    usual_height = median_of(heights, seen).nan_to_num(1)[:, None, None, None]
    time_s = clock.frame_times(heights).expand(len(heights), -1)
    intervals_s = pad(time_s.gather(-1, frames).diff(), (1, 0), value=math.inf).clamp(min=SAMPLE_S)
    unit = usual_height * like(intervals_s, heights)[:, None, None]
    # Each frame gets the velocity of the comparison that spans it.
    numbers = torch.arange(clock.read.width, device=frames.device).minimum(frames[:, -1:])
    comparison = torch.searchsorted(frames.contiguous(), numbers)
    moving = Stack(parts=shifts, camera=camera.unsqueeze(1))
    velocity = moving.unpack(clock.to_samples(select(moving.packed / unit, comparison)))
    chest, *head = velocity["parts"].unbind(1)
    chest_texture, *_ = texture.unbind(1)
    return Body(
        chest=chest,
        head=head[0] if head else None,
        camera=velocity["camera"].squeeze(1),
        chest_known=_clearness(chest_texture, seen),
        camera_known=camera_known,
    )
