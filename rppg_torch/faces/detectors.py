"""Face detectors. Each returns square boxes from the brows to the chin, `(faces, 4)`."""

import os
import threading
from abc import ABC, abstractmethod
from typing import Any

import cv2
import numpy as np

from rppg_torch.errors import RppgError
from rppg_torch.video.frame import Frame

NEARBY_MARGIN = 0.3  # of the box's side, searched on each side of a known face
NEARBY_SIZES = (0.75, 1.35)  # of the box's side
_cascades = threading.local()  # a cascade is slow to load and not safe to share between threads


def side_of(box: np.ndarray) -> float:
    return float(box[2] - box[0])


def overlap(a: np.ndarray, b: np.ndarray) -> float:
    """Return the share of the smaller box that lies inside the other."""
    shared = (np.minimum(a[2:], b[2:]) - np.maximum(a[:2], b[:2])).clip(0).prod()
    return float(shared / min(side_of(a), side_of(b)) ** 2)


class Detector(ABC):
    face_px: int  # a face is scaled to this many pixels when its size is known

    @abstractmethod
    def find(
        self, frame: Frame, region: np.ndarray, scale: float, sides: tuple[float, float], hard: bool
    ) -> np.ndarray:
        """Find faces with a side within `sides` in `region`, shrunk by `scale`.

        `hard` asks for a second way of looking, after the first has found nothing.
        """

    def confirm(self, frame: Frame, box: np.ndarray) -> bool:
        """Say whether a new detection is a face."""
        return self.nearby(frame, box) is not None

    def nearby(self, frame: Frame, box: np.ndarray, hard: bool = False) -> np.ndarray | None:
        """Return the face of about `box`'s size that is nearest to it, if there is one."""
        side = side_of(box)
        region = box + NEARBY_MARGIN * side * np.array([-1, -1, 1, 1])
        sides = (NEARBY_SIZES[0] * side, NEARBY_SIZES[1] * side)
        found = self.find(frame, region, self.face_px / side, sides, hard)
        return found[np.abs(found - box).sum(1).argmin()] if len(found) else None


def _grid(region: np.ndarray, scale: float) -> tuple[int, int]:
    width, height = (region[2:] - region[:2]) * scale
    return max(round(height), 1), max(round(width), 1)


def _place(corners: np.ndarray, sides: np.ndarray, region: np.ndarray, scale: float) -> np.ndarray:
    return np.hstack([corners, corners + sides[:, None]]) / scale + np.tile(region[:2], 2)


class ViolaJones(Detector):
    """OpenCV's frontal cascades. A new face must pass two that were trained apart."""

    face_px = 34
    SCALE_STEP = 1.15
    VOTES = 3

    def __init__(self, cascade: str = "alt2") -> None:
        self._cascade = cascade

    def _classifier(self) -> Any:
        if not hasattr(_cascades, self._cascade):
            path = f"{cv2.data.haarcascades}haarcascade_frontalface_{self._cascade}.xml"
            setattr(_cascades, self._cascade, cv2.CascadeClassifier(path))
        return getattr(_cascades, self._cascade)

    def find(
        self, frame: Frame, region: np.ndarray, scale: float, sides: tuple[float, float], hard: bool
    ) -> np.ndarray:
        grey = frame.brightness(region, _grid(region, scale))
        # The cascades skip windows of low contrast, which would include dark faces.
        grey = cv2.normalize(grey, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
        if hard:
            grey = cv2.equalizeHist(grey)
        least, most = ((round(side * scale),) * 2 for side in sides)
        found = self._classifier().detectMultiScale(
            grey, self.SCALE_STEP, self.VOTES, minSize=least, maxSize=most
        )
        found = np.reshape(found, (-1, 4)).astype(float)
        found = found[np.lexsort(found.T)]  # OpenCV's threads return them in any order
        return _place(found[:, :2], found[:, 2], region, scale)

    def confirm(self, frame: Frame, box: np.ndarray) -> bool:
        return self._second_opinion(frame, box) is not None

    def nearby(self, frame: Frame, box: np.ndarray, hard: bool = False) -> np.ndarray | None:
        found = super().nearby(frame, box, hard)
        return self._second_opinion(frame, box) if found is None else found

    @staticmethod
    def _second_opinion(frame: Frame, box: np.ndarray) -> np.ndarray | None:
        second = ViolaJones("default")
        found = Detector.nearby(second, frame, box)
        return Detector.nearby(second, frame, box, hard=True) if found is None else found


class YuNet(Detector):
    """The YuNet network (Wu et al. 2023), from the user's copy of its ONNX file."""

    face_px = 40
    MIN_SCORE = 0.7

    def __init__(self, model: str | os.PathLike[str]) -> None:
        remedy = "give the path of face_detection_yunet_2023mar.onnx from OpenCV's model zoo"
        if not os.path.isfile(model):
            raise RppgError(f"the face model {model} does not exist; {remedy}")
        try:
            weights, nothing = np.fromfile(model, np.uint8), np.empty(0, np.uint8)
            self._net = cv2.FaceDetectorYN.create(
                "onnx", weights, nothing, (32, 32), self.MIN_SCORE
            )
            self._net.detect(np.zeros((32, 32, 3), np.uint8))
        except (cv2.error, OSError) as error:
            raise RppgError(f"{model} is not a YuNet model; {remedy}") from error

    def find(
        self, frame: Frame, region: np.ndarray, scale: float, sides: tuple[float, float], hard: bool
    ) -> np.ndarray:
        bgr = np.ascontiguousarray(
            frame.means(region, _grid(region, scale))[::-1].transpose(1, 2, 0)
        )
        bgr = cv2.convertScaleAbs(bgr.clip(0), alpha=255 / max(float(bgr.max()), 0.05))
        self._net.setInputSize(bgr.shape[1::-1])
        found = self._net.detect(bgr)[1]
        found = np.empty((0, 4)) if found is None else found[:, :4].astype(float)
        side = np.sqrt(found[:, 2] * found[:, 3])
        boxes = _place(found[:, :2] + (found[:, 2:] - side[:, None]) / 2, side, region, scale)
        return boxes[(side >= sides[0] * scale) & (side <= sides[1] * scale)]


def make_detector(face_model: str | os.PathLike[str] | None) -> Detector:
    return ViolaJones() if face_model is None else YuNet(face_model)
