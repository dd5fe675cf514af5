"""OpenCV's cascades (Viola and Jones 2001), which need nothing fetched."""

import threading
from itertools import permutations
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from rppg_torch._system.extras import REPAIR_OPENCV
from rppg_torch.errors import RppgError
from rppg_torch.faces.detectors import EQUALISED, TILED, UPRIGHT, Detector, View, may_be_skin
from rppg_torch.functional.pixels import plane_means
from rppg_torch.video.chunk import Chunk

SCALE_STEP, VOTES = 1.15, 3
EYE_CASCADES = ("eye", "eye_tree_eyeglasses")
EYE_GAP, EYE_LEVEL = 0.39, 0.39  # of a face's side: between the eyes, and down to them
EYE_SIDES = (0.15, 0.35)  # of a face's side
EYE_SLOPE = 0.25  # between two eyes of one face, at most
MASK_TOP = 0.52  # of a face's side
LOCAL_SHARE = 1 / 12  # of a picture; the light is taken to be even within this
CLAHE_LIMIT, TILE_PX, LEAST_TILES, MOST_TILES = 3.0, 60, 2, 4  # a tile is about half a face
GLASSES_FACE_PX = 64  # In a smaller face, thick rims merge with the eyes.
_cascades = threading.local()  # a cascade is slow to load and not safe to share between threads


def _file_of(cascade: str) -> Path:
    folder = getattr(getattr(cv2, "data", None), "haarcascades", "")
    return Path(folder, f"haarcascade_{cascade}.xml")


def _load(cascade: str) -> Any:
    """Through memory, since on Windows OpenCV cannot open a path that is not ASCII."""
    text = _file_of(cascade).read_text("ascii", "ignore")
    storage = cv2.FileStorage(text, cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY)
    classifier = cv2.CascadeClassifier()
    classifier.read(storage.getFirstTopLevelNode())
    return classifier


def _run(cascade: str, grey: np.ndarray, sides: tuple[float, float], votes: int) -> np.ndarray:
    """Return the centre and the side, `(N, 3)`, of each detection."""
    if not hasattr(_cascades, cascade):
        setattr(_cascades, cascade, _load(cascade))
    least, most = ((round(side),) * 2 for side in sides)
    found = getattr(_cascades, cascade).detectMultiScale(
        grey, SCALE_STEP, votes, minSize=least, maxSize=most
    )
    found = np.reshape(found, (-1, 4)).astype(float)
    found = found[np.lexsort(found.T)]  # OpenCV's threads return them in any order
    return np.column_stack([found[:, :2] + found[:, 2:3] / 2, found[:, 2]])


