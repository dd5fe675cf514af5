"""What is known of a region, on the estimator's clock."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rppg_torch.functional.estimator._light import light_level
from rppg_torch.functional.estimator._skin import mean_color, skin_weights


@dataclass(frozen=True, eq=False, kw_only=True)
class Traces:
    """A batch of regions of one length."""

    present: Tensor  # (B, T) bool
    top_hz: float  # the highest rate that the frame rate can show
    cells: dict[str, Tensor]  # by method, (B, rows, cols, 3, T); `auto`'s give the confidence
    boxes: Tensor  # (B, 4, T), of the face for a forehead too
    skin: Tensor  # (B, rows * cols), the share of each of `auto`'s cells in the skin's mean
    color: Tensor  # (B, 3), the skin's mean
    light: Tensor  # (B, 3, T), its logarithm; zeros where it is not known
    light_known: Tensor  # (B,) bool
    coding: Tensor  # (B, 2, T): key frames, and frames predicted from both sides

    @property
    def samples(self) -> int:
        return self.present.shape[-1]

    def motion(self) -> Tensor:
        """Return the box's centre and width, `(B, 3, T)`, in units of its usual width."""
        x1, y1, x2, y2 = self.boxes.unbind(1)
        side = (x2 - x1).median(-1).values[:, None, None]
        return torch.stack([(x1 + x2) / 2, (y1 + y2) / 2, x2 - x1], 1) / side

    def skin_trace(self) -> Tensor:
        """Return the skin's mean colour, `(B, 3, T)`, less the changes in light."""
        mean = self.skin.unsqueeze(1) @ self.cells["auto"].flatten(1, 2).flatten(2)
        mean = mean.view(self.light.shape)
        return mean * (self.light.mean(-1, keepdim=True) - self.light).exp()


def gather_traces(
    *,
    present: Tensor,
    top_hz: float,
    cells: dict[str, Tensor],
    boxes: Tensor,
    background: Tensor,
    size: tuple[int, int],
    is_face: bool,
    coding: Tensor,
) -> Traces:
    """Find the skin and the light. The arguments are as in `Traces` and `light_level`."""
    colors = mean_color(cells["auto"], present.to(boxes.dtype))  # (B, rows, cols, 3)
    weights = skin_weights(colors)
    skin = weights / weights.sum(-1, keepdim=True)
    color = (skin.unsqueeze(1) @ colors.flatten(1, 2)).squeeze(1)
    light, light_known = light_level(background, boxes, size, None if is_face else color)
    return Traces(
        present=present,
        top_hz=top_hz,
        cells=cells,
        boxes=boxes,
        skin=skin,
        color=color,
        light=light,
        light_known=light_known,
        coding=coding,
    )
