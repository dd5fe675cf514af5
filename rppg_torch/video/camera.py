"""Cameras, through OpenCV. Tested with a file standing in for the device."""

import time
from collections.abc import Iterator

import cv2

from rppg_torch.errors import VideoError
from rppg_torch.video.chunk import Chunk
from rppg_torch.video.reader import Reader


class CameraReader(Reader):
    """Frames are timed by the driver if it gives times, and otherwise as they arrive."""

    def __init__(self, index: int) -> None:
        super().__init__(f"camera {index}", None)
        # OpenCV moved this between versions. Without it, each backend prints its own failure.
        logging = getattr(cv2.utils, "logging", cv2)
        level = logging.setLogLevel(0)
        try:
            self._capture = cv2.VideoCapture(index)
        finally:
            logging.setLogLevel(level)
        if not self._capture.isOpened():
            raise VideoError(f"{self.name} cannot be opened; check that it is connected and free")

    def close(self) -> None:
        self._capture.release()

    def frames(self) -> Iterator[Chunk]:
        time_s, last = 0.0, None
        while (read := self._capture.read())[0]:
            now = self._capture.get(cv2.CAP_PROP_POS_MSEC) / 1000, time.monotonic()
            if last is not None:
                time_s += now[0] - last[0] if 0 < now[0] - last[0] < 1 else now[1] - last[1]
            last = now
            yield Chunk.from_rgb([time_s], read[1][None, ..., ::-1])
        raise VideoError(f"{self.name} stopped giving frames; check its connection")
