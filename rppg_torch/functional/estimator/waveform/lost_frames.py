"""Frames that hold nothing: black or unlit ones, and those of a picture that has frozen."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.options import MIN_DURATION_S
from rppg_torch._core.precision import TINY
from rppg_torch._core.series import nearest_marked
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator.waveform.light import for_regions

UNLIT_SHARE = 0.25  # of the usual level, which is about a twentieth of the light
# A shorter repeat holds its sample, which costs no more than losing it. A codec, or rounding, may
# keep living skin still for that long.
FROZEN_S = 1.0


class Lost(NamedTuple):
    unlit: Tensor  # (B, frames) bool, like the next
    frozen: Tensor

    def either(self) -> Tensor:
        return self.unlit | self.frozen


def _unlit(pictures: Tensor, read: Timing) -> Tensor:
    level = read.cut(pictures.mean(1))
    # Each frame counts by its own level, so that the usual one is that of the lit frames.
    usual = level.square().sum(-1, keepdim=True) / (level.sum(-1, keepdim=True) + TINY)
    return level < UNLIT_SHARE * usual


def _repeats(pictures: Tensor) -> Tensor:
    return pad(pictures.diff().abs().amax(1) == 0, (1, 0))


def _lasting(repeats: Tensor, read: Timing) -> Tensor:
    """Keep the runs that last for `FROZEN_S`, unless they would leave nothing to measure."""
    before, after = nearest_marked(~read.cut(repeats, False))
    fps = read.each(lambda fps, _: fps, torch.empty(0, device=repeats.device), 1)
    frozen = after - before > FROZEN_S * fps
    is_left = read.counts(frozen) - frozen.sum(-1, keepdim=True) >= MIN_DURATION_S * fps
    return frozen & is_left


def lost_frames(cells: Tensor, whole: Tensor | None, seen: Tensor, read: Timing) -> Lost:
    """Judge frames by a region's cells, and by any cells over the `whole` frame.

    Both are `(B or videos, rows, cols, 3, frames)`, and `seen` marks where the region is.
    """
    own = cells.detach().flatten(1, -2)
    if whole is None:
        return Lost(_unlit(own, read) & seen, _lasting(_repeats(own) & seen, read))
    whole = whole.detach().flatten(1, -2)
    # A tracked box trembles even on a frozen picture, so the whole frame is asked too.
    repeats = (_repeats(own) | for_regions(_repeats(whole), len(own))) & seen
    return Lost(for_regions(_unlit(whole, read), len(own)), _lasting(repeats, read))
