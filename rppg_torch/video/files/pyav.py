"""Video files, through PyAV."""

from collections.abc import Iterable, Iterator
from itertools import dropwhile, islice

import av

from rppg_torch._system.streams import AnyPath
from rppg_torch.errors import VideoError
from rppg_torch.video.chunk import Chunk
from rppg_torch.video.files import containers
from rppg_torch.video.files.decoding import Decoding
from rppg_torch.video.files.pixel_formats import Converter
from rppg_torch.video.files.thinning import Thinner
from rppg_torch.video.reader import Reader, Span

RESTART_S = 1.0  # a clock that steps back by more than this has restarted
PROGRESSIVE = 1  # FFmpeg's field order; 0 is unknown, and those above are interlaced
SLACK_S = 0.5  # a header's duration may exceed the frames' by this with nothing lost


class FileReader(Reader):
    """Reads what can be read of a file. `threads=0` lets the decoder use every core."""

    def __init__(
        self, path: AnyPath, fps: float | None = None, threads: int = 0, gpu: int | None = None
    ) -> None:
        super().__init__(str(path), fps)
        self._path, self._decoding = path, Decoding(path, threads, gpu)
        self.stamps: list[int | None] = []  # of the pictures so far
        self._can_seek = self._container.format.name.startswith(("mov", "matroska"))  # exactly
        try:
            self.check_size(self._stream.height, self._stream.width)
            self._set_clock()
        except VideoError:
            self.close()
            raise

    @property
    def _container(self) -> containers.Container:
        return self._decoding.container

    @property
    def _stream(self) -> av.VideoStream:
        return self._decoding.stream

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
            self._decoding.thinner = Thinner(self._stream, self._tick_s, self._step_s, least_fps)

    def _planned(self) -> Decoding:
        """Return the decoding, once it knows which frames are wanted, and how."""
        self._decoding.may_hold_frames = self.may_hold_frames and not self.span.start_s
        self._decoding.reads_to_end = self.span == Span()
        return self._decoding

    def is_slow(self) -> bool:
        return self._planned().is_slow()

    def close(self) -> None:
        self._decoding.close()

    def _decoded_near_span(self) -> Iterator[av.VideoFrame]:
        """Yield the first picture, which starts the clock, and skip what is safe to skip."""
        pictures, start_s = self._planned().pictures(), self.span.start_s
        if (first := next(pictures, None)) is None:
            return
        yield first
        origin = first.pts
        if start_s > 0 and self._can_seek and not self.fps and self._tick_s and origin is not None:
            sought = self._decoding.sought(origin + int(start_s / self._tick_s), self._tick_s)
            pictures = dropwhile(lambda picture: picture.pts == origin, sought)
        yield from pictures

    def pictures(self) -> Iterator[tuple[float, av.VideoFrame]]:
        """Yield each picture of the span with its time, which never runs backwards."""
        tick, step, kind = self._tick_s, self._step_s, self._container.format.name
        # AVI has no presentation times: its chunks are evenly spaced in decoding order.
        field = "dts" if kind == "avi" else "pts"
        decoding, thinner = self._decoding, self._decoding.thinner
        origin, now, count = None, -step, 0
        for picture in self._decoded_near_span():
            decoding.damaged += picture.is_corrupt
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
            if thinner and stamp is not None:
                earlier_s = (now + (k - stamp) * tick for k in thinner.left_out_before(stamp))
                self.left_out_s += [each for each in earlier_s if each in self.span]
            if self.span.has_ended(time_s):
                self._claimed_s = None  # the rest is not missing
                break
            count += 1
            if self.span.has_begun(time_s):
                self.stamps.append(stamp)
                yield time_s, picture
            else:
                decoding.damaged = 0
        containers.check_reading(self._path)
        if not count:
            raise VideoError(f"{self.name} has no frame that can be decoded; copy it again")
        self._report_losses(now + step, count)
        self.bits_per_pixel = decoding.bits_a_frame / (picture.width * picture.height)

    def _report_losses(self, read_s: float, count: int) -> None:
        if self._claimed_s and read_s < self._claimed_s - SLACK_S:
            self.warnings.append(
                f"{self.name} is cut short or damaged: read {read_s:.1f} s of "
                f"{self._claimed_s:.1f} s"
            )
        elif damaged := self._decoding.damaged:
            self.warnings.append(
                f"{self.name} is damaged in {damaged} place(s): read {count} frames "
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
            sought = self._decoding.sought(stamp, self._tick_s)
            pictures = (p for p in sought if p.pts is not None and p.pts >= stamp)
        else:
            pictures = (picture for _, picture in islice(self.pictures(), wanted.start, None))
        timed = ((0.0, each) for each in islice(pictures, len(wanted)))
        converter = Converter(containers.pixel_aspect(self._stream), size, through_rgb=True)
        return self._converted(converter, timed)
