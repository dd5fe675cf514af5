"""The pulse from ordinary video of skin. This is not a medical device."""

import importlib
from typing import TYPE_CHECKING, Any

from rppg_torch.errors import NoFaceError, RppgError, TooShortError, VideoError, VideoWarning

if TYPE_CHECKING:
    from rppg_torch.faces.people import track_faces
    from rppg_torch.pipeline.analysis import analyze, analyze_each, analyze_traces, scan
    from rppg_torch.pipeline.custom import CustomMethod
    from rppg_torch.pipeline.live import Live
    from rppg_torch.pipeline.measurement import Measurement
    from rppg_torch.pipeline.scan.contents import Scan
    from rppg_torch.video.clip import Clip
    from rppg_torch.video.to_tensors import read_video, stream_video

__version__ = "0.4.0"
__all__ = [
    "Clip",
    "CustomMethod",
    "Live",
    "Measurement",
    "NoFaceError",
    "RppgError",
    "Scan",
    "TooShortError",
    "VideoError",
    "VideoWarning",
    "analyze",
    "analyze_each",
    "analyze_traces",
    "read_video",
    "scan",
    "stream_video",
    "track_faces",
]

# Loaded on first use, so that `rppg-torch --help` needs no torch and `functional` no decoder.
_HOMES = {
    "analyze": "pipeline.analysis",
    "analyze_each": "pipeline.analysis",
    "analyze_traces": "pipeline.analysis",
    "Clip": "video.clip",
    "CustomMethod": "pipeline.custom",
    "Live": "pipeline.live",
    "Measurement": "pipeline.measurement",
    "read_video": "video.to_tensors",
    "Scan": "pipeline.scan.contents",
    "scan": "pipeline.analysis",
    "stream_video": "video.to_tensors",
    "track_faces": "faces.people",
}
_PACKAGES = ("collection", "functional", "nn", "report", "synthetic")

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        if name in _PACKAGES:
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted([*__all__, *_PACKAGES])
