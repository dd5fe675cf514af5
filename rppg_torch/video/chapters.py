"""Several files that a camera split one recording into."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from rppg_torch._system.streams import AnyPath
from rppg_torch.video.chunk import Chunk
from rppg_torch.video.reader import Reader


class ChapterReader(Reader):
    """Each chapter starts one frame after the last ends."""

    def __init__(
        self, paths: Sequence[AnyPath], fps: float | None, open_one: Callable[[AnyPath], Reader]
    ) -> None:
        super().__init__(f"{paths[0]} (and {len(paths) - 1} more)", fps)
        self._paths, self._open = paths, open_one
        self._least_fps: float | None = None
        durations = []
        for path in paths:  # so that a missing one is an error before any is decoded
            with open_one(path) as chapter:
                durations.append(chapter.duration_s)
        if all(durations):
            self.claim_duration(sum(filter(None, durations)))

    def thin_to(self, least_fps: float) -> None:
        self._least_fps = least_fps

    def frames(self) -> Iterator[Chunk]:
        start_s, step_s, size = 0.0, 0.0, None
        for path in self._paths:
            last_s, count, has_ended = 0.0, 0, False
            with self._open(path) as chapter:
                chapter.may_hold_frames = self.may_hold_frames
                if self._least_fps:
                    chapter.thin_to(self._least_fps)
                for chunk in chapter.frames():
                    size, last_s = size or chunk.size, float(chunk.time_s[-1])
                    time_s, count = start_s + chunk.time_s, count + len(chunk)
                    self.check_duration(min(time_s[-1], self.span.stop_s or time_s[-1]))
                    if wanted := self.span.among(time_s):
                        yield replace(chunk, time_s=time_s)[wanted.start : wanted.stop].fitted(size)
                    if has_ended := self.span.has_ended(time_s[-1]):
                        break
            left_out_s = [start_s + each for each in chapter.left_out_s]
            self.left_out_s += [each for each in left_out_s if each in self.span]
            if has_ended:
                return
            steps = count + len(left_out_s) - 1
            step_s = last_s / steps if steps > 0 else step_s
            start_s += last_s + step_s
            self.warnings += chapter.warnings
            self.bits_per_pixel = chapter.bits_per_pixel
