"""Videos as people make them: from a hand, while talking, and under mains light."""

from itertools import islice

import av
import cv2
import numpy as np

from benchmarks.accuracy.conditions import write_once
from benchmarks.accuracy.ordinary import SKIN_YCRCB, looped, pictures, with_blood
from rppg_torch import track_faces
from rppg_torch.synthetic.encoding import encode

LENGTH_S, LONGEST_PX = 30, 640
WANDER_HZ = 0.5  # a hand's movement falls off above this
# Standard deviations of the shift in pixels, the tilt in degrees and the zoom; a step's bob.
GRIPS = ((10, 4, 0.03, 0), (5, 2, 0.01, 4), (3, 1, 0.005, 0), (8, 3, 0.02, 2))
STEPS_HZ = (0.7, 2.0)
# The lamp's flicker in Hz, the frame rate, the time to read a frame out, and each channel's depth.
WHITE, WARM, GREENISH = (1, 1, 1), (1, 0.7, 0.4), (0.4, 1, 0.7)
MAINS = (
    (120, 29.6, 0.030, WHITE),
    (100, 24.7, 0.020, GREENISH),
    (120, 30.5, 0.010, WARM),
    (100, 32.9, 0.028, WHITE),
    (120, 23.5, 0.040, GREENISH),
    (100, 19.8, 0.005, GREENISH),
    (120, 14.85, 0.016, WHITE),
    (100, 25.6, 0.033, WARM),
)
DEPTHS = (0.03, 0.008)
PLANTED, PLANTED_BPM = 0.0015, (50, 150)  # relative, in green: as weak as in compressed video


def opening(source):
    """Return the first frames of a recording, no larger than a webcam's, and their rate."""
    with av.open(str(source)) as container:
        stream = container.streams.video[0]
        fps, scale = float(stream.guessed_rate), LONGEST_PX / max(stream.width, stream.height)
    frames = islice(pictures(source), round(LENGTH_S * fps))
    shrinking = {"fx": scale, "fy": scale, "interpolation": cv2.INTER_AREA}
    return [cv2.resize(x, None, **shrinking) if scale < 1 else x for x in frames], fps


def hand_paths(count, fps, grip, seed):
    """Return the shift across and down, the tilt and the zoom of each frame, `(count, 4)`."""
    rng, (shift, tilt, zoom, bob) = np.random.default_rng(seed), grip
    gain = 1 / (1 + (np.fft.rfftfreq(count, 1 / fps) / WANDER_HZ) ** 2)
    paths = np.fft.irfft(np.fft.rfft(rng.normal(size=(4, count))) * gain, count)
    paths = (paths - paths[:, :1]).T * (shift, 0.6 * shift, tilt, zoom) / paths.std(1)
    paths[:, 1] += bob * np.sin(2 * np.pi * rng.uniform(*STEPS_HZ) * np.arange(count) / fps)
    return paths


def hand_turns(size, paths):
    """Return the matrix that moves each frame."""
    pivot = (size[1] / 2, 0.8 * size[0])
    turns = np.array([cv2.getRotationMatrix2D(pivot, tilt, 1 + zoom) for *_, tilt, zoom in paths])
    turns[..., 2] += paths[:, :2]
    return turns


def moved(frames, turns):
    for frame, turn in zip(frames, turns):
        yield cv2.warpAffine(frame, turn, frame.shape[1::-1], borderMode=cv2.BORDER_REFLECT)


def held(frames, fps, seed):
    paths = hand_paths(len(frames), fps, GRIPS[seed % len(GRIPS)], seed)
    return moved(frames, hand_turns(frames[0].shape, paths))


def banded(frames, mains, depth, *, sideways=False):
    """Yield frames as a rolling shutter sees them. An upright phone reads them `sideways`."""
    flicker_hz, fps, readout_s, tint = mains
    for index, frame in enumerate(frames):
        lines = frame.shape[sideways]
        time_s = index / fps + readout_s * np.arange(lines) / lines
        light = np.abs(np.sin(np.pi * flicker_hz * time_s))[:, None] - 2 / np.pi
        change = np.expand_dims(2 * light * np.multiply(depth, tint), 1 - sideways)
        dither = np.random.default_rng(index).random((*frame.shape[:2], 1), np.float32)
        yield np.minimum(frame * (1 + change).astype(np.float32) + dither, 255).astype(np.uint8)


def photographs(source, cache, seed):
    """Yield `(condition, path)` for compressed videos of one picture from a recording."""
    picture = np.ascontiguousarray(next(islice(pictures(source), 30, None))[20:404, 128:544])
    for turn in range(2):
        own, mains = 2 * seed + turn, MAINS[(seed + 3 * turn) % len(MAINS)]
        lit = banded(
            looped(picture, round(25 * mains[1]), own), mains, DEPTHS[turn], sideways=own % 3 == 2
        )
        for condition, frames, fps in (
            ("no pulse, hand-held", held([picture] * 750, 30, own), 30),
            ("no pulse, mains bands", lit, mains[1]),
        ):
            path = cache / "photographs" / f"{source.parent.name}-{condition[10:]}-{turn}.mp4"
            options = {"fps": fps, "crf": (18, 23)[(seed + turn) % 2], "preset": "veryfast"}
            yield condition, write_once(path, lambda to, f=frames, o=options: encode(to, f, **o))


def faces(source, seed):
    """Yield `(condition, video, fps)`. A second encoding would remove the recording's pulse."""
    frames, fps = opening(source)
    yield "hand-held", np.array([*held(frames, fps, seed)]), fps
    _, _, readout_s, tint = MAINS[seed % len(MAINS)]
    flicker_hz = 4 * fps + np.random.default_rng(seed).uniform(0.8, 2.5)
    lit = banded(
        frames, (flicker_hz, fps, readout_s, tint), DEPTHS[seed // 4 % 2], sideways=seed % 3 == 2
    )
    yield "mains bands", np.array([*lit]), fps


def talking(source, seed):
    """Yield `(video, fps, each frame's rate)` for pulses that are planted on someone who talks."""
    frames, fps = opening(source)
    boxes = track_faces(np.array(frames), fps=fps)[:, 0].nan_to_num().tolist()
    skins = []
    for frame, (x1, y1, x2, y2) in zip(frames, boxes):
        oval = ((x1 + x2) / 2, (y1 + y2) / 2), (1.1 * (x2 - x1), 1.5 * (y2 - y1)), 0
        head = cv2.ellipse(np.zeros(frame.shape[:2], np.uint8), oval, 255, -1)
        skin = cv2.inRange(cv2.cvtColor(frame, cv2.COLOR_RGB2YCrCb), *SKIN_YCRCB)
        skins.append(cv2.blur(skin & head, (5, 5))[..., None])
    rng, time_s = np.random.default_rng(seed), np.arange(len(frames)) / fps
    for _ in range(2):
        bpm = rng.uniform(*PLANTED_BPM) + 4 * np.sin(0.3 * time_s + rng.uniform(0, 7))
        phase = 2 * np.pi * np.cumsum(bpm / 60 / fps)
        wave = PLANTED / 255 * (np.sin(phase) + 0.25 * np.sin(2 * phase))
        yield np.array([*map(with_blood, frames, skins, wave)]), fps, bpm
