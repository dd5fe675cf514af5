"""Video files, through PyAV."""

from collections.abc import Iterable, Iterator
from itertools import chain, dropwhile, islice
from operator import attrgetter
from typing import TypeVar

import av

from rppg_torch._system.cores import usable_cores
from rppg_torch._system.streams import AnyPath
from rppg_torch.errors import VideoError
from rppg_torch.video.chunk import Chunk, frames_in_chunk
from rppg_torch.video.files import containers, groups, hardware
from rppg_torch.video.files.pixel_formats import Converter
from rppg_torch.video.files.tail import decode_to_the_end
from rppg_torch.video.files.thinning import Thinner
from rppg_torch.video.reader import MAX_SIDE_PX, Reader, Span

RESTART_S = 1.0  # a clock that steps back by more than this has restarted
# A seek goes by decoding times, so in an open GOP it can land after the frame asked for.
SEEK_EARLY_S = (0.0, 1.0, 10.0)
PROGRESSIVE = 1  # FFmpeg's field order; 0 is unknown, and those above are interlaced
USUAL_GROUP = 250  # frames, of x264
SLACK_S = 0.5  # a header's duration may exceed the frames' by this with nothing lost

T = TypeVar("T")


def _in_bursts(items: Iterable[T], count: int) -> Iterator[T]:
    """Take so many at a time. Decoding a frame empties the cache, which slows all code after it."""
    items = iter(items)
    while burst := [*islice(items, count)]:
        yield from burst


def _prepare(stream: av.VideoStream, threads: int) -> None:
    stream.thread_type, stream.thread_count = "AUTO", threads
    stream.codec_context.options = {"max_pixels": str(2 * MAX_SIDE_PX**2)}


