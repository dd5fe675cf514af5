"""A map's cells, drawn over the region's mean frame."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.pulse_map import PulseMap
from rppg_torch.report.plots import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SCALE_SHARE = 0.95  # A scale spans this share of the cells, so that no outlier flattens the rest.
LEAST_DELAY_SCALE_MS = 10.0  # A finer scale would show only noise.


def _map_of(measurement: Measurement) -> tuple[PulseMap, Tensor]:
    """Return the map, and the cells to draw. One from formats 1 to 3 has only its levels."""
    if measurement.map is None:
        raise ValueError("this measurement has no map; pass map_cell_px to analyze")
    return measurement.map, (measurement.map.level > 0) & measurement.reliable


def _draw(
    ax: Axes, measurement: Measurement, values: Tensor, label: str, extend: str, **scale: Any
) -> Axes:
    found, shown = _map_of(measurement)
    picture = found.picture.permute(1, 2, 0).numpy()
    extent = (0, picture.shape[1], picture.shape[0], 0)
    ax.imshow(picture, extent=extent)
    ax.set_axis_off()
    if not shown.any():
        why = "No single cell is clear" if measurement.reliable else "No reliable pulse"
        ax.set_title(f"{why}, so none is marked", fontsize="medium")
        return ax
    cells = np.ma.masked_where(~shown.numpy(), values.numpy())
    image = ax.imshow(cells, alpha=0.8, extent=extent, interpolation="nearest", **scale)
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8, extend=extend)
    return ax


def _usual_most(values: Tensor) -> float:
    return float(values.quantile(SCALE_SHARE)) if len(values) else 0.0


def plot_pulsatility_map(measurement: Measurement, ax: Axes | None = None) -> Axes:
    """Colour the perfused cells by their amplitude, in percent of their own level."""
    found, shown = _map_of(measurement)
    values, label = 100 * found.amplitude, "Amplitude (%)"
    if not found.perfused.any():
        values, label = found.level.float(), "Pulse level"
    top = _usual_most(values[shown])
    return _draw(axes(ax), measurement, values, label, "max", cmap="viridis", vmin=0, vmax=top)


def plot_phase_map(measurement: Measurement, ax: Axes | None = None) -> Axes:
    """Colour the perfused cells by their delay in ms, behind the median of them."""
    found, shown = _map_of(measurement)
    delay_s = (
        found.delay_s if found.perfused.any() else found.phase * 30 / math.pi / measurement.bpm
    )
    values = 1000 * (delay_s - delay_s[shown].nanmedian())
    top = max(_usual_most(values[shown].abs()), LEAST_DELAY_SCALE_MS)
    scale = {"cmap": "coolwarm", "vmin": -top, "vmax": top}
    return _draw(axes(ax), measurement, values, "Delay (ms)", "both", **scale)
