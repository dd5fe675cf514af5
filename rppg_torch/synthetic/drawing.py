"""A frontal face, shoulders and a backdrop, drawn so that face detectors accept them."""

from typing import NamedTuple

import cv2
import numpy as np

# sRGB colours of six skin tones, lightest first.
SKIN_TONES = (
    (238, 200, 182),
    (222, 176, 150),
    (198, 150, 118),
    (165, 116, 84),
    (122, 82, 58),
    (82, 56, 44),
)
SPRITE_SCALE = 1.6  # the sprite's side over the face box's, leaving room for hair and neck
SHOULDERS_SCALE, SHOULDERS_DROP = 2.5, 1.3  # their sprite's side, and its centre below the face's
SHIRT = (52, 74, 66)
SURFACE_REFLECTION = 10.0  # 8-bit levels that never enter the skin, so dark skin pulses less


class Sprite(NamedTuple):
    """Layers of shape `(S, S, 3)`, premultiplied by `alpha`."""

    color: np.ndarray  # in 8-bit levels
    diffuse: np.ndarray  # the part of `color` that blood modulates
    alpha: np.ndarray


def draw_face(side_px: float, skin_tone: int, rng: np.random.Generator) -> Sprite:
    """Draw a head whose face box, `side_px` wide, is centred in the sprite."""
    size = round(side_px * SPRITE_SCALE)
    axis = (np.arange(size, dtype=np.float32) + 0.5 - size / 2) / np.float32(side_px)
    x, y = np.abs(axis)[None, :, None], axis[:, None, None]

    def oval(cx: float, cy: float, rx: float, ry: float, edge: float = 0.008) -> np.ndarray:
        inside = (1 - np.hypot((x - cx) / rx, (y - cy) / ry)) * min(rx, ry)
        return 0.5 + 0.5 * np.tanh(inside / edge)

    head, hair, neck = oval(0, 0, 0.41, 0.57), oval(0, -0.15, 0.46, 0.55), oval(0, 0.5, 0.22, 0.27)
    shade = 1 - 0.9 * x**2 - 0.12 * y**2
    shade = shade * (1 - 0.36 * oval(0.19, -0.12, 0.14, 0.085, 0.04))  # eye sockets
    shade = shade * (1 + 0.06 * oval(0, 0.0, 0.04, 0.16, 0.03))  # bridge of the nose
    shade = shade * (1 - 0.32 * oval(0.04, 0.155, 0.06, 0.028, 0.02))  # nostrils
    shade = shade * (1 - 0.14 * oval(0, 0.40, 0.11, 0.03, 0.03))  # under the lip
    pores = cv2.GaussianBlur(rng.standard_normal((size, size), np.float32), (0, 0), 1.2)
    tone = np.array(SKIN_TONES[skin_tone - 1], np.float32)
    color = tone * (shade * head + 0.7 * (1 - head)) * (1 + 0.06 * pores[..., None])
    skin = np.maximum(head, neck)
    for mask, paint in (
        (hair * (1 - oval(0, 0.06, 0.41, 0.56)), (38, 30, 26)),
        (oval(0.19, -0.225, 0.115, 0.022, 0.012), tone * 0.3),
        (oval(0.19, -0.11, 0.075, 0.03), 30 + tone.mean() * np.full(3, 0.6)),
        (oval(0.19, -0.115, 0.042, 0.036), (22, 17, 15)),
        (oval(0, 0.31, 0.155, 0.04, 0.012), tone * (0.72, 0.52, 0.55)),
        (oval(0, 0.305, 0.15, 0.009), tone * 0.25),
    ):
        color = color + mask * (np.asarray(paint) - color)
        skin = skin * (1 - mask)
    diffuse = skin * np.maximum(color - SURFACE_REFLECTION, 0)
    alpha = np.maximum(np.maximum(head, hair), neck)
    layers = (color, diffuse, np.ones(3))
    return Sprite(*((layer * alpha).astype(np.float32) for layer in layers))


def draw_backdrop(height: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a softly mottled blue-grey wall, `(H, W, 3)`."""
    mottle = cv2.resize(rng.standard_normal((6, 8), np.float32), (width, height))
    return np.array((96, 122, 138), np.float32) * (1 + 0.05 * mottle[..., None])


def draw_shoulders(side_px: float, rng: np.random.Generator) -> Sprite:
    """Draw a patterned shirt for a face of that size, centred in the sprite."""
    size = round(side_px * SHOULDERS_SCALE)
    axis = (np.arange(size, dtype=np.float32) + 0.5 - size / 2) / np.float32(side_px)
    x, y = np.abs(axis)[None, :, None], axis[:, None, None] + SHOULDERS_DROP
    inside = np.minimum(y - 0.66 - 0.12 * x - 0.25 * x**6, 1.15 - x)
    alpha = 0.5 + 0.5 * np.tanh(np.minimum(inside, 2.4 - y) / 0.008)
    folds = cv2.resize(rng.standard_normal((14, 14), np.float32), (size, size))[..., None]
    color = np.array(SHIRT, np.float32) * (1 + 0.12 * folds + 0.08 * np.sin(22 * y))
    layers = (color, np.zeros(3), np.ones(3))
    return Sprite(*((layer * alpha).astype(np.float32) for layer in layers))
