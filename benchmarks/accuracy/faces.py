"""Faces found in hard pictures: python -m benchmarks.accuracy.faces DATA

Each picture is held for 3 s before the tracker. The truth is the face in the unchanged picture.
"""

import sys
from itertools import islice
from pathlib import Path

import cv2
import numpy as np

from benchmarks.accuracy.ordinary import pictures
from rppg_torch import NoFaceError, track_faces

FACES = ("ubfc/*/vid.mp4", "webcam/source.mp4", "clips/beard.mp4", "clips/face2.mp4")
NO_FACES = ("clips/bottle-detection.mp4", "clips/no_face.mp4", "noise/*.avi")
MASK_COLORS = ((150, 200, 230), (235, 235, 235), (25, 25, 30))
MASK_OUTLINE = ((0.1, 0.58), (0.5, 0.5), (0.9, 0.58), (0.82, 0.92), (0.5, 1.08), (0.18, 0.92))
# Ellipses, in sides of the face: the middle, the size, and the line's thickness, or 0 to fill.
LENSES = [((x, 0.42), (0.33, 0.22), 0.025) for x in (0.3, 0.7)]
FRINGE = ((0.5, 0.02), (0.9, 0.36), 0)


def find(picture, model=None):
    """Return the box of the face in a picture, or None."""
    rng = np.random.default_rng(0)
    frames = [cv2.add(picture, rng.integers(0, 3, picture.shape, np.uint8)) for _ in range(3)]
    try:
        boxes = track_faces(np.stack(frames * 5), fps=5, face_model=model)
    except NoFaceError:
        return None
    return boxes[:, 0].nanmedian(0).values.numpy()


def center(box):
    return (box[:2] + box[2:]) / 2


def darkened(picture, box, index):
    return cv2.convertScaleAbs(picture, alpha=0.15), center(box)


def in_glare(picture, box, veil, gain):
    """Dim the head behind a veil of glare, against a white surround."""
    side, head = box[2] - box[0], np.zeros(picture.shape[:2], np.float32)
    cv2.ellipse(head, (center(box).tolist(), (1.0 * side, 1.4 * side), 0), 1, -1)
    head = cv2.GaussianBlur(head, None, 0.04 * side)[..., None]
    return (head * (veil + gain * picture) + (1 - head) * 250).astype(np.uint8)


def backlit(picture, box, index):
    return in_glare(picture, box, 25, 0.18), center(box)


def masked(picture, box, index):
    outline = (box[:2] + (box[2] - box[0]) * np.array(MASK_OUTLINE)).astype(np.int32)
    return cv2.fillPoly(picture.copy(), [outline], MASK_COLORS[index % 3], cv2.LINE_AA), center(box)


def bespectacled(picture, box, index):
    """Draw thick glasses and a fringe, and put a bright room behind the head."""
    side, dark, drawn = box[2] - box[0], MASK_COLORS[2], picture.copy()
    for middle, size, thickness in (*LENSES, FRINGE):
        outline = (
            (box[:2] + side * np.array(middle)).tolist(),
            (side * np.array(size)).tolist(),
            0,
        )
        cv2.ellipse(drawn, outline, dark, round(side * thickness) or cv2.FILLED, cv2.LINE_AA)
    return in_glare(drawn, box, 10, 0.6), center(box)


def turned(degrees):
    def change(picture, box, index):
        turn = cv2.getRotationMatrix2D(center(box).tolist(), degrees * (-1) ** index, 1)
        return cv2.warpAffine(picture, turn, picture.shape[1::-1]), center(box)

    return change


CHANGES = {
    "Darkened to 15%": darkened,
    "Backlit": backlit,
    "A mask drawn on": masked,
    "Thick glasses and a fringe drawn on, backlit": bespectacled,
    "Tilted by 25°": turned(25),
    "Tilted by 45°": turned(45),
    "Lying sideways": turned(90),
}


def samples(data, patterns, step, most):
    paths = [path for pattern in patterns for path in sorted(data.glob(pattern))]
    return [each for path in paths for each in islice(pictures(path), 0, step * most, step)]


def table(data):
    models = (None, next(data.glob("yunet/*.onnx")))
    faces = [(p, box) for p in samples(data, FACES, 100, 3) if (box := find(p)) is not None]
    for name, change in CHANGES.items():
        cells = []
        for model in models:
            right = wrong = 0
            for index, (picture, box) in enumerate(faces):
                changed, expected = change(picture, box, index)
                if (found := find(changed, model)) is not None:
                    near = np.abs(center(found) - expected).max() < 0.25 * (box[2] - box[0])
                    right, wrong = right + near, wrong + (not near)
            cells.append(f"{right}, {wrong}")
        yield f"{name}, {len(faces)}", *cells
    empty = samples(data, NO_FACES, 40, 10)
    false = (sum(find(picture, model) is not None for picture in empty) for model in models)
    yield f"No face, {len(empty)}", *(f"–, {count}" for count in false)


if __name__ == "__main__":
    print("| Pictures | Default: found, false | YuNet: found, false |\n|---|---|---|")
    for row in table(Path(sys.argv[1])):
        print("|", " | ".join(row), "|", flush=True)
