"""From pixels to a pulse in one call."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from rppg_torch._core.options import Fps, Lengths
from rppg_torch._core.pixels import EMPTY
from rppg_torch._core.timing import Timing
from rppg_torch.functional._shared.batches import video_timing
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional._shared.nan import with_nan, without_nan
from rppg_torch.functional.estimator import Cells
from rppg_torch.functional.methods import Pooling, find_method
from rppg_torch.functional.pixels import WHOLE
from rppg_torch.functional.pixels.pooling.cells import pool_widely


def pooled_cells(
    video: Tensor,
    boxes: Tensor | None,
    timing: Timing,
    pooling: Pooling,
    softness: float = 0.0,
    bounds: Tensor | None = None,
) -> tuple[Cells, Tensor | None]:
    """Return the cells of boxes as one flat batch, and marks of the regions that held a NaN."""
    options = (pooling.grid, pooling.color, pooling.skin, softness, bounds)
    traces, coverage = pool_widely(video, boxes, *options, timing=timing)
    covered = timing.cut(~(coverage <= EMPTY), False)  # NaN must reach the result, and is no gap
    cells = Cells.with_gaps(traces.flatten(0, -5), covered.flatten(0, -4))
    values, spoilt = without_nan(cells.values, 4)
    return Cells(values, cells.covered), spoilt


@operation(
    "T",
    3,
    "H",
    "W",
    others={"boxes": ("T", "R", 4)},
    pixels=True,
    own_clocks="host",
    result="pulse",
)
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
    timing, settings = video_timing(fps, lengths, video), dict(options or {})
    chosen = find_method(method, settings)
    if projection is not None:
        if method != "pos":
            raise ValueError(f"projection is an option of the method pos, not of {method}")
        settings["projection"] = projection
    pooling = Pooling(WHOLE, chosen.grid, chosen.color, chosen.skin if skin is None else skin)
    cells, spoilt = pooled_cells(video, boxes, timing, pooling, skin_softness, skin_bounds)
    regions = 1 if boxes is None else boxes.shape[-2]
    pulse = chosen.pulse(cells.held(), timing.flat(regions), settings)
    pulse = with_nan(pulse * cells.covered.flatten(1, 2).any(1), spoilt)
    return pulse.view(*video.shape[:-4], -1, video.shape[-4])
