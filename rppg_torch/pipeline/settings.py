"""The options of a measurement, checked once."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from rppg_torch._core.checks import check_windows, parse_band
from rppg_torch._core.options import PULSE_BAND_BPM, Band
from rppg_torch.functional.methods import PLAIN_METHODS, find_method
from rppg_torch.pipeline.custom import CustomMethod, name_of, parse_method
from rppg_torch.pipeline.rois import Shape, parse_roi
from rppg_torch.video.reader import Span
from rppg_torch.video.sources import check_options

MIN_CELL_PX = 2  # chroma is no finer
REPORT_CELLS = 20  # along the longer side of a map that is only wanted for a picture
SCANNED_METHODS = PLAIN_METHODS  # A scan serves these by default, since they cost little to pool.


@dataclass(frozen=True, kw_only=True)
class Settings:
    methods: tuple[Any, ...] = ("auto",)  # names and `CustomMethod`s
    rois: tuple[Any, ...] = ("face",)
    everyone: bool = False  # each face, not only the largest
    fps: float | None = None
    start_s: float = 0.0
    stop_s: float | None = None
    rotate: int = 0
    band_bpm: Band = PULSE_BAND_BPM
    window_s: float | None = None
    hop_s: float = 1.0
    options: Mapping[str, Any] | None = field(default=None, hash=False)
    decoder: str = "pyav"
    face_model: str | os.PathLike[str] | None = None
    every_frame: bool = False
    map_cell_px: int | None = None
    map_cells: int | None = None  # along the region's longer side, unless `map_cell_px` is given
    kept_methods: tuple[str, ...] = ()  # more methods, whose cells the scan is to keep
    # Each part of a scan may have another largest face, so keep all who were ever the largest.
    keeps_each_person: bool = field(default=False, compare=False)
    # These two matter only for a stored scan, and change no result that a video gives.
    has_default_roi: bool = field(default=False, compare=False)  # any of its regions will then do
    needs_whole_video: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        if all(roi is None for roi in self.rois):
            object.__setattr__(self, "has_default_roi", True)
        object.__setattr__(self, "rois", tuple(parse_roi(roi) for roi in self.rois))
        if not self.rois or not self.methods:
            raise ValueError("expected at least one roi and one method, got none")
        object.__setattr__(self, "methods", tuple(map(parse_method, self.methods)))
        self._check_methods()
        check_options(self.fps, self.decoder, self.rotate)
        object.__setattr__(self, "band_bpm", parse_band(self.band_bpm))
        check_windows(self.window_s, self.hop_s)
        Span(self.start_s, self.stop_s)
        if self.map_cell_px is not None and not self.map_cell_px >= MIN_CELL_PX:
            raise ValueError(f"map_cell_px must be at least {MIN_CELL_PX}, got {self.map_cell_px}")

    def _check_methods(self) -> None:
        for name in self.named_methods:
            find_method(name, self.options)
        for name in self.kept_methods:
            find_method(name)
        if self.options and self.custom_methods:
            raise ValueError("a CustomMethod takes no options; bind them to its function")
        names = [name_of(method) for method in self.methods]
        if repeated := [m.name for m in self.custom_methods if names.count(m.name) > 1]:
            raise ValueError(f"two methods are called {repeated[0]!r}; give each its own name")

    @property
    def band_hz(self) -> Band:
        return self.band_bpm[0] / 60, self.band_bpm[1] / 60

    @property
    def needs_every_frame(self) -> bool:
        """A network was trained on every frame, and a region for each frame counts them."""
        moving = any(isinstance(roi, Shape) and roi.per_frame for roi in self.rois)
        return self.every_frame or moving or bool(self.custom_methods)

    @property
    def named_methods(self) -> list[str]:
        return [method for method in self.methods if not isinstance(method, CustomMethod)]

    @property
    def custom_methods(self) -> list[CustomMethod]:
        return [method for method in self.methods if isinstance(method, CustomMethod)]
