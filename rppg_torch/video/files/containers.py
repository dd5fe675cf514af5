"""Opening and decoding a video file, and what its header says of its clock."""

import gc
import math
import os
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import av
from av.codec.hwaccel import HWAccel
from av.container import InputContainer as Container

from rppg_torch._system.streams import AnyPath, ReadError, Stream
from rppg_torch.errors import VideoError
from rppg_torch.video.reader import MAX_FPS, MAX_SIDE_PX, check_file

CLOCKLESS = ("h264", "hevc", "m4v", "mjpeg", "obu")  # bare streams: FFmpeg invents 25 fps
COUNTED = ("mpegvideo",)  # a bare stream that does state its rate
# Only formats that hold their own pictures. FFmpeg refuses any other before it parses the file,
# so no playlist, manifest or script is ever followed.
CONTAINERS = (
    *("mov", "avi", "matroska", "mpegts", "mpeg", "flv", "asf", "ogg", "mxf", "nut", "ivf"),
    *("yuv4mpegpipe", "gif", "dv", *CLOCKLESS, *COUNTED),
)
PLAYLIST = re.compile(
    rb"#EXTM3U|ffconcat|^file |<MPD|\[playlist\]|<playlist|<asx|^v=0|^\w+://", re.I | re.M
)
COUNTED_PACKETS = 100
CAPTURE_TAG = "com.android.capture.fps"
# Phones also write that tag in real time, when dim light can lower the true rate a long way.
SPEED_CHANGE, LEAST_PLAYBACK_FPS = 1.5, 20.0

Picture = av.VideoFrame | None  # None stands for damage
Opener = Callable[[], tuple[Container, av.VideoStream]]

# Freeing a decoder waits for its threads, which a forked child lacks. So a child must never collect
# one that it inherited as garbage, whether we opened it or the user did.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=gc.freeze)


class _Quiet:
    """A stream for FFmpeg, through which no error can pass. `check_reading` raises it later."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._file = stream, stream.open()
        self.seek, self.tell = self._file.seek, self._file.tell

    def read(self, count: int) -> bytes:
        try:
            return self._file.read(count)
        except ReadError as error:
            self._stream.failure = error
            return b""


def _for_ffmpeg(path: AnyPath) -> Any:
    return _Quiet(path) if isinstance(path, Stream) else f"file:{path}"


def check_reading(path: AnyPath) -> None:
    """Raise the error of a stream that failed, which FFmpeg took for the end or for damage."""
    if isinstance(path, Stream) and (failure := path.failure):
        path.failure = None
        raise failure


def open_container(
    path: AnyPath, hardware: HWAccel | None = None
) -> tuple[Container, av.VideoStream]:
    """Open a file's video stream, or say why there is none."""
    head = check_file(path)
    guards = {
        "format_whitelist": ",".join(CONTAINERS),
        "protocol_whitelist": "file",
        "max_pixels": str(2 * MAX_SIDE_PX**2),
    }
    try:
        container = av.open(
            _for_ffmpeg(path), "r", options=guards, metadata_errors="ignore", hwaccel=hardware
        )
    except (av.FFmpegError, ValueError) as error:
        check_reading(path)
        if PLAYLIST.search(head):
            raise VideoError(
                f"{path} is a playlist or names other files, and is not followed; "
                "give the video file itself"
            ) from error
        raise VideoError(
            f"{path} is not a video, or its header is damaged; give a complete MP4, MOV, AVI, "
            "MKV or WebM file"
        ) from error
    cover_art = av.stream.Disposition.attached_pic
    streams = [s for s in container.streams.video if s.codec_context]
    streams = [s for s in streams if not s.disposition & cover_art]
    if not streams:
        container.close()
        check_reading(path)
        raise VideoError(f"{path} has no video stream that can be decoded; give a video file")
    stills = _still_pictures(path, guards) if len(streams) > 1 else set()
    return container, max(streams, key=lambda s: (s.index not in stills, s.width * s.height))


def _still_pictures(path: AnyPath, guards: dict[str, str]) -> set[int]:
    """Return the tracks that hold one picture. Matroska does not say, so packets are counted."""
    with av.open(_for_ffmpeg(path), "r", options=guards, metadata_errors="ignore") as container:
        counts = Counter[int]()
        with suppress(av.FFmpegError, IndexError):
            packets = islice(container.demux(*container.streams.video), COUNTED_PACKETS)
            counts.update(packet.stream.index for packet in packets if packet.size)
        return {s.index for s in container.streams.video if (s.frames or counts[s.index]) <= 1}


def pixel_aspect(stream: av.VideoStream) -> float:
    return float(stream.sample_aspect_ratio or 1)


def decode(stream: av.VideoStream, packets: Iterable[av.Packet]) -> Iterator[Picture]:
    """Yield every picture of these packets, and None for each packet that is damaged."""
    for packet in chain(packets, [None]):
        try:
            yield from stream.codec_context.decode(packet)
        except MemoryError:  # which is no fault of the file's
            raise
        except av.FFmpegError:
            yield None


def prime(container: Container, stream: av.VideoStream) -> None:
    """Show a decoder the first packet, before it starts at a later one.

    Only that packet names x264's build, by which FFmpeg makes up for its faults: without it, 4:4:4
    from before 2017 is garbage.
    """
    if stream.codec.name == "h264":
        with suppress(av.FFmpegError, IndexError):
            deque(decode(stream, islice(container.demux(stream), 1)), 0)
        stream.codec_context.flush_buffers()


def header_duration_s(container: Container, stream: av.VideoStream) -> float | None:
    if container.format.name in COUNTED:  # FFmpeg guesses its length from its bit rate
        return None
    if container.format.name == "avi" and stream.frames and stream.time_base:
        return float(stream.frames * stream.time_base)  # its duration shrinks with the file
    if stream.duration and stream.time_base:
        return float(stream.duration * stream.time_base)
    start_s = float((stream.start_time or 0) * (stream.time_base or 0))
    if tag := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", "")):
        return 3600 * int(tag[1]) + 60 * int(tag[2]) + float(tag[3]) - start_s
    if container.duration and len(container.streams) == 1:
        return container.duration / av.time_base - start_s
    return None


def capture_fps(container: Container, stream: av.VideoStream) -> float | None:
    """Return the true rate of slow motion or a time lapse, whose timestamps are for playing."""
    try:
        captured = float((container.metadata | stream.metadata)[CAPTURE_TAG])
    except (KeyError, ValueError):
        return None
    played = float(stream.average_rate or 0)
    if not 0 < captured <= MAX_FPS or played < LEAST_PLAYBACK_FPS:
        return None
    return captured if abs(math.log(captured / played)) >= math.log(SPEED_CHANGE) else None
