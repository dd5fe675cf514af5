"""Folders of images, and TIFF files of many pages."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import cv2
import numpy as np

from rppg_torch._system.streams import AnyPath, Stream
from rppg_torch.errors import VideoError
from rppg_torch.video.arrays.in_memory import to_chunk
from rppg_torch.video.chunk import Chunk
from rppg_torch.video.images.times import HALF_DAY, times_beside, times_in_names
from rppg_torch.video.reader import MAX_DURATION_S, Reader, check_file

STACK_SUFFIXES = (".tif", ".tiff")
IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".webp", ".ppm", ".pgm", ".pnm", *STACK_SUFFIXES}
DEEP_COLOR = cv2.IMREAD_COLOR | cv2.IMREAD_ANYDEPTH
# The third number of a binary PGM or PPM is its white, by which OpenCV does not scale.
NETPBM_WHITE = re.compile(rb"P[56](?:(?:\s|#[^\n]*\n)+([0-9]+)){3}")
STACK_PAGES = 32  # decoded at a time
MAX_BUFFER_BYTES = 2**31 - 1  # OpenCV's limit


def natural_key(name: str) -> list[int | str]:
    """Order names so that 2 comes before 10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def list_images(folder: Any) -> list[Any]:
    """Return the images that share the folder's commonest pattern of name, in natural order."""
    try:
        paths = [p for p in folder.iterdir() if p.is_file() and p.suffix.lower() in IMAGE_SUFFIXES]
    except OSError as error:
        raise VideoError(f"{folder} cannot be read ({error.strerror}); check the path") from error
    paths = sorted((p for p in paths if p.name[0] != "."), key=lambda p: natural_key(p.name))
    patterns = [re.sub(r"[0-9]+", "#", HALF_DAY.sub("", path.stem.casefold())) for path in paths]
    commonest = Counter(patterns).most_common(1)
    return [path for path, pattern in zip(paths, patterns) if pattern == commonest[0][0]]


def _full_scale(pixels: np.ndarray, head: bytes) -> np.ndarray:
    match = NETPBM_WHITE.match(head)
    if not match or int(match[1]) in (0, np.iinfo(pixels.dtype).max):
        return pixels
    return (pixels * (65535 / int(match[1]))).round().clip(max=65535).astype(np.uint16)


class ImageReader(Reader):
    def __init__(self, folder: AnyPath, fps: float | None = None) -> None:
        super().__init__(str(folder), fps)
        paths = list_images(folder)
        if not paths:
            raise VideoError(
                f"{folder} is a folder with no images; give a video, or use batch for many videos"
            )
        if (time_s := times_in_names(paths)) is not None:
            paths = [paths[index] for index in np.argsort(time_s, kind="stable")]
        if fps:
            time_s = np.arange(len(paths)) / fps
        self.paths = paths
        self.time_s = times_beside(cast(Path, folder), paths) if time_s is None else np.sort(time_s)
        self.claim_duration(float(self.time_s[-1]))

    def read(self, index: int) -> Chunk | None:
        """Return one image, or None if it is damaged."""
        try:
            data = np.frombuffer(self.paths[index].read_bytes(), np.uint8)
            pixels = cv2.imdecode(data, DEEP_COLOR)
        except (OSError, cv2.error):
            return None
        if pixels is None or pixels.dtype not in (np.uint8, np.uint16):
            return None
        self.check_size(*pixels.shape[:2])
        rgb = _full_scale(cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB), data[:1024].tobytes())
        return Chunk.from_rgb([self.time_s[index]], rgb[None])

    def frames(self) -> Iterator[Chunk]:
        size, count, wanted = None, 0, self.span.among(self.time_s)
        for frame in filter(None, map(self.read, wanted)):
            size, count = size or frame.size, count + 1
            yield frame.fitted(size)
        if wanted and not count:
            raise VideoError(f"no image in {self.name} can be decoded; copy them again")
        if count < len(wanted):
            self.warnings.append(f"{self.name} has damaged images: read {count} of {len(wanted)}")


def is_stack(path: AnyPath) -> bool:
    return path.suffix.lower() in STACK_SUFFIXES


class StackReader(Reader):
    """A TIFF file with a frame on each page."""

    def __init__(self, path: AnyPath, fps: float | None) -> None:
        super().__init__(str(path), fps)
        check_file(path)
        self._path = path
        self._data = (
            np.frombuffer(path.read_bytes(), np.uint8) if isinstance(path, Stream) else None
        )
        if len(first := self._pages(0, 2)) < 2:
            kind = "a single picture" if first else "a damaged TIFF file"
            raise VideoError(f"{path} is {kind}, not a video; give a stack, or a folder of images")
        if fps is None:
            raise VideoError(f"{path} has no clock; give its fps")
        self._fps, self._size = fps, (first[0].shape[0], first[0].shape[1])
        self.check_size(*self._size)

    def _pages(self, start: int, stop: int) -> list[np.ndarray]:
        data = np.memmap(str(self._path), np.uint8, "r") if self._data is None else self._data
        try:
            if len(data) > MAX_BUFFER_BYTES:  # by name only then, since Windows may refuse one
                return [*cv2.imreadmulti(str(self._path), start, stop - start, flags=DEEP_COLOR)[1]]
            return [*cv2.imdecodemulti(data, DEEP_COLOR, range=(start, stop))[1]]
        except cv2.error:
            return []

    def frames_at(self, wanted: range) -> Iterator[Chunk]:
        for start in wanted[::STACK_PAGES]:
            pages = self._pages(start, min(start + STACK_PAGES, wanted.stop))
            for number, page in enumerate(pages, start):
                try:
                    yield to_chunk([number / self._fps], page[None, ..., ::-1]).fitted(self._size)
                except (TypeError, ValueError) as error:
                    raise VideoError(f"{self.name}: {error}") from error
            if len(pages) < STACK_PAGES:
                return

    def frames(self) -> Iterator[Chunk]:
        edges_s = (self.span.start_s, self.span.stop_s or MAX_DURATION_S)
        return self.frames_at(range(*(math.ceil(edge * self._fps - 1e-6) for edge in edges_s)))
