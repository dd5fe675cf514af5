"""The regions that a user can ask for: a name, a box, or a shape from their own detector."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, get_args

import cv2
import numpy as np
import torch

from rppg_torch.functional.methods import FACE_PARTS
from rppg_torch.functional.pixels import polygon_weights

Box = tuple[float, ...]  # x1, y1, x2, y2, and any tilt
Name = Literal["face", "forehead", "left_cheek", "right_cheek", "skin", "frame"]
Roi = Name | Sequence[Any] | np.ndarray | torch.Tensor
Window = tuple[int, int, int, int]  # x1, y1, x2, y2, in whole pixels of the frame

FACE_ROIS = ("face", *FACE_PARTS)
NAMED_ROIS = get_args(Name)
EXPECTED = (
    f"roi must be {', '.join(map(repr, NAMED_ROIS))}, a box (x1, y1, x2, y2), boxes (T, 4), a "
    "polygon (N, 2) or (T, N, 2), or a boolean mask (H, W) or (T, H, W)"
)


class Shape(ABC):
    """An array that gives a region for all frames, or one for each."""

    item_ndim: int

    def __init__(self, values: np.ndarray) -> None:
        self.values, self.per_frame = values, values.ndim > self.item_ndim

    def _items(self, numbers: np.ndarray) -> np.ndarray:
        return self.values[numbers] if self.per_frame else self.values[None]

    @abstractmethod
    def _extents(self, items: np.ndarray, size: tuple[int, int]) -> np.ndarray:
        """Return each one's box, which need not lie within a frame of that size."""

    def boxes(self, numbers: np.ndarray, size: tuple[int, int]) -> np.ndarray:
        """Return its `(T, 4 or 5)` boxes within those frames, with NaN where it is absent."""
        known = numbers[numbers < len(self.values)] if self.per_frame else numbers
        extents = self._extents(self._items(known), size)
        boxes = np.hstack([extents[:, :4].clip(0, size[::-1] * 2), extents[:, 4:]])
        boxes[~((boxes[:, 2:4] > boxes[:, :2]).all(1) & np.isfinite(boxes).all(1))] = np.nan
        if not self.per_frame:
            return boxes.repeat(len(numbers), 0)
        return np.pad(boxes, ((0, len(numbers) - len(known)), (0, 0)), constant_values=np.nan)

    def check_length(self, frames: int, name: str) -> None:
        if self.per_frame and len(self.values) != frames:
            raise ValueError(
                f"expected a roi of shape {(frames, *self.values.shape[1:])}, for the {frames} "
                f"frames that were read of {name}; got {self.values.shape}"
            )

    def digest(self) -> str:
        content = hashlib.sha256(np.ascontiguousarray(self.values).data).hexdigest()
        return f"{type(self).__name__} {self.values.shape} {content}"


class Boxes(Shape):
    item_ndim = 1

    def _extents(self, items: np.ndarray, size: tuple[int, int]) -> np.ndarray:
        return items


class Outline(Shape):
    """A shape that fills only some of its box."""

    item_ndim = 2
    margin_px = 0  # Its cells reach this far beyond its box.

    @abstractmethod
    def weights(self, numbers: np.ndarray, window: Window, size: tuple[int, int]) -> np.ndarray:
        """Return `(T or 1, h, w)`, each pixel's in a window of frames in which it is present."""


class Polygon(Outline):
    margin_px = 1  # or a pixel at the box's edge would be weighed by its share twice

    def _extents(self, items: np.ndarray, size: tuple[int, int]) -> np.ndarray:
        is_finite = np.isfinite(items).all((1, 2))[:, None]
        return np.where(is_finite, np.hstack([items.min(1), items.max(1)]), np.nan)

    def weights(self, numbers: np.ndarray, window: Window, size: tuple[int, int]) -> np.ndarray:
        left, top, right, bottom = window
        return polygon_weights(self._items(numbers) - (left, top), (bottom - top, right - left))


class Mask(Outline):
    def _in_frame(self, items: np.ndarray, size: tuple[int, int]) -> np.ndarray:
        if items.shape[1:] != size:
            raise ValueError(
                f"expected a mask of shape {(*self.values.shape[:-2], *size)}, like the upright "
                f"frames; got {self.values.shape}"
            )
        return items

    def _extents(self, items: np.ndarray, size: tuple[int, int]) -> np.ndarray:
        masks = np.ascontiguousarray(self._in_frame(items, size)).view(np.uint8)
        corners, sides = np.hsplit(np.reshape([*map(cv2.boundingRect, masks)], (-1, 4)), 2)
        return np.hstack([corners, corners + sides]).astype(float)

    def weights(self, numbers: np.ndarray, window: Window, size: tuple[int, int]) -> np.ndarray:
        left, top, right, bottom = window
        return self._in_frame(self._items(numbers), size)[:, top:bottom, left:right].copy()


class Skin(Mask):
    """What the search for skin found, as a coarse mask over the whole frame."""

    def _in_frame(self, items: np.ndarray, size: tuple[int, int]) -> np.ndarray:
        coarse = items[0].astype(np.uint8)
        return cv2.resize(coarse, size[::-1], interpolation=cv2.INTER_NEAREST_EXACT).view(bool)[
            None
        ]

    def digest(self) -> str:
        return "skin"


def as_shape(roi: str | Box | Shape) -> Shape:
    """Return the shape of any roi that is no face, nor skin that is still to be found."""
    if isinstance(roi, Shape):
        return roi
    return Boxes(np.array((0, 0, np.inf, np.inf) if roi == "frame" else roi, float))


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
        if roi not in (None, *NAMED_ROIS):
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
