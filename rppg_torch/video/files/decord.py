"""Video files, through decord, wherever that gives the frames that PyAV does."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import av
import numpy as np
import torch  # noqa: F401  # decord crashes if it is loaded first

from rppg_torch._system.extras import require
from rppg_torch._system.streams import AnyPath, Stream
from rppg_torch.errors import VideoError
from rppg_torch.video.chunk import Chunk, is_nearly_square
from rppg_torch.video.files import containers
from rppg_torch.video.files.pixel_formats import is_deep, orientation
from rppg_torch.video.files.pyav import FileReader
from rppg_torch.video.hdr import BY_TAG
from rppg_torch.video.reader import Reader

CODECS = ("h264", "hevc", "mpeg4", "mjpeg", "vp8", "vp9")  # whose seeking has been compared
SAME_LEVELS = 0.5  # on average, between two conversions of one picture


class _Packet(NamedTuple):
    stamp: int
    is_key: bool
    is_shown: bool


def _packet_fault(packets: list[_Packet]) -> str:
    key_stamp = math.inf
    for stamp, is_key, is_shown in packets:
        if not is_shown:
            return "it ignores edit lists"
        key_stamp = stamp if is_key else key_stamp
        if stamp < key_stamp:
            return "it cannot seek in an open GOP"
    return ""


def _stream_fault(container: containers.Container, stream: av.VideoStream) -> str:
    if not container.format.name.startswith("mov") or stream.codec.name not in CODECS:
        return "it is exact only for the usual codecs, in MP4 and MOV"
    if containers.capture_fps(container, stream):
        return "it does not know of slow motion"
    if (
        not is_nearly_square(containers.pixel_aspect(stream))
        or stream.codec_context.color_trc in BY_TAG
    ):
        return "it does not know of HDR, or of pixels that are not square"
    return "it keeps only 8 bits" if stream.format is None or is_deep(stream.format) else ""


class DecordReader(Reader):
    """Gives random access, to 8-bit RGB. It checks nothing: `open_with_decord` does."""

    def __init__(self, path: AnyPath, fps: float | None = None, threads: int = 0) -> None:
        super().__init__(str(path), fps)
        decord = require("decord", extra="decord", feature='decoder="decord"')
        self._failures = (
            RuntimeError,
            decord.DECORDError,
            decord._ffi.base.DECORDLimitReachedError,
        )
        try:
            given = path.open() if isinstance(path, Stream) else str(path.resolve())
            self._video = decord.VideoReader(given, num_threads=threads)
            stamps = self._video.get_frame_timestamp(range(len(self._video)))[:, 0].astype(float)
        except self._failures as error:
            raise self._unreadable() from error
        self.time_s = np.arange(len(stamps)) / fps if fps else stamps - stamps[0]
        self.claim_duration(float(self.time_s[-1]))

    def _unreadable(self) -> VideoError:
        return VideoError(f'decord cannot read {self.name}; use decoder="pyav"')

    def close(self) -> None:
        self._video = None

    def frames_at(self, wanted: range) -> Iterator[Chunk]:
        try:
            for index in wanted:
                pixels = self._video[index] if index == wanted.start else self._video.next()
                yield Chunk.from_rgb([self.time_s[index]], pixels.asnumpy()[None])
        except (*self._failures, StopIteration) as error:
            raise self._unreadable() from error

    def frames(self) -> Iterator[Chunk]:
        return self.frames_at(self.span.among(self.time_s))


def _differs(path: AnyPath, fps: float | None, number: int, stamp: int) -> bool:
    """Compare the frame that each of the two seeks."""
    wanted = range(number, number + 1)
    with FileReader(path, fps, threads=1) as file, DecordReader(path, fps, threads=1) as decord:
        expected = next(file.frames_at(wanted, stamp, None), None)
        found = next(decord.frames_at(wanted), None)
    if expected is None or found is None or found.size != expected.size:
        return True
    return float((found.rgb().float() - expected.rgb()).abs().mean()) > SAME_LEVELS


def _fault(path: AnyPath, fps: float | None) -> str:
    container, stream = containers.open_container(path)
    with container:
        if fault := _stream_fault(container, stream):
            return fault
        filled = (each for each in container.demux(stream) if each.size)
        packets = [_Packet(each.pts or 0, each.is_keyframe, not each.is_discard) for each in filled]
    if fault := _packet_fault(packets):
        return fault
    # The second key frame tests seeking: with intra refresh it is not a whole picture.
    keys = [(number, each.stamp) for number, each in enumerate(packets) if each.is_key]
    return (
        "a comparison of the two failed" if any(_differs(path, fps, *k) for k in keys[:2]) else ""
    )


def decord_fault(path: AnyPath, fps: float | None) -> str:
    """Return a warning if decord would give other frames than PyAV, and otherwise nothing."""
    require("decord", extra="decord", feature='decoder="decord"')
    with FileReader(path, fps, threads=1) as file:  # decord has no limits, and follows playlists
        _, first = next(file.pictures())
        fault = "it does not mirror" if orientation(first)[1] else ""
    try:
        fault = fault or _fault(path, fps)
    except (av.FFmpegError, VideoError):
        fault = "it cannot read them"
    return fault and f"decord cannot give the frames of {path} ({fault}), so PyAV read them"


def open_with_decord(path: AnyPath, fps: float | None, threads: int) -> Reader:
    if not (warning := decord_fault(path, fps)):
        return DecordReader(path, fps, threads)
    reader = FileReader(path, fps, threads)
    reader.warnings.append(warning)
    return reader
