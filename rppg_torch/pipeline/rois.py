"""The regions that a user can ask for: a name, a box, or a shape from their own detector."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import cv2
import numpy as np
import torch

Box = tuple[float, ...]  # x1, y1, x2, y2, and any tilt
Roi = Literal["face", "forehead", "skin", "frame"] | Sequence[Any] | np.ndarray | torch.Tensor

FACE_ROIS = ("face", "forehead")
EXPECTED = (
    "roi must be 'face', 'forehead', 'skin', 'frame', a box (x1, y1, x2, y2), boxes (T, 4), a "
    "polygon (N, 2) or (T, N, 2), or a boolean mask (H, W) or (T, H, W)"
)
POLYGON_PX = 1024  # a small polygon is drawn finer, up to this size, so that its edges move evenly
FINEST = 8  # samples along a pixel
SHIFT_BITS = 4  # of OpenCV's fixed-point coordinates


class Area(NamedTuple):
    """A region in one frame."""

    box: np.ndarray
    mask: np.ndarray | None = None  # the weights of the whole pixels that the box touches


class Shape(ABC):
    """An array that gives a region for all frames, or one for each."""

    item_ndim: int

    def __init__(self, values: np.ndarray) -> None:
        self.values, self.per_frame = values, values.ndim > self.item_ndim

    @abstractmethod
    def _area(self, item: np.ndarray, bounds: np.ndarray) -> Area | None: ...

    def area(self, index: int, bounds: np.ndarray) -> Area | None:
        """Return the region in a frame of those `bounds`, or None if it is absent."""
        if not self.per_frame:
            return self._area(self.values, bounds)
        return self._area(self.values[index], bounds) if index < len(self.values) else None

    def check_length(self, frames: int, name: str) -> None:
        if self.per_frame and len(self.values) != frames:
            raise ValueError(
                f"expected a roi of shape {(frames, *self.values.shape[1:])}, for the {frames} "
                f"frames that were read of {name}; got {self.values.shape}"
            )

    def digest(self) -> str:
        content = hashlib.sha256(np.ascontiguousarray(self.values).data).hexdigest()
        return f"{type(self).__name__} {self.values.shape} {content}"


def _inside(box: np.ndarray, bounds: np.ndarray) -> np.ndarray | None:
    box = np.append(np.clip(box[:4], 0, np.tile(bounds[2:], 2)), box[4:])
    return box if (box[2:4] > box[:2]).all() and np.isfinite(box).all() else None


class Boxes(Shape):
    item_ndim = 1

    def _area(self, item: np.ndarray, bounds: np.ndarray) -> Area | None:
        box = _inside(item, bounds)
        return None if box is None else Area(box)


class Polygon(Shape):
    item_ndim = 2

    def _area(self, item: np.ndarray, bounds: np.ndarray) -> Area | None:
        box = _inside(np.concatenate([item.min(0), item.max(0)]), bounds)
        if box is None or not np.isfinite(item).all():
            return None
        corner = np.floor(box[:2])
        width, height = (np.ceil(box[2:]) - corner).astype(int).tolist()
        scale = min(max(POLYGON_PX // max(width, height), 1), FINEST)
        points = ((item - corner) * scale - 0.5) * 2**SHIFT_BITS  # OpenCV counts from centres
        fine = np.zeros((height * scale, width * scale), np.uint8)
        cv2.fillPoly(
            fine, [points.round().clip(-(2**24), 2**24).astype(np.int32)], 255, 8, SHIFT_BITS
        )
        weights = cv2.resize(fine, (width, height), interpolation=cv2.INTER_AREA)
        return Area(box, weights / np.float32(255))


class Mask(Shape):
    item_ndim = 2

    def _area(self, item: np.ndarray, bounds: np.ndarray) -> Area | None:
        size = (int(bounds[3]), int(bounds[2]))
        if item.shape != size:
            raise ValueError(
                f"expected a mask of shape {(*self.values.shape[:-2], *size)}, like the upright "
                f"frames; got {self.values.shape}"
            )
        x, y, width, height = cv2.boundingRect(np.ascontiguousarray(item).view(np.uint8))
        box = np.array([x, y, x + width, y + height], float)
        return Area(box, item[y : y + height, x : x + width]) if width else None


class Skin(Mask):
    """What the search for skin found, as a coarse mask over the whole frame."""

    def _area(self, item: np.ndarray, bounds: np.ndarray) -> Area | None:
        size = bounds[2:].astype(int).tolist()
        fine = cv2.resize(item.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST_EXACT)
        return super()._area(fine.view(bool), bounds)

    def digest(self) -> str:
        return "skin"


def _box(values: np.ndarray) -> Box:
    box = tuple(values.tolist())
    if not (np.isfinite(values).all() and (values[2:4] > values[:2]).all()):
        raise ValueError(f"roi must be a box (x1, y1, x2, y2) with x1 < x2 and y1 < y2, got {box}")
    return box


def _boxes(values: np.ndarray) -> Boxes:
    if len(inverted := np.flatnonzero((values[:, 2:4] < values[:, :2]).any(1))):
        raise ValueError(
            f"a roi's boxes must be x1, y1, x2, y2, not a corner and a size; frame {inverted[0]} "
            f"has {tuple(values[inverted[0]].tolist())}"
        )
    return Boxes(values)


def parse_roi(roi: Any) -> str | Box | Shape:
    if isinstance(roi, Shape):
        return roi
    if roi is None or isinstance(roi, str):
        if roi not in (None, *FACE_ROIS, "skin", "frame"):
            raise ValueError(f"{EXPECTED}; got {roi!r}")
        return roi or "face"
    try:
        values = np.asarray(roi.detach().cpu() if isinstance(roi, torch.Tensor) else roi)
        if values.dtype == bool and values.ndim in (2, 3):
            return Mask(values)
        kind, values = values.dtype, values.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"{EXPECTED}; got {roi!r:.80}") from None
    match values.shape:
        case (4 | 5,):
            return _box(values)
        case (_, 4 | 5) | (_, 1, 4 | 5):
            return _boxes(values.reshape(-1, values.shape[-1]))
        case (corners, 2) | (_, corners, 2) if corners >= 3:
            return Polygon(values)
    raise ValueError(f"{EXPECTED}; got {kind} of shape {values.shape}")


def roi_name(roi: str | Box | Shape) -> str:
    if isinstance(roi, Shape):
        return type(roi).__name__.lower()
    return roi if isinstance(roi, str) else ",".join(f"{value:g}" for value in roi)


def roi_identity(roi: str | Box | Shape) -> str:
    """Return a text that is the same only for the same roi."""
    return roi.digest() if isinstance(roi, Shape) else str(roi)
