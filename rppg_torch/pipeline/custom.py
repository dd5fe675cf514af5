"""A user's function or network as a method."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from torch import Tensor

from rppg_torch._core.options import MIN_FPS
from rppg_torch.video.reader import MAX_FPS

Model = Callable[[Tensor], Any]


def check_cropping(size: int, clip_frames: int, margin: float, fps: float | None) -> None:
    for name, value, least in (("size", size, 1), ("clip_frames", clip_frames, 2)):
        if not (hasattr(value, "__index__") and value >= least):
            raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    if not -0.5 < margin < math.inf:
        raise ValueError(f"margin must be a share of the face's side above -0.5, got {margin}")
    if fps is not None and not MIN_FPS <= fps <= MAX_FPS:
        raise ValueError(f"the clips' frame rate must be {MIN_FPS:g} to {MAX_FPS}, got {fps}")


@dataclass(frozen=True, eq=False)
class CustomMethod:
    """Any function or Module, as the ``method`` of `analyze`, `batch` and `evaluate`.

    It is given clips of the tracked face that overlap by half, with no gradient and, if it is a
    Module, in evaluation mode. Its results are joined, and judged as by `functional.track_rate`.

    Args:
        function: From ``(B, clip_frames, 3, size, size)`` float32 RGB in 0-1 to a pulse,
            ``(B, clip_frames)``, at any scale. NaN in the pulse is a gap.
        name: What results call it.
        size: The side to which the face is scaled, by area.
        clip_frames: A clip's length. A shorter stay in view is padded with its mirror image.
        margin: Added to each side of the face's box, as a share of its side.
        fps: The frame rate to which the clips are resampled.
        batch_size: The most clips in one call.

    Example:
        >>> from rppg_torch import analyze
        >>> from rppg_torch.synthetic import Face, Video
        >>> green = CustomMethod(lambda faces: -faces[:, :, 1].mean((-2, -1)), name="green mean")
        >>> round(analyze(Video(Face(bpm=66), duration_s=8).to_numpy(), fps=30, method=green).bpm)
        66
    """

    function: Model = field(repr=False)
    _: KW_ONLY
    name: str
    size: int = 72
    clip_frames: int = 160
    margin: float = 0.0
    fps: float = 30.0
    batch_size: int = 4

    def __post_init__(self) -> None:
        if not callable(self.function) or isinstance(self.function, type):
            raise TypeError(f"function must be a function or a built Module, got {self.function!r}")
        if not (isinstance(self.name, str) and self.name):
            raise ValueError(f"name must be some text, got {self.name!r}")
        if not (isinstance(self.batch_size, int) and self.batch_size > 0):
            raise ValueError(f"batch_size must be an integer above 0, got {self.batch_size!r}")
        check_cropping(self.size, self.clip_frames, self.margin, self.fps)


AnyMethod = str | CustomMethod | Model


def parse_method(method: AnyMethod) -> str | CustomMethod:
    """Give a bare function or Module the defaults of a `CustomMethod`."""
    if isinstance(method, CustomMethod) or not callable(method):
        return method
    return CustomMethod(method, name=getattr(method, "__name__", type(method).__name__))


def name_of(method: str | CustomMethod) -> str:
    return method.name if isinstance(method, CustomMethod) else method
