"""From pixels to a pulse in one call."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from rppg_torch._core.options import Fps, Lengths
from rppg_torch._core.pixels import EMPTY
from rppg_torch._core.series import hold_gaps
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional._shared.nan import with_nan, without_nan
from rppg_torch.functional.methods import find_method
from rppg_torch.functional.pixels.pooling.cells import pool_widely


@operation("T", 3, "H", "W", others={"boxes": ("T", "R", 4)}, pixels=True, result="pulse")
def extract_pulse(
    video: Tensor,
    *,
    fps: Fps,
    method: str = "auto",
    boxes: Tensor | None = None,
    skin: bool | None = None,
    skin_softness: float = 0.0,
    skin_bounds: Tensor | None = None,
    projection: Tensor | None = None,
    options: Mapping[str, Any] | None = None,
    lengths: Lengths | None = None,
) -> Tensor:
    """Pool each box and apply a named method.

    Args:
        video: ``(..., T, 3, H, W)``; uint8, uint16, or float in 0-1.
        fps: Frames a second.
        method: ``auto``, ``green``, ``pos``, ``chrom``, ``pbv``, ``lgi``, ``omit``, ``pca``,
            ``poh``, ``wedekind``, ``bousefsaf`` or ``grid``.
        boxes: As in `pool`, and used as they are. By default, the whole frame.
        skin: Whether to apply `skin_mask`. By default, only for ``bousefsaf``.
        skin_softness: As in `pool`.
        skin_bounds: As in `pool`.
        projection: As in `pos`, for that method.
        options: The method's own, such as ``{"by": 1}`` for ``poh``.
        lengths: Each item's frames before its padding.

    Returns:
        ``(..., R, T)``, with the sign of a contact PPG; 0 where a region is absent.

    Example:
        >>> extract_pulse(torch.rand(2, 90, 3, 16, 16), fps=30, method="pos").shape
        torch.Size([2, 1, 90])
    """
    fps = float(fps)
    settings = dict(options or {})
    chosen = find_method(method, settings)
    if projection is not None:
        if method != "pos":
            raise ValueError(f"projection is an option of the method pos, not of {method}")
        settings["projection"] = projection
    masked = chosen.skin if skin is None else skin
    traces, coverage = pool_widely(
        video, boxes, chosen.grid, chosen.color, masked, skin_softness, skin_bounds
    )
    covered = ~(coverage <= EMPTY)  # NaN must reach the result, not pass for a gap
    cells, spoilt = without_nan(hold_gaps(traces, covered.unsqueeze(-2)), 4)
    return with_nan(chosen.pulse(cells, fps, settings) * covered.any(-2).any(-2), spoilt)
