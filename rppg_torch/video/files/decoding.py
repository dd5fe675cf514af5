"""The choice of decoder for a file's packets: a GPU's, one for each core, or one with threads."""

from collections.abc import Iterable, Iterator
from itertools import chain, dropwhile, islice
from operator import attrgetter
from typing import TypeVar

import av

from rppg_torch._system.cores import usable_cores
from rppg_torch._system.streams import AnyPath
from rppg_torch.errors import VideoError
from rppg_torch.video.chunk import frames_in_chunk
from rppg_torch.video.files import containers, groups, hardware
from rppg_torch.video.files.containers import Container, Picture
from rppg_torch.video.files.tail import decode_to_the_end
from rppg_torch.video.files.thinning import Thinner
from rppg_torch.video.reader import MAX_SIDE_PX

# A seek goes by decoding times, so in an open GOP it can land after the frame asked for.
SEEK_EARLY_S = (0.0, 1.0, 10.0)
USUAL_GROUP = 250  # frames, of x264

T = TypeVar("T")


def _in_bursts(items: Iterable[T], count: int) -> Iterator[T]:
    """Take so many at a time. Decoding a frame empties the cache, which slows all code after it."""
    items = iter(items)
    while burst := [*islice(items, count)]:
        yield from burst


def _prepare(stream: av.VideoStream, threads: int) -> None:
    stream.thread_type, stream.thread_count = "AUTO", threads
    stream.codec_context.options = {"max_pixels": str(2 * MAX_SIDE_PX**2)}


class Decoding:
    """An open file, and its pictures in order. `threads=0` uses every core.

    Attributes:
        thinner: Set it to leave packets out.
        may_hold_frames: Set it to let groups of pictures be decoded side by side.
        reads_to_end: Set it if no frame is wanted sooner than the rest.
        damaged: The number of places that could not be read.
    """

    def __init__(self, path: AnyPath, threads: int, gpu: int | None) -> None:
        self._path, self._threads, self._gpu = path, threads, gpu
        self.thinner: Thinner | None = None
        self.may_hold_frames = self.reads_to_end = False
        self.damaged = self._bytes = self._packet_count = 0
        self._groups: groups.GroupDecoder | None = None
        self._open()

    def _open_in_hardware(self, gpu: int) -> tuple[Container, av.VideoStream]:
        try:
            with hardware.accelerator(gpu) as accelerator:
                return containers.open_container(self._path, accelerator)
        except (VideoError, RuntimeError, AssertionError):
            return containers.open_container(self._path)  # which raises if the file is at fault

    def _open(self) -> None:
        if self._gpu is None:
            self.container, self.stream = containers.open_container(self._path)
        else:
            self.container, self.stream = self._open_in_hardware(self._gpu)
        # Each thread would take one of a GPU's few surfaces, and gain nothing.
        _prepare(self.stream, self._threads if self._gpu is None else 1)
        self._sought_stamp: int | None = None

    def _open_for_one_core(self) -> tuple[Container, av.VideoStream]:
        container, stream = containers.open_container(self._path)
        _prepare(stream, 1)
        containers.prime(container, stream)
        return container, stream

    def close(self) -> None:
        if self._groups:
            self._groups.close()
            self._groups = None  # it refers to this object, whose decoder would outlive its use
        # A decoder's threads can hang at exit if they still hold frames.
        if self.stream.codec_context.is_open:
            self.stream.codec_context.flush_buffers()
        self.container.close()

    @property
    def bits_a_frame(self) -> float:
        return 8 * self._bytes / self._packet_count

    def _cores_for_groups(self) -> int:
        """Return how many cores share the groups of pictures, or 0 if they are not shared."""
        is_h264 = self.stream.codec.name == "h264" and bool(self.stream.format)
        if not (self.may_hold_frames and self._gpu is None and is_h264):
            return 0
        cores = self._threads or usable_cores()
        return cores if cores > 1 else 0

    def is_slow(self) -> bool:
        """Say whether the calling thread does the decoding, or waits for it."""
        in_groups = self._cores_for_groups() and groups.most_packets(self.stream) >= USUAL_GROUP
        return self._gpu is None and not in_groups

    def _packets(self) -> Iterator[av.Packet]:
        """Yield those that are to be decoded."""
        if self.thinner:
            self.thinner.restart()
        try:
            for packet in filter(attrgetter("size"), self.container.demux(self.stream)):
                self._bytes, self._packet_count = self._bytes + packet.size, self._packet_count + 1
                if not (self.thinner and self.thinner.leaves_out(packet)):
                    yield packet
        except (av.FFmpegError, IndexError):  # IndexError: damage that looks like a new stream
            self.damaged += 1

    def _in_software(self) -> Iterator[Picture]:
        packets = self._packets()
        if cores := self._cores_for_groups():
            self._groups = groups.GroupDecoder(self.stream, self._open_for_one_core, cores)
            yield from self._groups.pictures(packets)
            packets = self._groups.rest
        if self._threads != 1:
            yield from decode_to_the_end(self.stream, packets, self._open_for_one_core)
        elif self.reads_to_end and self.thinner:
            burst = frames_in_chunk(3 * self.stream.width * self.stream.height)
            pictures = containers.decode(self.stream, _in_bursts(packets, burst))
            yield from _in_bursts(pictures, burst)
        else:
            yield from containers.decode(self.stream, packets)

    def _in_software_after(self, count: int) -> Iterator[Picture]:
        """Take over from a GPU that gave so many pictures. Only software says what is damage."""
        sought_stamp = self._sought_stamp
        self.close()
        self._gpu = None
        self._open()
        if sought_stamp is not None:
            containers.prime(self.container, self.stream)
            self._seek(sought_stamp)
        pictures = self._in_software()
        for given in islice(filter(None, pictures), count):
            if self.thinner and given.pts is not None:
                self.thinner.left_out_before(given.pts)  # Those have been reported.
        yield from pictures

    def _pictures_and_damage(self) -> Iterator[Picture]:
        if self._gpu is None:
            yield from self._in_software()
            return
        count = 0
        try:
            for picture in hardware.pictures(self.stream, self._packets()):
                count += 1
                yield picture
        except hardware.GaveUpError as error:
            hardware.say_once(str(error))
        else:
            return
        yield from self._in_software_after(count)

    def pictures(self) -> Iterator[av.VideoFrame]:
        """Yield those from the present place on."""
        try:
            for picture in self._pictures_and_damage():
                if picture is None:
                    self.damaged += 1
                else:
                    yield picture
        except MemoryError as error:
            raise VideoError(
                f"there is not enough memory to decode {self._path}; free some, and try again"
            ) from error

    def _seek(self, stamp: int) -> None:
        self.container.seek(stamp, stream=self.stream)
        self._sought_stamp = stamp

    def sought(self, stamp: int, tick_s: float) -> Iterator[av.VideoFrame]:
        """Return the pictures from a key frame that is not after `stamp`, or from the start."""
        for early_s in SEEK_EARLY_S:
            try:
                self._seek(stamp - int(early_s / tick_s))
            except av.FFmpegError:  # it has no index
                break
            pictures = dropwhile(lambda picture: not picture.key_frame, self.pictures())
            if (key := next(pictures, None)) is None or key.pts is None:
                break
            if key.pts <= stamp:
                return chain([key], pictures)
        self.close()
        self._open()
        return self.pictures()
