"""Video files, through PyAV."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import av

from rppg_torch.errors import VideoError
from rppg_torch.video.frame import Frame
from rppg_torch.video.pixel_formats import FrameConverter
from rppg_torch.video.reader import MAX_SIDE_PX, Reader, check_file

CLOCKLESS = ("h264", "hevc", "m4v", "mjpeg", "obu")  # bare streams: FFmpeg invents 25 fps
# Only formats that hold their own pictures. FFmpeg refuses any other before it parses the file,
# so no playlist, manifest or script is ever followed.
CONTAINERS = (
    *("mov", "avi", "matroska", "mpegts", "mpeg", "flv", "asf", "ogg", "mxf", "nut", "ivf"),
    *("yuv4mpegpipe", "gif", "dv", *CLOCKLESS),
)
PLAYLIST = re.compile(
    rb"#EXTM3U|ffconcat|^file |<MPD|\[playlist\]|<playlist|<asx|^v=0|^\w+://", re.I | re.M
)
RESTART_S = 1.0  # a clock that steps back by more than this has restarted
SEEK_EARLY_S = 1.0  # in an open GOP, a seek can land some frames after the one asked for
SLACK_S = 0.5  # a header's duration may exceed the frames' by this with nothing lost


def open_container(path: Path) -> tuple[av.container.InputContainer, av.VideoStream]:
    """Open a file's video stream, or say why there is none."""
    head = check_file(path)
    guards = {
        "format_whitelist": ",".join(CONTAINERS),
        "protocol_whitelist": "file",
        "max_pixels": str(2 * MAX_SIDE_PX**2),
    }
    try:
        container = av.open(f"file:{path}", options=guards, metadata_errors="ignore")
    except (av.FFmpegError, ValueError) as error:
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
        raise VideoError(f"{path} has no video stream that can be decoded; give a video file")
    return container, max(streams, key=lambda s: (s.frames != 1, s.width * s.height))


class FileReader(Reader):
    """Reads what can be read of a file. `threads=0` lets the decoder use every core."""

    def __init__(self, path: Path, fps: float | None = None, threads: int = 0) -> None:
        super().__init__(str(path), fps)
        self._container, self._stream = open_container(path)
        self._damaged = self._bytes = self._packet_count = 0
        self.stamp: int | None = None  # of the last picture
        self.can_seek = self._container.format.name.startswith(("mov", "matroska"))  # exactly
        stream = self._stream
        try:
            if fps is None and self._container.format.name in CLOCKLESS:
                raise VideoError(f"{path} is a bare stream with no timestamps; give its fps")
            self.check_size(stream.height, stream.width)
            self._claimed_s = self._header_duration_s()
            if fps and stream.frames:
                self.claim_duration(stream.frames / fps)
            elif self._claimed_s and not fps:
                self.claim_duration(self._claimed_s)
        except VideoError:
            self.close()
            raise
        stream.thread_type, stream.thread_count = "AUTO", threads
        frame_threads = stream.codec.capabilities & av.codec.Capabilities.frame_threads
        self.works_ahead = threads != 1 and bool(frame_threads)
        stream.codec_context.options = {"max_pixels": str(2 * MAX_SIDE_PX**2)}

    def _header_duration_s(self) -> float | None:
        stream, container = self._stream, self._container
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

    def close(self) -> None:
        # A decoder's threads can hang at exit if they still hold frames.
        if self._stream.codec_context.is_open:
            self._stream.codec_context.flush_buffers()
        self._container.close()

    def _packets(self) -> Iterator[av.Packet | None]:
        try:
            yield from (packet for packet in self._container.demux(self._stream) if packet.size)
        except (av.FFmpegError, IndexError):  # IndexError: damage that looks like a new stream
            self._damaged += 1
        yield None

    def _decoded(self) -> Iterator[av.VideoFrame]:
        for packet in self._packets():
            if packet is not None:
                self._bytes, self._packet_count = self._bytes + packet.size, self._packet_count + 1
            try:
                yield from self._stream.codec_context.decode(packet)
            except av.FFmpegError:
                self._damaged += 1

    def _decoded_near_span(self) -> Iterator[av.VideoFrame]:
        """Yield the first picture, which starts the clock, and skip what is safe to skip."""
        skip_s, tick = self.span.start_s - SEEK_EARLY_S, self._stream.time_base
        pictures = self._decoded()
        for first in islice(pictures, 1):
            yield first
            if skip_s > 0 and self.can_seek and not self.fps and tick and first.pts is not None:
                with suppress(av.FFmpegError):  # a file with no index is read through
                    self._container.seek(first.pts + int(skip_s / tick), stream=self._stream)
                    pictures = self._decoded()
        yield from pictures

    def pictures(self) -> Iterator[tuple[float, av.VideoFrame]]:
        """Yield each picture of the span with its time, which never runs backwards."""
        tick = float(self._stream.time_base or 0)
        step = 1 / float(self._stream.guessed_rate or self._stream.average_rate or 30)
        # AVI has no presentation times: its chunks are evenly spaced in decoding order.
        field = "dts" if self._container.format.name == "avi" else "pts"
        origin, now, count = None, -step, 0
        for picture in self._decoded_near_span():
            self._damaged += picture.is_corrupt
            self.check_size(picture.height, picture.width)
            stamp = self.stamp = getattr(picture, field)
            if stamp is None:
                now += step
            else:
                if origin is None or stamp * tick - origin < now - RESTART_S:
                    origin = stamp * tick - (now + step)
                now = max(now, stamp * tick - origin)
            time_s = count / self.fps if self.fps else now
            self.check_duration(time_s)
            if self.span.has_ended(time_s):
                self._claimed_s = None  # the rest is not missing
                break
            count += 1
            if self.span.has_begun(time_s):
                yield time_s, picture
            else:
                self._damaged = 0
        if not count:
            raise VideoError(f"{self.name} has no frame that can be decoded; copy it again")
        self._report_losses(now + step, count)
        self.bits_per_pixel = (
            8 * self._bytes / (self._packet_count * picture.width * picture.height)
        )

    def pictures_from(self, stamp: int) -> Iterator[av.VideoFrame]:
        """Seek, and yield the pictures from the one that had this `stamp` on."""
        self._container.seek(stamp, stream=self._stream)
        return (each for each in self._decoded() if each.pts is not None and each.pts >= stamp)

    def _report_losses(self, read_s: float, count: int) -> None:
        if self._claimed_s and read_s < self._claimed_s - SLACK_S:
            self.warnings.append(
                f"{self.name} is cut short or damaged: read {read_s:.1f} s of "
                f"{self._claimed_s:.1f} s"
            )
        elif self._damaged:
            self.warnings.append(
                f"{self.name} is damaged in {self._damaged} place(s): read {count} frames "
                f"over {read_s:.1f} s"
            )

    def frames(self) -> Iterator[Frame]:
        convert = FrameConverter()
        for time_s, picture in self.pictures():
            try:
                frame = convert(time_s, picture)
            except (av.FFmpegError, ValueError) as error:
                raise VideoError(
                    f"{self.name} has pixels in {picture.format.name}, which cannot be converted; "
                    "encode it again as YUV or RGB"
                ) from error
            yield frame
