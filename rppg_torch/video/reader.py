"""What every source of frames has in common, and the limits on all of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Self

from rppg_torch.errors import VideoError
from rppg_torch.video.frame import Frame

MAX_SIDE_PX = 8192  # 8K video fits
MAX_DURATION_S = 12 * 3600  # a night's recording fits
MAX_FPS = 2000


class Reader(ABC):
    """Frames in time order, the first at 0 s. Use it in a `with` block.

    Attributes:
        name: What to call the source in a message.
        duration_s: The length that the source claims, if any. Only a hint.
        warnings: What was lost, known once the frames have been read.
    """

    def __init__(self, name: str, fps: float | None) -> None:
        self.name, self.fps = name, fps
        self.duration_s: float | None = None
        self.warnings: list[str] = []

    @abstractmethod
    def frames(self) -> Iterator[Frame]: ...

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
