"""From FFmpeg's pixel formats and colour tags to a `Chunk`, keeping every bit."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import groupby, islice, starmap
from operator import attrgetter
from typing import Any, NamedTuple

import av
import numpy as np
import torch
from av.sidedata.sidedata import Type as SideDataType
from av.video.plane import VideoPlane
from av.video.reformatter import VideoReformatter

from rppg_torch._kernels.buffers import Buffers, Planes
from rppg_torch._system.devices import CPU
from rppg_torch.video.chunk import GBR_TO_RGB, Chunk, frames_in_chunk
from rppg_torch.video.hdr import BY_TAG, Transfer

READ_IN_PLACE = re.compile(r"(yuv[aj]?4(?:20|22|40|44)p|gbra?p|gray)(?:(\d+)le)?")
# What hardware decoders give: luma, then both chromas interleaved, with the samples' bits on top.
INTERLEAVED = {"nv12": 8, "nv16": 8, "nv24": 8, "p010le": 10, "p012le": 12, "p016le": 16}
ON_GPU = "cuda"  # the format of a picture that is there
FULL_RANGE = 2  # FFmpeg's AVCOL_RANGE_JPEG
# The luma weights of red and blue by FFmpeg's colour space: BT.709, SMPTE 240M and BT.2020.
LUMA_WEIGHTS = {1: (0.2126, 0.0722), 7: (0.212, 0.087), 9: (0.2627, 0.0593), 10: (0.2627, 0.0593)}
BT601 = (0.299, 0.114)  # also for untagged video, as in FFmpeg


@cache
def _layout(name: str, colorspace: int, color_range: int) -> tuple[type, int, np.ndarray] | None:
    """Return the sample type, the number of planes and the matrix to RGB, if it needs no copy."""
    if name == "rgb24":
        return np.uint8, 1, GBR_TO_RGB / 255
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


class _Picture(NamedTuple):
    time_s: float
    frame: av.VideoFrame
    planes: Sequence[VideoPlane]
    shared: tuple[Any, ...]  # what the pictures of a chunk have in common


def _rows(plane: VideoPlane, sample: type, channels: int) -> np.ndarray:
    """Return its samples, with any interleaved `channels` side by side."""
    rows: np.ndarray = np.frombuffer(memoryview(plane), sample).reshape(plane.height, -1)
    return rows[:, : plane.width * channels]


def _host_plane(planes: Sequence[VideoPlane], sample: type, channels: int) -> Buffers:
    """Return the same plane of each picture."""
    addresses = np.array([plane.buffer_ptr for plane in planes])
    return Buffers(_rows(planes[0], sample, channels), addresses - addresses[0], planes)


def _gpu_planes(planes: Sequence[Sequence[VideoPlane]]) -> list[torch.Tensor]:
    """Copy each picture's planes within their GPU, so that its decoder can have them back."""
    views = [[torch.from_dlpack(plane.__dlpack__()) for plane in own] for own in planes]
    return after_the_decoder(
        lambda: [torch.stack(own).flatten(2) for own in zip(*views)], views[0][0].device
    )


def after_the_decoder(
    copy: Callable[[], list[torch.Tensor]], device: torch.device
) -> list[torch.Tensor]:
    """Run `copy` in step with the decoder, and hand its results to the caller's stream.

    FFmpeg fills and refills its frames on the default stream, and PyAV's export orders nothing.
    """
    if device.type != "cuda":
        return copy()
    decoders, callers = torch.cuda.default_stream(device), torch.cuda.current_stream(device)
    with torch.cuda.stream(decoders):
        copies = copy()
    if callers != decoders:
        callers.wait_stream(decoders)
        for each in copies:  # Otherwise its memory, once freed, could take later frames too soon.
            each.record_stream(callers)
    return copies


def format_name(picture: av.VideoFrame) -> str:
    name, within = picture.format.name, picture.sw_format
    return within.name if within and name == ON_GPU else name


class Converter:
    """Makes upright chunks of a stream's pictures, all of one size: by default, the first's.

    With `through_rgb`, pictures of 8 bits go through FFmpeg's own conversion, as they do in decord.
    """

    def __init__(
        self, pixel_aspect: float, size: tuple[int, int] | None = None, through_rgb: bool = False
    ) -> None:
        # PyAV's shared converter has threads, which a fork would lose.
        self._reformat = VideoReformatter().reformat
        self._pixel_aspect, self._size, self._through_rgb = pixel_aspect, size, through_rgb
        self._transfer: Transfer = "sdr"
        self._stored_as: tuple[int, int, int] | None = None
        self._turn = 0, False
        self._device = CPU  # Frames go on arriving on a GPU, even if software takes over from it.

    def _readable(self, time_s: float, picture: av.VideoFrame) -> _Picture:
        """Return it in a format that is read in place."""
        if self._stored_as is None or picture.key_frame:
            self._transfer = BY_TAG.get(picture.color_trc, "sdr")
            stored_as = picture.width, picture.height, picture.rotation
            if stored_as != self._stored_as:
                self._stored_as, self._turn = stored_as, orientation(picture)
        name, colors = format_name(picture), (picture.colorspace, picture.color_range)
        if self._through_rgb and not is_deep(picture.format):
            picture = self._reformat(picture, format=(name := "rgb24"))
        elif not _layout(name, *colors):
            source = picture.format
            family = "gbrp" if source.is_rgb or source.has_palette else "yuv444p"
            picture = self._reformat(picture, format=(name := family + "16le" * is_deep(source)))
            colors = picture.colorspace, picture.color_range
        planes = picture.planes
        sizes = planes[0].width, planes[0].height, planes[0].line_size
        shared = (name, *colors), self._turn, self._transfer, picture.format.name, *sizes
        return _Picture(time_s, picture, planes, shared)

    def _chunk(self, pictures: list[_Picture]) -> Chunk:
        time_s, frames, planes, ((tags, turn, transfer, *_), *_) = zip(*pictures)
        sample, count, matrix = _layout(*tags)  # type: ignore[misc]
        channels = {"rgb24": [3]}.get(tags[0], [1, 2] if count == 2 else [1] * count)
        if frames[0].format.name == ON_GPU:
            copies = _gpu_planes(planes)
            self._device = copies[0].device
            found: list[Planes] = [*copies]
        elif self._device != CPU:
            found = [
                torch.from_numpy(np.stack([_rows(x, sample, n) for x in own])).to(self._device)
                for own, n in zip(zip(*planes), channels)
            ]
        else:
            found = [_host_plane(own, sample, n) for own, n in zip(zip(*planes), channels)]
        found = [plane[..., k::n] for plane, n in zip(found, channels) for k in range(n)]
        found = found[1:] + found[:1] if tags[0] == "rgb24" else (found * 3)[:3]
        chunk = Chunk(np.array(time_s), tuple(found), matrix, self._pixel_aspect, transfer)
        chunk = chunk.turned(*turn)
        self._size = self._size or chunk.size
        return chunk.fitted(self._size)

    def chunks(self, timed: Iterable[tuple[float, av.VideoFrame]]) -> Iterator[Chunk]:
        pictures = starmap(self._readable, timed)
        for (*_, width, height, _), alike in groupby(pictures, attrgetter("shared")):
            length = frames_in_chunk(3 * width * height)
            while waiting := [*islice(alike, length)]:
                chunk = self._chunk(waiting)
                waiting.clear()
                yield chunk
