"""What becomes of one video."""

from dataclasses import replace
from typing import NamedTuple

from rppg_torch._system.archives import is_scan_file
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.custom import CustomMethod
from rppg_torch.pipeline.inference import MethodError
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.scan.contents import Scan
from rppg_torch.pipeline.settings import Settings


class Job(NamedTuple):
    key: int
    source: str
    settings: Settings
    scan: Scan | None = None  # if that was given, in place of a file
    companions: tuple["Job", ...] = ()  # more scans, which the same worker measures with this one

    @property
    def is_scanned(self) -> bool:
        """Say whether its source is a scan, which leaves nothing to decode."""
        return self.scan is not None or is_scan_file(self.source)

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
            return cls(str(error), not passing and not isinstance(error, MethodError))
        text = " ".join(str(error).split())[:300]
        return cls(f"{job.source} could not be measured ({type(error).__name__}: {text})", False)


Outcome = tuple[Job, list[Measurement] | Failure]  # a measurement per method
