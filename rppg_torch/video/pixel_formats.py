"""From FFmpeg's pixel formats and colour tags to a `Frame`, keeping every bit."""

import re
from functools import cache

import av
import numpy as np
from av.video.frame import PictureType
from av.video.reformatter import VideoReformatter

from rppg_torch.video.frame import GBR_TO_RGB, Frame

READ_IN_PLACE = re.compile(r"(yuv[aj]?4(?:20|22|40|44)p|gbra?p|gray)(?:(\d+)le)?")
FULL_RANGE = 2  # FFmpeg's AVCOL_RANGE_JPEG
# The luma weights of red and blue by FFmpeg's colour space: BT.709, SMPTE 240M and BT.2020.
LUMA_WEIGHTS = {1: (0.2126, 0.0722), 7: (0.212, 0.087), 9: (0.2627, 0.0593), 10: (0.2627, 0.0593)}
BT601 = (0.299, 0.114)  # also for untagged video, as in FFmpeg


@cache
def _layout(name: str, colorspace: int, color_range: int) -> tuple[type, int, np.ndarray] | None:
    """Return the sample type, the number of planes and the matrix to RGB, for planar formats."""
    match = READ_IN_PLACE.fullmatch(name)
    if not match:
        return None
    family, bits = match[1], int(match[2] or 8)
    sample, peak, unit = np.uint8 if bits == 8 else np.uint16, 2**bits - 1, 2 ** (bits - 8)
    if family.startswith("gbr"):
        return sample, 3, GBR_TO_RGB / peak
    if family == "gray":
        return sample, 1, np.tile([1 / peak, 0, 0, 0], (3, 1))
    red, blue = LUMA_WEIGHTS.get(colorspace, BT601)
    green = 1 - red - blue
    u, v = 2 * (1 - blue), 2 * (1 - red)
    mix = np.array([[1, 0, v], [1, -u * blue / green, -v * red / green], [1, u, 0]])
    full = color_range == FULL_RANGE or "j" in family
    mix /= peak if full else unit * np.array([219, 224, 224])
    zero = unit * np.array([0 if full else 16, 128, 128])
    return sample, 3, np.column_stack([mix, -mix @ zero])


class FrameConverter:
    """Gives every picture of a stream the first one's size, and turns it upright."""

    def __init__(self) -> None:
        self._reformat = VideoReformatter().reformat
        self._size: tuple[int, int] | None = None
        self._degrees = 0

    def __call__(self, time_s: float, picture: av.VideoFrame) -> Frame:
        coding = picture.key_frame, picture.pict_type == PictureType.B
        if self._size is None:
            self._size = picture.width, picture.height
            self._degrees = round(picture.rotation / 90) % 4 * 90
        if (picture.width, picture.height) != self._size:
            picture = self._reformat(picture, *self._size)
        layout = _layout(picture.format.name, picture.colorspace, picture.color_range)
        if layout is None:
            source = picture.format
            family = "gbrp" if source.is_rgb or source.has_palette else "yuv444p"
            deep = any(component.bits > 8 for component in source.components)
            picture = self._reformat(picture, format=family + ("16le" if deep else ""))
            layout = _layout(picture.format.name, picture.colorspace, picture.color_range)
            assert layout is not None
        sample, count, matrix = layout
        sources = picture.planes[:count] * (3 // count)
        planes = tuple(_view(plane, sample) for plane in sources)
        frame = Frame(time_s, planes, (sources[0].width, sources[1].width), matrix, coding)
        return frame.rotated(self._degrees) if self._degrees else frame


def _view(plane: av.video.plane.VideoPlane, sample: type) -> np.ndarray:
    return np.frombuffer(memoryview(plane), sample).reshape(plane.height, -1)
