"""Rhythms that reach the person and not the background, and noise that was magnified."""

import cv2
import numpy as np
from scipy import signal

from benchmarks.accuracy.conditions import write_once
from benchmarks.accuracy.everyday import opening
from benchmarks.accuracy.ordinary import looped
from rppg_torch import NoFaceError, track_faces
from rppg_torch.synthetic.encoding import encode

STILL_S = 20
TINTS = ((1, 1, 1), (0.4, 1, 0.7), (1, 0.6, 0.2), (0.3, 0.8, 1))
DEPTHS, LIGHT_BPM = (0.003, 0.02), (48, 160)


def person_in(picture):
    """Return a soft mask of the head and the shoulders, `(H, W, 1)`."""
    x1, y1, x2, y2 = track_faces(np.stack([picture] * 30), fps=10)[-1, 0].tolist()
    side, middle, mask = x2 - x1, (x1 + x2) / 2, np.zeros(picture.shape[:2], np.float32)
    cv2.ellipse(mask, ((middle, y1 + 0.35 * side), (1.15 * side, 1.6 * side), 0), 1, -1)
    cv2.ellipse(mask, ((middle, y2 + 2 * side), (2.6 * side, 4.2 * side), 0), 1, -1)
    return cv2.blur(mask, (7, 7))[..., None]


def lit(frames, fps, mask, seed):
    """Yield frames in which a light swings within `mask`, at a rate that may wander."""
    rng = np.random.default_rng(seed)
    bpm, wander_bpm = rng.uniform(*LIGHT_BPM), 4 * (seed % 3)
    depth, phase = np.exp(rng.uniform(*np.log(DEPTHS))), 0.0
    gain = mask * np.float32(depth * np.array(TINTS[seed % len(TINTS)]))
    dither = rng.random(gain.size + 2**16, np.float32)
    for index, frame in enumerate(frames):
        phase += 2 * np.pi * (bpm + wander_bpm * np.sin(0.3 * index / fps)) / 60 / fps
        rounding = dither[rng.integers(2**16) :][: frame.size].reshape(frame.shape)
        yield np.minimum(frame * (1 + gain * np.float32(np.sin(phase))) + rounding, 255).astype(
            "u1"
        )


def magnified(picture, count, seed):
    """Return a photograph whose coarse noise is 50 times as large within a narrow band."""
    rng, (height, width) = np.random.default_rng(seed), picture.shape[:2]
    low_bpm, block = rng.uniform(45, 120), (8, 16, 32)[seed % 3]
    sections = signal.butter(
        4, (low_bpm / 60, low_bpm / 60 + 1 / 3), "bandpass", fs=30, output="sos"
    )
    coarse = rng.normal(0, 2 / block, (count, height // block, width // block, 3))
    coarse = 50 * signal.sosfiltfilt(sections, coarse, axis=0).astype(np.float32)
    noises = (cv2.resize(each, (width, height)) for each in coarse)
    pairs = zip(looped(picture, count, seed), noises)
    return np.array([cv2.add(frame, noise, dtype=cv2.CV_8U) for frame, noise in pairs])


def flashing(picture, count, seed):
    """Return a photograph under drifting light, with black frames and longer dropouts."""
    rng, frames = np.random.default_rng(seed), np.array([*looped(picture, count, seed)])
    for index, frame in enumerate(frames):
        cv2.convertScaleAbs(frame, frame, 0.8 + 0.12 * np.sin(index / 60 + seed))
    for start in range(20, count, rng.integers(45, 75)):
        frames[start : start + (1, 18)[seed % 2]] = 0
    return frames


def of_picture(source, cache, seed):
    """Yield `(condition, video, fps)` with no pulse, from one picture of a recording."""
    picture = opening(source)[0][30]
    picture = np.ascontiguousarray(picture[: len(picture) // 2 * 2, : picture.shape[1] // 2 * 2])
    try:
        mask = person_in(picture)
    except NoFaceError:
        return
    for own in range(3 * seed, 3 * seed + 2):
        frames = lit(looped(picture, 30 * STILL_S, own), 30, mask, own)
        path = cache / "lights" / f"{source.parent.name}-{source.stem}-{own}.mp4"
        coding = {"fps": 30, "crf": (14, 18, 23)[own // 2 % 3], "preset": "veryfast"}
        write_once(path, lambda to, f=frames, o=coding: encode(to, f, **o))
        yield "no pulse, light on the person", path, None
    yield "no pulse, magnified", magnified(picture, 30 * STILL_S, seed), 30
    yield "no pulse, dropouts", flashing(picture, 30 * STILL_S, seed), 30


def of_recording(source, seed):
    """Return `(video, fps)`: a real pulse, under a light that misses the background."""
    frames, fps = opening(source)
    return np.array([*lit(frames, fps, person_in(frames[30]), seed)]), fps
