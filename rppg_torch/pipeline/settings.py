"""The options of a measurement, checked once."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch

from rppg_torch.functional.methods import find_method
from rppg_torch.video.sources import check_options

Box = tuple[float, float, float, float]
Roi = Literal["face", "forehead", "frame"] | Sequence[float] | np.ndarray | torch.Tensor
Device = str | torch.device | None

FACE_ROIS = ("face", "forehead")
MIN_DURATION_S = 4.0  # under three beats at 40 bpm
MIN_WINDOW_S = 2.0
MIN_CELL_PX = 2  # chroma is no finer


def parse_roi(roi: Any) -> str | Box:
    expected = "roi must be 'face', 'forehead', 'frame' or a box (x1, y1, x2, y2)"
    if roi is None or isinstance(roi, str):
        if roi not in (None, *FACE_ROIS, "frame"):
            raise ValueError(f"{expected}, got {roi!r}")
        return roi or "face"
    try:
        x1, y1, x2, y2 = (float(value) for value in roi)
    except (TypeError, ValueError):
        raise ValueError(f"{expected}, got {roi!r}") from None
    if not (-math.inf < x1 < x2 < math.inf and -math.inf < y1 < y2 < math.inf):
        raise ValueError(f"{expected} with x1 < x2 and y1 < y2, got {(x1, y1, x2, y2)}")
    return x1, y1, x2, y2


def parse_device(device: Device) -> torch.device:
    try:
        return torch.empty(0, device=device or "cpu").device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(f"the device {device} cannot be used ({cause}); use cpu") from error


@dataclass(frozen=True, kw_only=True)
class Settings:
    methods: tuple[str, ...] = ("auto",)
    rois: tuple[Any, ...] = ("face",)
    everyone: bool = False  # each face, not only the largest
    fps: float | None = None
    window_s: float | None = None
    hop_s: float = 1.0
    options: Mapping[str, Any] | None = field(default=None, hash=False)
    decoder: str = "pyav"
    face_model: str | os.PathLike[str] | None = None
    map_cell_px: int | None = None
    map_cells: int | None = None  # along the region's longer side, unless `map_cell_px` is given

    def __post_init__(self) -> None:
        object.__setattr__(self, "rois", tuple(parse_roi(roi) for roi in self.rois))
        if not self.rois or not self.methods:
            raise ValueError("expected at least one roi and one method, got none")
        for method in self.methods:
            find_method(method, self.options)
        check_options(self.fps, self.decoder)
        if self.window_s is not None and not MIN_WINDOW_S <= self.window_s < math.inf:
            raise ValueError(f"window_s must be at least {MIN_WINDOW_S:g}, got {self.window_s}")
        if not 0 < self.hop_s < math.inf:
            raise ValueError(f"hop_s must be positive, got {self.hop_s}")
        if self.map_cell_px is not None and not self.map_cell_px >= MIN_CELL_PX:
            raise ValueError(f"map_cell_px must be at least {MIN_CELL_PX}, got {self.map_cell_px}")
