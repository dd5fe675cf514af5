"""What becomes of one video."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from rppg_torch._system.archives import SCAN_SUFFIX, is_scan_file
from rppg_torch._system.streams import AnyPath, ReadError, Stream
from rppg_torch.collection.inputs.entry import Given
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.custom import CustomMethod
from rppg_torch.pipeline.inference import MethodError
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.settings import Settings


class Part(NamedTuple):
    """One stretch of a source, and one roi in it."""

    start_s: float
    stop_s: float | None
    roi: Any
    has_default_roi: bool = False
    kept: Path | None = None  # a scan that may spare the decoding

    def of(self, settings: Settings) -> Settings:
        span = {"start_s": self.start_s, "stop_s": self.stop_s}
        own: dict[str, Any] = {"rois": (self.roi,), "has_default_roi": self.has_default_roi, **span}
        return replace(settings, **own)


class Job(NamedTuple):
    """One reading of one source."""

    key: int
    source: str
    settings: Settings
    given: Given = None  # in place of the file at `source`
    companions: tuple["Job", ...] = ()  # more scans, which the same worker measures with this one
    parts: tuple[Part, ...] = ()  # by default, the one that `settings` name
    keeps_scan: bool = False

    @property
    def path(self) -> AnyPath:
        return self.given if isinstance(self.given, Stream | Path) else Path(self.source)

    @property
    def is_scanned(self) -> bool:
        """Say whether its source is a scan, which leaves nothing to decode."""
        if isinstance(self.given, Stream):  # Only a worker waits for those.
            return self.given.name.lower().endswith(SCAN_SUFFIX)
        is_kept = bool(self.parts) and all(part.kept for part in self.parts)
        return self.given is not None or is_kept or is_scan_file(self.source)

    def without_models(self) -> "Job":
        """Return it for a worker, which only crops for a custom method, and may not unpickle it."""
        if not self.settings.custom_methods:
            return self
        methods = tuple(
            replace(method, function=abs) if isinstance(method, CustomMethod) else method
            for method in self.settings.methods
        )
        companions = tuple(job.without_models() for job in self.companions)
        return self._replace(
            settings=replace(self.settings, methods=methods), companions=companions
        )


class Failure(NamedTuple):
    message: str
    lasting: bool  # it lies in the file or the options, so trying again is no use

    @classmethod
    def of(cls, job: Job, error: Exception) -> "Failure":
        if isinstance(error, RppgError | ValueError):
            passing = isinstance(error.__cause__, OSError | MemoryError)
            return cls(str(error), not passing and not isinstance(error, MethodError | ReadError))
        text = " ".join(str(error).split())[:300]
        return cls(f"{job.source} could not be measured ({type(error).__name__}: {text})", False)


class Found(NamedTuple):
    """One region of one part."""

    region: str  # its name; empty for a table of traces
    by_method: list[Measurement]


class PackedScan(NamedTuple):
    data: bytes  # its file
    parts: list[int]  # the places of those that it serves


class Measured(NamedTuple):
    parts: list[list[Found] | Failure]  # A part has several regions if it is everyone's faces.
    scans: list[PackedScan]


Outcome = tuple[Job, Measured | Failure]
