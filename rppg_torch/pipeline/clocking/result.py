"""A region that is ready to be judged."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

from rppg_torch.functional.estimator import TimedClock, Traces
from rppg_torch.functional.vitals import Body
from rppg_torch.pipeline.measurement import Origin
from rppg_torch.pipeline.scan.contents import MapCells

BATCH_SAMPLES = 2**15  # of all the regions in a batch, with their padding; bounds the memory


class Footage(NamedTuple):
    """What only pictures can tell of a region."""

    name: str  # like its `Region`'s
    number: int  # as in its `Crops`
    boxes: Tensor  # (4, T), of the part that the user asked for
    body: Body
    map: MapCells | None  # at the frames that were read, since a copy on the clock would be large
    other_faces: int
    origin: Origin
    bits_per_pixel: float | None  # of a file


@dataclass(frozen=True, eq=False, kw_only=True)
class Clocked:
    """One region of one source, with every signal on `clock`."""

    source: str
    kind: Literal["face", "region", "colors", "waveform"]
    clock: TimedClock
    traces: Traces  # a batch of one
    footage: Footage | None  # None for a user's own traces
    warnings: tuple[str, ...]
    search_odds: float = 1.0  # above 1 if it was picked as the best of many places
