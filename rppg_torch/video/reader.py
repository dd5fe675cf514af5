"""What every source of frames has in common, and the limits on all of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass
from typing import Self

import numpy as np

from rppg_torch._system.streams import AnyPath
from rppg_torch.errors import VideoError
from rppg_torch.video.chunk import Chunk, gathered
from rppg_torch.video.read_ahead import read_ahead

MAX_SIDE_PX = 8192  # 8K video fits
MAX_DURATION_S = 12 * 3600  # a night's recording fits
MAX_FPS = 2000
ROUNDING_S = 1e-6  # a frame this near an edge of a span is on it


def check_file(path: AnyPath) -> bytes:
    """Return the first bytes of a file, or say why there are none."""
    try:
        if not path.exists():
            raise VideoError(f"{path} does not exist; check the path")
        if not path.is_file():
            raise VideoError(f"{path} is not a regular file; give a video file")
        with path.open("rb") as file:
            head = file.read(1024)
    except OSError as error:
        raise VideoError(f"{path} cannot be read ({error.strerror}); check the path") from error
    if not head:
        raise VideoError(f"{path} is empty; copy or record it again")
    return head


@dataclass(frozen=True)
class Span:
    """The frames from `start_s` up to, but not at, `stop_s`."""

    start_s: float = 0.0
    stop_s: float | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.start_s < math.inf:
            raise ValueError(f"start_s must be 0 or more, got {self.start_s}")
        if self.stop_s is not None and not self.stop_s > self.start_s:
            raise ValueError(f"stop_s must be after start_s, {self.start_s:g}; got {self.stop_s}")

    def has_begun(self, time_s: float) -> bool:
        return time_s >= self.start_s - ROUNDING_S

    def has_ended(self, time_s: float) -> bool:
        return self.stop_s is not None and time_s >= self.stop_s - ROUNDING_S

    def among(self, time_s: np.ndarray) -> range:
        """Return the numbers of its frames, of all frames at these rising times."""
        edges_s = np.array([self.start_s, self.stop_s or math.inf]) - ROUNDING_S
        return range(*np.searchsorted(time_s, edges_s))

    def length_s(self, duration_s: float | None) -> float | None:
        """Return how much of a source of that length it holds, if that is known."""
        if duration_s is None:
            return None
        return max(min(duration_s, self.stop_s or math.inf) - self.start_s, 0)

    def __str__(self) -> str:
        return f"from {self.start_s:g} s " + (
            "on" if self.stop_s is None else f"to {self.stop_s:g} s"
        )

    def __contains__(self, time_s: float) -> bool:
        return self.has_begun(time_s) and not self.has_ended(time_s)


class Reader(ABC):
    """Frames in time order, on a clock that starts at the source's first. Use it in a `with` block.

    Attributes:
        name: What to call the source in a message.
        duration_s: The length that the source claims, if any. Only a hint.
        may_hold_frames: Set it to let hundreds of frames be decoded ahead, if that is faster.
        span: The part that `frames` yields.
        bits_per_pixel: What a file spends on its frames, known once they have been read.
        left_out_s: The times of the frames that `thin_to` let it leave out, known likewise.
        warnings: What was lost, known once the frames have been read.
    """

    def __init__(self, name: str, fps: float | None) -> None:
        self.name, self.fps = name, fps
        self.duration_s: float | None = None
        self.may_hold_frames = False
        self.span = Span()
        self.bits_per_pixel: float | None = None
        self.left_out_s: list[float] = []
        self.warnings: list[str] = []

    @abstractmethod
    def frames(self) -> Iterator[Chunk]:
        """Yield the frames of the `span`, in chunks of whatever length comes naturally."""

    def chunks(
        self, span: Span | None = None, rotate: int = 0, *, ahead: bool = True
    ) -> AbstractContextManager[Iterator[Chunk]]:
        """Give full chunks of a part, turned anticlockwise; with `ahead`, decoded meanwhile."""
        self.span = span or Span()
        chunks = self._turned(int(rotate))
        return closing(read_ahead(chunks)) if ahead and self.is_slow() else nullcontext(chunks)

    def _turned(self, degrees: int) -> Iterator[Chunk]:
        chunk, span = None, self.span
        for chunk in gathered(self.frames()):
            yield chunk.turned(degrees)
        if chunk is None and span != Span():
            length = "" if self.duration_s is None else f", which is {self.duration_s:.1f} s long"
            raise VideoError(
                f"there is no frame {span} in {self.name}{length}; choose another start or stop"
            )

    def is_slow(self) -> bool:
        """Say whether its frames cost the calling thread so much that another should read ahead."""
        return True

    def thin_to(self, least_fps: float) -> None:  # noqa: B027
        """Let it leave out frames that hold little pulse, down to this rate, if that saves work."""

    def close(self) -> None:  # noqa: B027
        """Release the decoder, if there is one."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def check_size(self, height: int, width: int) -> None:
        if max(height, width) > MAX_SIDE_PX:
            raise VideoError(
                f"{self.name} is {width}x{height} pixels; the limit is {MAX_SIDE_PX} a side, "
                "so scale it down"
            )

    def check_duration(self, duration_s: float) -> None:
        if duration_s > MAX_DURATION_S:
            raise VideoError(
                f"{self.name} is at least {duration_s / 3600:.1f} hours long; the limit is "
                f"{MAX_DURATION_S // 3600}, so cut it into parts"
            )

    def claim_duration(self, duration_s: float) -> None:
        self.check_duration(duration_s)
        self.duration_s = duration_s
