"""What becomes of one video."""

from typing import NamedTuple

from rppg_torch.errors import RppgError
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.settings import Settings


class Job(NamedTuple):
    key: int
    source: str
    settings: Settings


class Failure(NamedTuple):
    message: str
    lasting: bool  # it lies in the file or the options, so trying again is no use

    @classmethod
    def of(cls, job: Job, error: Exception) -> "Failure":
        if isinstance(error, RppgError | ValueError):
            cause = error.__cause__
            return cls(str(error), not isinstance(cause, OSError | MemoryError))
        text = " ".join(str(error).split())[:300]
        return cls(f"{job.source} could not be measured ({type(error).__name__}: {text})", False)


Outcome = tuple[Job, list[Measurement] | Failure]  # a measurement per method
