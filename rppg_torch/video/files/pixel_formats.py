"""From FFmpeg's pixel formats and colour tags to a `Frame`, keeping every bit."""

import math
import re
from functools import cache

import av
import numpy as np
from av.sidedata.sidedata import Type as SideDataType
from av.video.frame import PictureType
from av.video.reformatter import VideoReformatter

from rppg_torch.video.frame import GBR_TO_RGB, Frame

READ_IN_PLACE = re.compile(r"(yuv[aj]?4(?:20|22|40|44)p|gbra?p|gray)(?:(\d+)le)?")
# What hardware decoders give: luma, then both chromas interleaved, with the samples' bits on top.
INTERLEAVED = {"nv12": 8, "nv16": 8, "nv24": 8, "p010le": 10, "p012le": 12, "p016le": 16}
FULL_RANGE = 2  # FFmpeg's AVCOL_RANGE_JPEG
# The luma weights of red and blue by FFmpeg's colour space: BT.709, SMPTE 240M and BT.2020.
LUMA_WEIGHTS = {1: (0.2126, 0.0722), 7: (0.212, 0.087), 9: (0.2627, 0.0593), 10: (0.2627, 0.0593)}
BT601 = (0.299, 0.114)  # also for untagged video, as in FFmpeg


@cache
def _layout(name: str, colorspace: int, color_range: int) -> tuple[type, int, np.ndarray] | None:
    """Return the sample type, the number of planes and the matrix to RGB, for planar formats."""
    if match := READ_IN_PLACE.fullmatch(name):
        family, bits, count, padding = match[1], int(match[2] or 8), 3, 0
    elif name in INTERLEAVED:
        family, bits, count, padding = "yuv", INTERLEAVED[name], 2, -INTERLEAVED[name] % 8
    else:
        return None
    sample = np.uint8 if bits == 8 else np.uint16
    peak, unit = (2**bits - 1) << padding, 2 ** (bits - 8 + padding)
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
    return sample, count, np.column_stack([mix, -mix @ zero])


def is_deep(source: av.VideoFormat) -> bool:
    return any(component.bits > 8 for component in source.components)


def orientation(picture: av.VideoFrame) -> tuple[int, bool]:
    """Return how a player turns a picture anticlockwise, and whether it mirrors it first."""
    stored = picture.side_data.get(SideDataType.DISPLAYMATRIX)
    if stored is None:
        return 0, False
    (a, b, _), (c, d, _), _ = np.frombuffer(bytes(stored), np.int32).reshape(3, 3).tolist()
    mirrored = a * d < b * c  # PyAV's `rotation` would read that as a turn
    sign = -1 if mirrored else 1
    return round(-math.degrees(math.atan2(sign * b, sign * a)) / 90) % 4 * 90, mirrored


class FrameConverter:
    """Turns every picture of a stream upright, and fits it to one size: by default, the first's.

    With `through_rgb`, pictures of 8 bits go through FFmpeg's own conversion, as they do in decord.
    """

    def __init__(self, size: tuple[int, int] | None = None, through_rgb: bool = False) -> None:
        # PyAV's shared converter has threads, which a fork would lose.
        self._reformat = VideoReformatter().reformat
        self._size, self._through_rgb = size, through_rgb
        self._stored_as: tuple[int, int, int] | None = None
        self._degrees, self._mirrored = 0, False

    def _planar(self, time_s: float, picture: av.VideoFrame) -> Frame:
        coding = picture.key_frame, picture.pict_type == PictureType.B
        layout = _layout(picture.format.name, picture.colorspace, picture.color_range)
        if layout is None:
            source = picture.format
            family = "gbrp" if source.is_rgb or source.has_palette else "yuv444p"
            picture = self._reformat(picture, format=family + "16le" * is_deep(source))
            layout = _layout(picture.format.name, picture.colorspace, picture.color_range)
            assert layout is not None
        sample, count, matrix = layout
        sources = picture.planes[:count]
        views: list[np.ndarray] = [
            np.frombuffer(memoryview(x), sample).reshape(x.height, -1) for x in sources
        ]
        if count == 2:
            views[1:] = views[1][:, ::2], views[1][:, 1::2]
        widths = sources[0].width, sources[-1].width
        return Frame(time_s, tuple(views * 3 if count == 1 else views), widths, matrix, coding)

    def __call__(self, time_s: float, picture: av.VideoFrame) -> Frame:
        if self._stored_as is None or picture.key_frame:
            stored_as = picture.width, picture.height, picture.rotation
            if stored_as != self._stored_as:
                self._stored_as, (self._degrees, self._mirrored) = stored_as, orientation(picture)
        if self._through_rgb and not is_deep(picture.format):
            frame = Frame.from_rgb(time_s, self._reformat(picture, format="rgb24").to_ndarray())
        else:
            frame = self._planar(time_s, picture)
        frame = frame.mirrored() if self._mirrored else frame
        frame = frame.rotated(self._degrees) if self._degrees else frame
        self._size = self._size or frame.size
        return frame.fitted(self._size)
