"""Modules for pixels."""

from collections.abc import Mapping
from typing import Any, Literal

from torch import Tensor

from rppg_torch import functional as F
from rppg_torch._core.options import PULSE_BAND_BPM, Band, Fps, Lengths
from rppg_torch._core.results import Pooled, Rate
from rppg_torch.nn._base import Operation


class RGBToLuv(Operation):
    """See `rppg_torch.functional.rgb_to_luv`."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, video: Tensor) -> Tensor:
        return F.rgb_to_luv(video)


class RGBToYCbCr(Operation):
    """See `rppg_torch.functional.rgb_to_ycbcr`."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, video: Tensor) -> Tensor:
        return F.rgb_to_ycbcr(video)


class NormalizedDifference(Operation):
    """See `rppg_torch.functional.normalized_difference`."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, video: Tensor) -> Tensor:
        return F.normalized_difference(video)


class SkinMask(Operation):
    """See `rppg_torch.functional.skin_mask`."""

    def __init__(self, *, softness: float = 0.0, bounds: Tensor | None = None) -> None:
        super().__init__(softness=softness, bounds=bounds)

    def forward(self, video: Tensor) -> Tensor:
        return F.skin_mask(video, **self._options())


class Pool(Operation):
    """See `rppg_torch.functional.pool`."""

    def __init__(
        self,
        *,
        grid: tuple[int, int] = (1, 1),
        color: Literal["rgb", "luv"] = "rgb",
        skin: bool = False,
        skin_softness: float = 0.0,
        skin_bounds: Tensor | None = None,
    ) -> None:
        super().__init__(
            grid=grid, color=color, skin=skin, skin_softness=skin_softness, skin_bounds=skin_bounds
        )

    def forward(
        self, video: Tensor, boxes: Tensor | None = None, mask: Tensor | None = None
    ) -> Pooled:
        return F.pool(video, boxes=boxes, mask=mask, **self._options())


class PoolLabels(Operation):
    """See `rppg_torch.functional.pool_labels`."""

    def __init__(self, *, count: int, color: Literal["rgb", "luv"] = "rgb") -> None:
        super().__init__(count=count, color=color)

    def forward(self, video: Tensor, labels: Tensor) -> Pooled:
        return F.pool_labels(video, labels, **self._options())


class PoolPolygons(Operation):
    """See `rppg_torch.functional.pool_polygons`."""

    def __init__(self, *, color: Literal["rgb", "luv"] = "rgb") -> None:
        super().__init__(color=color)

    def forward(self, video: Tensor, polygons: Tensor) -> Pooled:
        return F.pool_polygons(video, polygons, **self._options())


class FillGaps(Operation):
    """See `rppg_torch.functional.fill_gaps`."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, traces: Tensor, present: Tensor) -> Tensor:
        return F.fill_gaps(traces, present)


class ExtractPulse(Operation):
    """See `rppg_torch.functional.extract_pulse`."""

    def __init__(
        self,
        *,
        fps: Fps,
        method: str = "auto",
        skin: bool | None = None,
        skin_softness: float = 0.0,
        skin_bounds: Tensor | None = None,
        projection: Tensor | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(
            fps=fps,
            method=method,
            skin=skin,
            skin_softness=skin_softness,
            skin_bounds=skin_bounds,
            projection=projection,
            options=options,
        )

    def forward(
        self,
        video: Tensor,
        boxes: Tensor | None = None,
        lengths: Lengths | None = None,
        *,
        fps: Fps | None = None,
    ) -> Tensor:
        return F.extract_pulse(video, boxes=boxes, lengths=lengths, **self._options(fps))


class TrackBoxes(Operation):
    """See `rppg_torch.functional.track_boxes`."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, video: Tensor, boxes: Tensor) -> Tensor:
        return F.track_boxes(video, boxes)


class Measure(Operation):
    """See `rppg_torch.functional.measure`."""

    def __init__(
        self,
        *,
        fps: Fps,
        method: str = "auto",
        options: Mapping[str, Any] | None = None,
        window_s: float | None = None,
        hop_s: float = 1.0,
        band_bpm: Band = PULSE_BAND_BPM,
        region: Literal["face", "as_given"] = "face",
    ) -> None:
        super().__init__(
            fps=fps,
            method=method,
            options=options,
            window_s=window_s,
            hop_s=hop_s,
            band_bpm=band_bpm,
            region=region,
        )

    def forward(
        self,
        video: Tensor,
        boxes: Tensor | None = None,
        lengths: Lengths | None = None,
        *,
        fps: Fps | None = None,
    ) -> Rate:
        return F.measure(video, boxes=boxes, lengths=lengths, **self._options(fps))


class MeasureTraces(Operation):
    """See `rppg_torch.functional.measure_traces`."""

    def __init__(
        self,
        *,
        fps: Fps,
        frame_size: tuple[int, int] | None = None,
        method: str = "auto",
        options: Mapping[str, Any] | None = None,
        window_s: float | None = None,
        hop_s: float = 1.0,
        band_bpm: Band = PULSE_BAND_BPM,
    ) -> None:
        super().__init__(
            fps=fps,
            frame_size=frame_size,
            method=method,
            options=options,
            window_s=window_s,
            hop_s=hop_s,
            band_bpm=band_bpm,
        )

    def forward(
        self,
        traces: Tensor,
        boxes: Tensor | None = None,
        lengths: Lengths | None = None,
        *,
        background: Tensor | None = None,
        fps: Fps | None = None,
    ) -> Rate:
        return F.measure_traces(
            traces, boxes=boxes, lengths=lengths, background=background, **self._options(fps)
        )