def _with_contrast(grey: np.ndarray, view: View) -> np.ndarray:
    """The cascades skip windows of low contrast, which would include dark and backlit faces."""
    if view.contrast == "local":
        # The median keeps a bright window from darkening the edge of a face in front of it.
        levels = cv2.normalize(grey, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
        reach = max(round(LOCAL_SHARE * min(grey.shape)), 8)
        change = cv2.normalize(grey, None, 0, 255, cv2.NORM_MINMAX) - cv2.medianBlur(
            levels, 2 * reach + 1
        )
        usual = cv2.medianBlur(cv2.convertScaleAbs(change, alpha=4), 2 * reach + 1) / 4
        return (128 + 127 * np.tanh(change / (4 * usual + 2))).astype(np.uint8)
    grey = cv2.normalize(grey, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    if view.contrast == "tiled":  # CLAHE (Zuiderveld 1994), which glasses and a fringe need
        tiles = [min(max(round(side / TILE_PX), LEAST_TILES), MOST_TILES) for side in grey.shape]
        return cv2.createCLAHE(CLAHE_LIMIT, tiles[::-1]).apply(grey)
    return cv2.equalizeHist(grey) if view.contrast == "equalised" else grey


def _pairs_of_eyes(grey: np.ndarray, sides: tuple[float, float]) -> np.ndarray:
    """Return the faces, `(N, 3)`, that pairs of eyes would belong to."""
    eye_sides = (EYE_SIDES[0] * sides[0], EYE_SIDES[1] * min(sides[1], min(grey.shape)))
    eyes = np.concatenate([_run(cascade, grey, eye_sides, 1) for cascade in EYE_CASCADES])
    faces = []
    for left, right in permutations(eyes, 2):
        (gap, rise, _), (x, y, size) = right - left, (left + right) / 2
        side = gap / EYE_GAP
        fits = EYE_SIDES[0] * side <= size <= EYE_SIDES[1] * side and sides[0] <= side <= sides[1]
        if fits and abs(rise) <= EYE_SLOPE * gap:
            faces.append((x, y + (0.5 - EYE_LEVEL) * side, side))
    return np.reshape(faces, (-1, 3))


def _unmasked(grey: np.ndarray, side: float) -> np.ndarray:
    """Draw a plain nose and mouth on the face in the middle, so that its upper half decides."""
    y, x = (np.indices(grey.shape).T - np.divide(grey.shape, 2) + 0.5).T / side  # in sides
    y += 0.5

    def spot(level: float, across: float, down: float) -> np.ndarray:
        return np.exp(-((x / across) ** 2) - ((y - level) / down) ** 2)

    forehead = np.median(grey[(np.abs(x) < 0.2) & (np.abs(y - 0.17) < 0.08)])
    shadows = 0.35 * spot(0.66, 0.1, 0.035) + 0.45 * spot(0.8, 0.17, 0.04)
    plain = forehead * (1 - shadows) * (1 - 0.6 * np.tanh((x / 0.42) ** 4))
    share = np.clip((y - MASK_TOP) / 0.08 + 1, 0, 1)
    return (grey + share * (plain - grey)).astype(np.float32)


class ViolaJones(Detector):
    """A new face must pass two frontal cascades that were trained apart."""

    face_px, third_view = 34, TILED
    # A cascade takes a tilt of about 12 degrees either way.
    other_views = (
        View(contrast="local"),
        *(View(sign * degrees) for degrees in (22, 90, 45, 68) for sign in (1, -1)),
        TILED,  # after the tilts, since it can find a tilted face that it cannot keep
        View(masked=True),
        View(180),
    )

    def __init__(self, cascade: str = "alt2") -> None:
        self._cascade = f"frontalface_{cascade}"
        if not hasattr(cv2, "CascadeClassifier") or not _file_of(self._cascade).is_file():
            raise RppgError(
                f"OpenCV {cv2.__version__} has no face cascades, so another package has replaced "
                f"ours; {REPAIR_OPENCV}"
            )

    def _nearby_px(self, view: View) -> int:
        return GLASSES_FACE_PX if view == TILED else self.face_px

    def _image(self, frame: Chunk, region: np.ndarray, grid: tuple[int, int]) -> np.ndarray:
        return plane_means(frame.planes[0], region[None], grid)[0, 0].cpu().numpy()

    def _detect(self, image: np.ndarray, sides: tuple[float, float], view: View) -> np.ndarray:
        if view.masked and sides[1] > min(image.shape):  # a search of the whole frame
            return _pairs_of_eyes(_with_contrast(image, view), sides)
        if view.masked:
            image = _unmasked(image, self.face_px)
        return _run(self._cascade, _with_contrast(image, view), sides, VOTES)

    def confirm(self, frame: Chunk, box: np.ndarray, view: View) -> bool:
        if view in (UPRIGHT, EQUALISED):
            return self._second_opinion(frame, box, UPRIGHT) is not None
        # More ways of looking give more chances of a false face, so these must show more.
        return (
            may_be_skin(frame, box, view)
            and (view == TILED or super().nearby(frame, box, view) is not None)
            and self._second_opinion(frame, box, view) is not None
        )

    def nearby(self, frame: Chunk, box: np.ndarray, view: View) -> np.ndarray | None:
        found = super().nearby(frame, box, view)
        return self._second_opinion(frame, box, view) if found is None else found

    @staticmethod
    def _second_opinion(frame: Chunk, box: np.ndarray, view: View) -> np.ndarray | None:
        second = ViolaJones("default")
        plain = (view._replace(contrast="plain"), view._replace(contrast="equalised"))
        for each in {"local": (view,), "tiled": (view, *plain)}.get(view.contrast, plain):
            found = Detector.nearby(second, frame, box, each)
            if found is not None:
                return found
        return None
