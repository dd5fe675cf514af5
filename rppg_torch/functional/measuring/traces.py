"""A rate with its confidence, from cells that were pooled already."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from rppg_torch._core.checks import check_shape, check_windows, expands_to, parse_band
from rppg_torch._core.options import PULSE_BAND_BPM, Band, Fps, Lengths
from rppg_torch._core.pixels import FLOAT_CEILING
from rppg_torch._core.precision import like
from rppg_torch._core.results import Rate
from rppg_torch._core.timing import Timing
from rppg_torch._kernels.dispatch import is_free_to_read
from rppg_torch.functional._shared.batches import timing_of
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.estimator import Cells, EvenClock, Scene, gather_traces
from rppg_torch.functional.measuring.rate import estimate_rate
from rppg_torch.functional.methods import PLAIN_METHODS, find_method
from rppg_torch.functional.pixels.boxes import check_boxes, has_area


def _flat_cells(name: str, values: Tensor, timing: Timing) -> Cells:
    """Flatten the leading dimensions. Padding, NaN and 0, 0, 0 are gaps."""
    values = values.reshape(-1, *values.shape[-4:])
    covered = timing.cut(values.sum(-2).isfinite() & (values != 0).any(-2), False)
    cells = Cells.with_gaps(values, covered)
    if is_free_to_read(values):
        levels = cells.values.detach().sum((1, 2, 3, 4)) / (3 * covered.sum((1, 2, 3))).clamp(min=1)
        if (level := float(levels.max())) > FLOAT_CEILING:
            raise ValueError(f"expected {name} in 0-1, got a mean of {level:.3g}; divide by 255")
    return cells


def _flat_boxes(boxes: Tensor, traces: Tensor) -> Tensor:
    """Return `(B, T, 4 or 5)`, from `pool`'s layout or else from one with time last but one."""
    check_boxes(boxes, "T or 1")
    batch, count = traces.shape[:-4], traces.shape[-1]
    layouts = [boxes.transpose(-3, -2), boxes] if batch and boxes.ndim > 2 else [boxes]
    for layout in layouts:
        if expands_to(layout.shape[:-1], (*batch, count)):
            return (
                like(layout, traces).expand(*batch, count, -1).reshape(-1, count, boxes.shape[-1])
            )
    expected = (*batch[:-1], count, *batch[-1:], 4)
    raise ValueError(
        f"expected boxes of shape {expected} for traces of shape {tuple(traces.shape)}, got "
        f"{tuple(boxes.shape)}"
    )


def _scene(
    background: Tensor, traces: Tensor, clock: EvenClock, size: tuple[int, int] | None
) -> Scene:
    check_shape("background", background, "rows", "cols", 3, traces.shape[-1])
    batch, grid = traces.shape[:-4], background.shape[-4:]
    if not expands_to(background.shape[:-4], batch):
        raise ValueError(
            f"expected background of shape {(*batch, *grid)}, or with 1 for any but the last four; "
            f"got {tuple(background.shape)}"
        )
    cells = _flat_cells("background", like(background, traces).expand(*batch, *grid), clock.read)
    return Scene(cells.held(), size)


@operation("rows", "cols", 3, "T", own_nan=True, own_clocks="host", learns=("background",))
def measure_traces(
    traces: Tensor,
    *,
    fps: Fps,
    boxes: Tensor | None = None,
    lengths: Lengths | None = None,
    background: Tensor | None = None,
    frame_size: tuple[int, int] | None = None,
    method: str = "auto",
    options: Mapping[str, Any] | None = None,
    window_s: float | None = None,
    hop_s: float = 1.0,
    band_bpm: Band = PULSE_BAND_BPM,
) -> Rate:
    """Measure the heart rate of pooled cells: all that `measure` does after `pool`.

    A network may stand between the two. Gradients reach the cells, the boxes and the background.

    Args:
        traces: ``(..., rows, cols, 3, T)``, RGB in 0-1, on any grid; ``auto`` was made for 10 by 8
            cells of a head. NaN and 0, 0, 0 are gaps, of one cell or of the whole region.
        fps: Frames a second.
        boxes: ``(..., T or 1, R, 4 or 5)`` as they were given to `pool`, or one region's
            ``(T, 4)``. Their motion is cancelled, and a NaN box is a gap.
        lengths: Each item's frames before its padding.
        background: ``(..., rows, cols, 3, T)``, the cells of the surroundings, whose light is then
            cancelled. Those with the skin's hue are left out. Without it a coloured lamp can pass
            as a pulse.
        frame_size: The height and width of the frame, if ``background`` is a grid over all of it,
            as from ``pool(video, grid=(6, 8))``. The cells that touch a box are then left out too.
        method: As in `measure`, like ``options``, ``window_s``, ``hop_s`` and ``band_bpm``. It is
            applied to these cells as they are, so give ``wedekind``, which unmixes them, only a
            few. ``bousefsaf`` needs pixels, and is refused.

    Returns:
        A `Rate` of shape ``(...)``.

    Example:
        >>> beat = 0.003 * torch.sin(2 * torch.pi * 1.2 * torch.arange(300) / 30)
        >>> skin = torch.tensor([[0.8], [0.6], [0.5]]) + beat * torch.tensor([[0.4], [1.0], [0.7]])
        >>> measure_traces(skin.expand(2, 2, -1, -1), fps=30).bpm.round()
        tensor(72.)
    """
    find_method(method, options)
    if method not in PLAIN_METHODS:
        raise ValueError(
            f"the method {method} picks and converts single pixels, so RGB cells cannot serve it; "
            "give the video to measure, or choose another method"
        )
    if frame_size is not None and (background is None or boxes is None):
        raise ValueError("frame_size places the boxes in the background, so give both of those")
    check_windows(window_s, hop_s)
    reading = {"window_s": window_s, "hop_s": hop_s, "band_bpm": parse_band(band_bpm)}

    clock = EvenClock(timing_of(fps, lengths, traces, 4).flat())
    cells, corners = _flat_cells("traces", traces, clock.read), None
    if boxes is not None:
        boxes = _flat_boxes(boxes, traces)
        is_placed = has_area(boxes)  # (B, T, 1)
        cells = Cells(cells.values, cells.covered & is_placed.mT.unsqueeze(1))
        corners = torch.where(is_placed, boxes[..., :4], 0).mT
    scene = None if background is None else _scene(background, traces, clock, frame_size)
    gathered = gather_traces(clock, {"auto": cells}, boxes=corners, scene=scene)
    return estimate_rate(gathered, clock, traces.shape[:-4], method, options=options, **reading)
