"""Video files, through decord."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch  # noqa: F401  # decord crashes if it is loaded first

from rppg_torch._extras import require
from rppg_torch.errors import VideoError
from rppg_torch.video.files import FileReader
from rppg_torch.video.frame import Frame
from rppg_torch.video.reader import Reader


class DecordReader(Reader):
    """Gives random access, to 8-bit RGB only. A damaged file is an error."""

    def __init__(self, path: Path, fps: float | None = None, threads: int = 0) -> None:
        super().__init__(str(path), fps)
        decord = require("decord", extra="decord", feature='decoder="decord"')
        FileReader(path, fps).close()  # decord has no limits of its own, and follows playlists
        self._failures = (
            RuntimeError,
            decord.DECORDError,
            decord._ffi.base.DECORDLimitReachedError,
        )
        try:
            self._video = decord.VideoReader(str(path.resolve()), num_threads=threads)
            stamps = self._video.get_frame_timestamp(range(len(self._video)))[:, 0].astype(float)
        except self._failures as error:
            raise self._unreadable() from error
        self.time_s = np.arange(len(stamps)) / fps if fps else stamps - stamps[0]
        self.claim_duration(float(self.time_s[-1]))

    def _unreadable(self) -> VideoError:
        return VideoError(f'decord cannot read {self.name}; use decoder="pyav"')

    def close(self) -> None:
        self._video = None

    def read(self, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield the frames at `indices`, each `(H, W, 3)`."""
        try:
            following = None
            for index in indices:
                yield (self._video.next() if index == following else self._video[index]).asnumpy()
                following = index + 1
        except (*self._failures, StopIteration) as error:
            raise self._unreadable() from error

    def frames(self) -> Iterator[Frame]:
        keys = set(self._video.get_key_indices())
        wanted = [index for index, time_s in enumerate(self.time_s) if time_s in self.span]
        for index, pixels in zip(wanted, self.read(wanted)):
            frame = Frame.from_rgb(float(self.time_s[index]), pixels)
            yield frame._replace(coding=(index in keys, False))
