"""Frames in a tensor, with their clock."""

from dataclasses import dataclass

from torch import Tensor

from rppg_torch.video.hdr import Transfer


@dataclass(frozen=True, eq=False)
class Clip:
    """Frames with their times. Whatever takes a video takes this too."""

    video: Tensor
    """``(T, 3, H, W)`` RGB, upright; uint8, or uint16 if the source has over 8 bits. On an Apple
    GPU the latter is float32 in 0-1."""
    time_s: Tensor
    """``(T,)`` float64 on the CPU, from the source's first frame, whatever part was read."""
    fps: float
    """The mean frame rate. In a stream it is that of all frames so far; of a single one, NaN."""
    pixel_aspect: float = 1.0
    """A pixel's width over its height. The frames are as they were stored, and not stretched."""
    transfer: Transfer = "sdr"
    """``"pq"`` or ``"hlg"`` for HDR video, whose frames keep that curve."""
