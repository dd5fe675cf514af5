"""What face detectors share. Each returns square boxes from the brows to the chin, `(faces, 4)`."""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import cv2
import numpy as np

from rppg_torch.video.chunk import Chunk

NEARBY_MARGIN = 0.3  # of the box's side, searched on each side of a known face
NEARBY_SIZES = (0.75, 1.35)  # of the box's side
FOREHEAD_AND_CHEEKS = np.array([0.25, 0.1, -0.25, -0.45])  # of the side, from each edge of a box
REDDISH = 1.05  # skin of every tone has this much more red than green
GREY = 0.004  # a frame whose channels differ by less than this has no colour


class View(NamedTuple):
    """A way of looking for a face."""

    degrees: int = 0  # anticlockwise, by which the picture is turned to make the face upright
    contrast: Literal["plain", "equalised", "tiled", "local"] = "plain"
    masked: bool = False


UPRIGHT, EQUALISED, TILED = View(), View(contrast="equalised"), View(contrast="tiled")


def side_of(box: np.ndarray) -> float:
    return float(box[2] - box[0])


def overlap(a: np.ndarray, b: np.ndarray) -> float:
    """Return the share of the smaller box that lies inside the other."""
    shared = (np.minimum(a[2:], b[2:]) - np.maximum(a[:2], b[:2])).clip(0).prod()
    return float(shared / min(side_of(a), side_of(b)) ** 2)


def colors(frame: Chunk, box: np.ndarray, grid: tuple[int, int], row_step: int = 1) -> np.ndarray:
    """Return the RGB of a box's cells in one frame, `(3, rows, cols)`, on the host."""
    return frame.means(box[None], grid, row_step)[0, 0].cpu().numpy()


def may_be_skin(frame: Chunk, box: np.ndarray, view: View) -> bool:
    """Say whether a face's middle has the colour of skin, if the frame has any colour."""
    upright = view.degrees == 0
    part = box + side_of(box) * (FOREHEAD_AND_CHEEKS if upright else np.array([1, 1, -1, -1]) / 4)
    red, green, _ = colors(frame, part, (1, 1)).ravel()
    return (
        red > REDDISH * green or np.ptp(colors(frame, frame.bounds, (4, 4), 8), axis=0).max() < GREY
    )


def _turned(image: np.ndarray, degrees: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the whole image turned, and the matrix that takes its points back."""
    if not degrees:
        return image, np.eye(2, 3)
    size = np.array(image.shape[1::-1])
    matrix = cv2.getRotationMatrix2D(((size - 1) / 2).tolist(), degrees, 1)
    canvas = (np.abs(matrix[:, :2]) @ size).round().astype(int)
    matrix[:, 2] += (canvas - size) / 2
    turned = cv2.warpAffine(image, matrix, canvas.tolist(), borderMode=cv2.BORDER_REPLICATE)
    return turned, cv2.invertAffineTransform(matrix)


class Detector(ABC):
    face_px: int  # a face is scaled to this many pixels when its size is known
    third_view = UPRIGHT  # which takes turns with the plain and the equalised one
    other_views: tuple[View, ...]  # to try when no upright face is found

    @abstractmethod
    def _image(self, frame: Chunk, region: np.ndarray, grid: tuple[int, int]) -> np.ndarray: ...

    @abstractmethod
    def _detect(self, image: np.ndarray, sides: tuple[float, float], view: View) -> np.ndarray:
        """Return the centre and the side, `(faces, 3)`, of each upright face."""

    def find(
        self, frame: Chunk, region: np.ndarray, scale: float, sides: tuple[float, float], view: View
    ) -> np.ndarray:
        """Find faces with a side within `sides` in `region`, shrunk by `scale`."""
        width, height = (region[2:] - region[:2]) * scale
        image = self._image(frame, region, (max(round(height), 1), max(round(width), 1)))
        image, back = _turned(image, view.degrees)
        found = self._detect(image, (sides[0] * scale, sides[1] * scale), view)
        centers, reach = (found[:, :2] - 0.5) @ back[:, :2].T + back[:, 2] + 0.5, found[:, 2:] / 2
        return np.hstack([centers - reach, centers + reach]) / scale + np.tile(region[:2], 2)

    def _nearby_px(self, view: View) -> int:
        return self.face_px

    def confirm(self, frame: Chunk, box: np.ndarray, view: View) -> bool:
        """Say whether a new detection is a face."""
        return self.nearby(frame, box, view) is not None

    def nearby(self, frame: Chunk, box: np.ndarray, view: View) -> np.ndarray | None:
        """Return the face of about `box`'s size that is nearest to it, if there is one."""
        side = side_of(box)
        region = box + NEARBY_MARGIN * side * np.array([-1, -1, 1, 1])
        sides = (NEARBY_SIZES[0] * side, NEARBY_SIZES[1] * side)
        found = self.find(frame, region, self._nearby_px(view) / side, sides, view)
        return found[np.abs(found - box).sum(1).argmin()] if len(found) else None
