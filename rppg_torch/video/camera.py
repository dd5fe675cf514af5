"""Cameras, through OpenCV. Tested with a file standing in for the device."""

import sys
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from threading import Condition

import cv2
import numpy as np

from rppg_torch.errors import VideoError
from rppg_torch.video.chunk import Chunk
from rppg_torch.video.reader import Reader

WAITING_BYTES = 2**28  # of frames that are not yet measured: 10 s at 640 x 480
PERMISSIONS = {  # On a Mac the first attempt fails even while the user is being asked.
    "darwin": "System Settings > Privacy & Security > Camera",
    "win32": "Settings > Privacy & security > Camera",
}


def _remedy() -> str:
    remedy = "check that it is connected and that no other program is using it"
    if settings := PERMISSIONS.get(sys.platform):
        remedy += f", give this terminal permission in {settings}, and try again"
    return remedy


class CameraReader(Reader):
    """Captures on a thread of its own, since some drivers drop what is not fetched at once.

    Frames are timed by the driver if it gives times, and otherwise as they arrive.
    """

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
            raise VideoError(f"{self.name} cannot be opened; {_remedy()}")
        self._waiting, self._changed = deque[tuple[float, np.ndarray]](), Condition()
        self._is_open, self._dropped = True, 0
        self._thread = ThreadPoolExecutor(1, "rppg-camera")

    def close(self) -> None:
        self._is_open = False
        self._thread.shutdown()
        self._capture.release()
        if self._dropped:
            self.warnings.append(
                f"{self._dropped} frames of {self.name} were dropped, since measuring fell behind"
            )

    def _timed(self) -> Iterator[tuple[float, np.ndarray]]:
        time_s, last = 0.0, None
        while self._is_open and (read := self._capture.read())[0]:
            now = self._capture.get(cv2.CAP_PROP_POS_MSEC) / 1000, time.monotonic()
            if last is not None:
                time_s += now[0] - last[0] if 0 < now[0] - last[0] < 1 else now[1] - last[1]
            last = now
            yield time_s, read[1]

    def _fetch(self) -> None:
        try:
            for time_s, pixels in self._timed():
                with self._changed:
                    if len(self._waiting) * pixels.nbytes >= WAITING_BYTES:
                        self._waiting.popleft()
                        self._dropped += 1
                    self._waiting.append((time_s, pixels))
                    self._changed.notify()
        finally:
            with self._changed:
                self._is_open = False
                self._changed.notify()

    def _next(self) -> tuple[float, np.ndarray] | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or not self._is_open)
            return self._waiting.popleft() if self._waiting else None

    def frames(self) -> Iterator[Chunk]:
        fetching = self._thread.submit(self._fetch)
        for time_s, pixels in iter(self._next, None):
            yield Chunk.from_rgb([time_s], pixels[None, ..., ::-1])
        raise VideoError(
            f"{self.name} stopped giving frames; {_remedy()}"
        ) from fetching.exception()
