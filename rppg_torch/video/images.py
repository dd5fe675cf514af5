"""Folders of images."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

from rppg_torch.errors import VideoError
from rppg_torch.video.frame import Frame
from rppg_torch.video.reader import Reader

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp", ".ppm", ".pgm"}
EPOCH_S = (946_684_800, 4_102_444_800)  # the years 2000 to 2100
FRAME_STEP_S = (1 / 1000, 1 / 2)  # names that step outside this are counters, not times


def natural_key(name: str) -> list[int | str]:
    """Order names so that 2 comes before 10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def list_images(folder: Path) -> list[Path]:
    """Return the images that share the folder's commonest pattern of name, in natural order."""
    try:
        paths = [p for p in folder.iterdir() if p.suffix.lower() in IMAGE_SUFFIXES and p.is_file()]
    except OSError as error:
        raise VideoError(f"{folder} cannot be read ({error.strerror}); check the path") from error
    paths = sorted((p for p in paths if p.name[0] != "."), key=lambda p: natural_key(p.name))
    patterns = [re.sub(r"[0-9]+", "#", path.stem.casefold()) for path in paths]
    commonest = Counter(patterns).most_common(1)
    return [path for path, pattern in zip(paths, patterns) if pattern == commonest[0][0]]


def times_in_names(paths: list[Path]) -> np.ndarray | None:
    """Read names that end in Unix times (s, ms, us or ns) or in seconds with a decimal point."""
    numbers = [re.findall(r"[0-9]+(?:\.[0-9]+)?", path.stem) for path in paths]
    if len(paths) < 2 or not all(numbers):
        return None
    values = np.array([float(found[-1]) for found in numbers])
    units = [unit for unit in (1, 1e3, 1e6, 1e9) if EPOCH_S[0] < values[0] / unit < EPOCH_S[1]]
    if not units and "." not in numbers[0][-1]:
        return None
    time_s = (values - values.min()) / (units[0] if units else 1)
    step = np.median(np.diff(np.sort(time_s)))
    return time_s if FRAME_STEP_S[0] <= step <= FRAME_STEP_S[1] else None


class ImageReader(Reader):
    def __init__(self, folder: Path, fps: float | None = None) -> None:
        super().__init__(str(folder), fps)
        paths = list_images(folder)
        if not paths:
            raise VideoError(
                f"{folder} is a folder with no images; give a video, or use batch for many videos"
            )
        time_s = times_in_names(paths)
        if time_s is not None:
            paths = [paths[index] for index in np.argsort(time_s)]
        if fps:
            time_s = np.arange(len(paths)) / fps
        if time_s is None:
            raise VideoError(f"the image names in {folder} are not timestamps; give their fps")
        self.paths, self.time_s = paths, np.sort(time_s)
        self.claim_duration(float(self.time_s[-1]))

    def read(self, index: int) -> np.ndarray | None:
        """Return one image as `(H, W, 3)` RGB, or None if it is damaged."""
        try:
            data = np.fromfile(self.paths[index], np.uint8)
            pixels = cv2.imdecode(data, cv2.IMREAD_COLOR | cv2.IMREAD_ANYDEPTH)
        except (OSError, cv2.error):
            return None
        if pixels is None or pixels.dtype not in (np.uint8, np.uint16):
            return None
        self.check_size(*pixels.shape[:2])
        return cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB)

    def frames(self) -> Iterator[Frame]:
        size, count = None, 0
        wanted = [(k, time_s) for k, time_s in enumerate(self.time_s) if time_s in self.span]
        for index, time_s in wanted:
            if (pixels := self.read(index)) is None:
                continue
            size = size or pixels.shape[1::-1]
            if pixels.shape[1::-1] != size:
                pixels = cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)
            count += 1
            yield Frame.from_rgb(float(time_s), pixels)
        if wanted and not count:
            raise VideoError(f"no image in {self.name} can be decoded; copy them again")
        if count < len(wanted):
            self.warnings.append(f"{self.name} has damaged images: read {count} of {len(wanted)}")