class FileReader(Reader):
    """Reads what can be read of a file. `threads=0` lets the decoder use every core."""

    def __init__(
        self, path: AnyPath, fps: float | None = None, threads: int = 0, gpu: int | None = None
    ) -> None:
        super().__init__(str(path), fps)
        self._path, self._threads, self._gpu = path, threads, gpu
        self._thinner: Thinner | None = None
        self._groups: groups.GroupDecoder | None = None
        self._open()
        self._damaged = self._bytes = self._packet_count = 0
        self.stamps: list[int | None] = []  # of the pictures so far
        self._can_seek = self._container.format.name.startswith(("mov", "matroska"))  # exactly
        try:
            self.check_size(self._stream.height, self._stream.width)
            self._set_clock()
        except VideoError:
            self.close()
            raise

    def _open_in_hardware(self, gpu: int) -> tuple[containers.Container, av.VideoStream]:
        try:
            with hardware.accelerator(gpu) as accelerator:
                return containers.open_container(self._path, accelerator)
        except (VideoError, RuntimeError, AssertionError):
            return containers.open_container(self._path)  # which raises if the file is at fault

    def _open(self) -> None:
        if self._gpu is None:
            self._container, stream = containers.open_container(self._path)
        else:
            self._container, stream = self._open_in_hardware(self._gpu)
        # Each thread would take one of a GPU's few surfaces, and gain nothing.
        _prepare(stream, self._threads if self._gpu is None else 1)
        self._stream = stream

    def _set_clock(self) -> None:
        container, stream, fps = self._container, self._stream, self.fps
        if fps is None and container.format.name in containers.CLOCKLESS:
            raise VideoError(f"{self.name} is a bare stream with no timestamps; give its fps")
        pace = 1.0  # true seconds in each of the file's
        if fps is None and (captured := containers.capture_fps(container, stream)):
            pace = float(stream.average_rate or 0) / captured
            self.warnings.append(
                f"{self.name} was shot at {captured:g} fps and plays at {pace * captured:.3g}, by "
                "its Android tag, so its clock was corrected; give fps to override that"
            )
        self._tick_s = pace * float(stream.time_base or 0)
        self._step_s = pace / float(stream.guessed_rate or stream.average_rate or 30)
        self._claimed_s = pace * (containers.header_duration_s(container, stream) or 0) or None
        if fps and stream.frames:
            self.claim_duration(stream.frames / fps)
        elif self._claimed_s and not fps:
            self.claim_duration(self._claimed_s)

    def thin_to(self, least_fps: float) -> None:
        # Where times are counted, or go by the order of decoding, every frame has to be seen.
        kind = self._container.format.name
        stamped = kind not in ("avi", *containers.COUNTED) and not self.fps and self._tick_s
        # An interlaced frame may be two packets, of which neither can go alone.
        whole = self._stream.codec_context.field_order <= PROGRESSIVE
        if stamped and whole and self._stream.codec.name in Thinner.CODECS:
            self._thinner = Thinner(self._stream, self._tick_s, self._step_s, least_fps)

    def _open_for_one_core(self) -> tuple[containers.Container, av.VideoStream]:
        container, stream = containers.open_container(self._path)
        _prepare(stream, 1)
        containers.prime(container, stream)
        return container, stream

    def _takes_groups(self) -> bool:
        is_wanted = self.may_hold_frames and not self.span.start_s and self._gpu is None
        is_h264 = self._stream.codec.name == "h264" and bool(self._stream.format)
        return is_wanted and is_h264 and (self._threads or usable_cores()) == groups.CORES

    def is_slow(self) -> bool:
        in_groups = self._takes_groups() and groups.most_packets(self._stream) >= USUAL_GROUP
        return self._gpu is None and not in_groups

    def close(self) -> None:
        if self._groups:
            self._groups.close()
            self._groups = None  # it refers to this reader, whose decoder would outlive its use
        # A decoder's threads can hang at exit if they still hold frames.
        if self._stream.codec_context.is_open:
            self._stream.codec_context.flush_buffers()
        self._container.close()

    def _packets(self) -> Iterator[av.Packet]:
        """Yield those that are to be decoded."""
        if self._thinner:
            self._thinner.restart()
        try:
            for packet in filter(attrgetter("size"), self._container.demux(self._stream)):
                self._bytes, self._packet_count = self._bytes + packet.size, self._packet_count + 1
                if not (self._thinner and self._thinner.leaves_out(packet)):
                    yield packet
        except (av.FFmpegError, IndexError):  # IndexError: damage that looks like a new stream
            self._damaged += 1

    def _pictures_and_damage(self) -> Iterator[containers.Picture]:
        if self._gpu is not None:
            pictures = containers.decode(self._stream, self._packets())
            if hardware.is_on_gpu(first := next(pictures, None)):
                yield from chain([first], pictures)
                return
            kind = f" in {self._stream.format.name}" if self._stream.format else ""
            hardware.say_once(f"cannot decode {self._stream.codec.name}{kind}")
            self.close()
            self._gpu = None
            self._open()
        packets = self._packets()
        if self._takes_groups():
            self._groups = groups.GroupDecoder(self._stream, self._open_for_one_core)
            yield from self._groups.pictures(packets)
            packets = self._groups.rest
        if self._threads != 1:
            yield from decode_to_the_end(self._stream, packets, self._open_for_one_core)
        elif self.span != Span() or not self._thinner:  # Frames that are sought are wanted at once.
            yield from containers.decode(self._stream, packets)
        else:
            burst = frames_in_chunk(3 * self._stream.width * self._stream.height)
            yield from _in_bursts(
                containers.decode(self._stream, _in_bursts(packets, burst)), burst
            )

    def _decoded(self) -> Iterator[av.VideoFrame]:
        for picture in self._pictures_and_damage():
            if picture is None:
                self._damaged += 1
            else:
                yield picture

    def _sought(self, stamp: int) -> Iterator[av.VideoFrame]:
        """Return the pictures from a key frame that is not after `stamp`, or from the start."""
        for early_s in SEEK_EARLY_S:
            try:
                self._container.seek(stamp - int(early_s / self._tick_s), stream=self._stream)
            except av.FFmpegError:  # it has no index
                break
            pictures = dropwhile(lambda picture: not picture.key_frame, self._decoded())
            if (key := next(pictures, None)) is None or key.pts is None:
                break
            if key.pts <= stamp:
                return chain([key], pictures)
        self.close()
        self._open()
        return self._decoded()

    def _decoded_near_span(self) -> Iterator[av.VideoFrame]:
        """Yield the first picture, which starts the clock, and skip what is safe to skip."""
        pictures, start_s = self._decoded(), self.span.start_s
        if (first := next(pictures, None)) is None:
            return
        yield first
        origin = first.pts
        if start_s > 0 and self._can_seek and not self.fps and self._tick_s and origin is not None:
            sought = self._sought(origin + int(start_s / self._tick_s))
            pictures = dropwhile(lambda picture: picture.pts == origin, sought)
        yield from pictures

    def pictures(self) -> Iterator[tuple[float, av.VideoFrame]]:
        """Yield each picture of the span with its time, which never runs backwards."""
        tick, step, kind = self._tick_s, self._step_s, self._container.format.name
        # AVI has no presentation times: its chunks are evenly spaced in decoding order.
        field = "dts" if kind == "avi" else "pts"
        origin, now, count = None, -step, 0
        for picture in self._decoded_near_span():
            self._damaged += picture.is_corrupt
            self.check_size(picture.height, picture.width)
            stamp = None if kind in containers.COUNTED else getattr(picture, field)
            if stamp is None:
                now += step
            else:
                if origin is None or stamp * tick - origin < now - RESTART_S:
                    origin = stamp * tick - (now + step)
                now = max(now, stamp * tick - origin)
            time_s = count / self.fps if self.fps else now
            self.check_duration(time_s)
            if self._thinner and stamp is not None:
                earlier_s = (now + (k - stamp) * tick for k in self._thinner.left_out_before(stamp))
                self.left_out_s += [each for each in earlier_s if each in self.span]
            if self.span.has_ended(time_s):
                self._claimed_s = None  # the rest is not missing
                break
            count += 1
            if self.span.has_begun(time_s):
                self.stamps.append(stamp)
                yield time_s, picture
            else:
                self._damaged = 0
        containers.check_reading(self._path)
        if not count:
            raise VideoError(f"{self.name} has no frame that can be decoded; copy it again")
        self._report_losses(now + step, count)
        self.bits_per_pixel = (
            8 * self._bytes / (self._packet_count * picture.width * picture.height)
        )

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

    def _converted(
        self, converter: Converter, timed: Iterable[tuple[float, av.VideoFrame]]
    ) -> Iterator[Chunk]:
        try:
            yield from converter.chunks(timed)
        except (av.FFmpegError, ValueError) as error:
            raise VideoError(
                f"{self.name} has pixels in {self._stream.codec_context.pix_fmt}, which cannot be "
                "converted; encode it again as YUV or RGB"
            ) from error

    def frames(self) -> Iterator[Chunk]:
        return self._converted(Converter(containers.pixel_aspect(self._stream)), self.pictures())

    def frames_at(
        self, wanted: range, stamp: int | None, size: tuple[int, int] | None
    ) -> Iterator[Chunk]:
        """Yield frames by number, of which the first had this `stamp`, as decord converts them."""
        if wanted.start and stamp is not None and self._can_seek and self._tick_s:
            containers.prime(self._container, self._stream)
            pictures = (p for p in self._sought(stamp) if p.pts is not None and p.pts >= stamp)
        else:
            pictures = (picture for _, picture in islice(self.pictures(), wanted.start, None))
        timed = ((0.0, each) for each in islice(pictures, len(wanted)))
        converter = Converter(containers.pixel_aspect(self._stream), size, through_rgb=True)
        return self._converted(converter, timed)
