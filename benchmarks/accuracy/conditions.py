"""The videos of the harder benchmark: degraded real recordings, and synthetic faces."""

import shutil
from itertools import islice

import av
import cv2
import numpy as np
from av.video.reformatter import VideoReformatter

from rppg_torch.synthetic import Face, Video
from rppg_torch.synthetic.encoding import encode

PIECE_S = 20
STILL_S = 25
LAMPS = {"white lamp": (0.03, 0.03, 0.03), "coloured lamp": (0.01, 0.03, 0.015)}
CRF = 18  # mild, so that a condition's loss is its own and not the second encoding's
LOW_RATE_CRF = 25  # the recordings were encoded at 23


def halve(frame, time_s, rng):
    return cv2.resize(frame, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)


def darken(frame, time_s, rng):
    return cv2.addWeighted(frame, 0.35, rng.integers(0, 4, frame.shape, np.uint8), 1, -1.5)


def sway(frame, time_s, rng):
    dx = 12 * np.sin(2 * np.pi * 0.31 * time_s) + 2 * np.sin(2 * np.pi * 1.13 * time_s)
    dy = 5 * np.sin(2 * np.pi * 0.47 * time_s)
    shift = np.array([[1, 0, dx], [0, 1, dy]])
    return cv2.warpAffine(frame, shift, frame.shape[1::-1], borderMode=cv2.BORDER_REFLECT)


def relight(frame, time_s, rng):
    slow, fast = np.sin(2 * np.pi * 0.07 * time_s), np.sin(2 * np.pi * 0.9 * time_s)
    gain = 0.85 + slow * np.array([0.12, 0.10, 0.06]) + fast * np.array([0.012, 0.008, 0.004])
    return cv2.transform(frame, np.diag(gain))


def unchanged(frame, time_s, rng):
    return frame


# name: (change to each frame, keep every nth frame, quality)
DEGRADED = {
    "half size": (halve, 1, CRF),
    "low bit rate": (unchanged, 1, LOW_RATE_CRF),
    "15 fps": (unchanged, 2, CRF),
    "dark": (darken, 1, CRF),
    "sway": (sway, 1, CRF),
    "changing light": (relight, 1, CRF),
}


def write_once(path, write):
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".part.mp4")
        write(partial)
        shutil.move(partial, path)
    return path


def _transcode(source, path, change, step, crf, start_s=0, length_s=None):
    rng, convert = np.random.default_rng(0), VideoReformatter().reformat
    with av.open(str(source)) as container:
        fps = float(container.streams.video[0].average_rate)
        stop = None if length_s is None else round((start_s + length_s) * fps)
        kept = islice(container.decode(video=0), round(start_s * fps), stop, step)
        frames = (change(convert(f, format="rgb24").to_ndarray(), f.time, rng) for f in kept)
        encode(path, frames, fps=fps / step, crf=crf)


def degraded(source, cache, name):
    path = cache / name / f"{source.parent.name}.mp4"
    return write_once(path, lambda to: _transcode(source, to, *DEGRADED[name]))


def real(source, cache):
    """Yield `(condition, path, start_s)` for one recording, writing files that are missing."""
    subject = source.parent.name
    yield "original", source, 0
    for name in DEGRADED:
        yield name, degraded(source, cache, name), 0
    with av.open(str(source)) as container:
        duration_s = container.duration / av.time_base
    for start in range(0, int(duration_s) - PIECE_S + 1, PIECE_S):
        path = cache / "pieces" / f"{subject}-{start}.mp4"
        write_once(path, lambda to, s=start: _transcode(source, to, unchanged, 1, 12, s, PIECE_S))
        yield "20 s pieces", path, start


def _still_frames(picture, rng, sway_px=0.0, sway_hz=0.0, lamp=(0, 0, 0)):
    noise = rng.normal(0, 2, picture.size + 2**20).astype(np.float32)
    for time_s in np.arange(STILL_S * 30) / 30:
        dx, dy = sway_px * np.sin(2 * np.pi * sway_hz * time_s) * np.array([1, 0.5])
        frame = cv2.getRectSubPix(picture, (320, 320), (175.5 + dx, 175.5 + dy), None, cv2.CV_32F)
        frame = cv2.transform(frame, np.diag(1 + np.multiply(lamp, np.sin(3 * np.pi * time_s))))
        frame += noise[rng.integers(2**20) :][: frame.size].reshape(frame.shape)
        yield frame.clip(0, 255).round().astype(np.uint8)


def stills(source, cache, seed):
    """Yield `(condition, path)` for videos made of one picture from a recording."""
    with av.open(str(source)) as container:
        picture = next(islice(container.decode(video=0), 30, None)).to_ndarray(format="rgb24")
    picture, rng = np.ascontiguousarray(picture[20:372, 160:512]), np.random.default_rng(seed)
    sways = {"sway_px": (3, 8)[seed % 2], "sway_hz": (0.25, 0.4, 0.7, 1.2)[seed // 2 % 4]}
    for condition, scene, coding in (
        ("no pulse, swaying", sways, {}),
        (f"no pulse, {list(LAMPS)[seed % 2]}", {"lamp": list(LAMPS.values())[seed % 2]}, {}),
        ("no pulse, key frames", {}, {"keyframe_interval": (15, 30)[seed % 2]}),
    ):
        path = cache / "stills" / f"{source.parent.name}-{condition[10:]}.mp4"
        frames, crf = _still_frames(picture, rng, **scene), (18, 23)[seed // 4 % 2]
        options = {"fps": 30, "crf": crf, "preset": "medium", **coding}
        yield condition, write_once(path, lambda to, f=frames, o=options: encode(to, f, **o))


def synthetic_cases():
    """Yield `(condition, name, video, options of write)`."""
    for tone in range(1, 7):
        for bpm in (45, 70, 100, 140, 180):
            video = Video(Face(bpm=bpm, skin_tone=tone, motion=0.02), seed=tone * bpm)
            yield f"skin tone {tone}", f"{tone}-{bpm}", video, {}
    yield "ramp 70 to 150", "ramp", Video(Face(bpm=70, end_bpm=150), duration_s=60), {}
    for bpm in (50, 66, 90):
        yield "strong harmonic", f"harmonic-{bpm}", Video(Face(bpm=bpm, harmonic=1.5)), {}
    for name, lamp in LAMPS.items():
        yield f"66 bpm, {name}", name, Video(Face(bpm=66), flicker=lamp, duration_s=30), {}
    nodding = Face(bpm=66, nod=0.04, motion_hz=100 / 60)
    yield "66 bpm, nodding", "nodding", Video(nodding, duration_s=30), {}
    still = Face(amplitude=0)
    for seed in range(2):
        scene = {"duration_s": 40, "seed": seed}
        yield "no pulse, still", f"still-{seed}", Video(still, **scene), {}
        swaying = Face(amplitude=0, motion=0.05, motion_hz=(0.4, 1.1)[seed])
        yield "no pulse, swaying", f"swaying-{seed}", Video(swaying, **scene), {}
        for name, lamp in LAMPS.items():
            yield f"no pulse, {name}", f"no-{name}-{seed}", Video(still, flicker=lamp, **scene), {}
        for frames in (15, 30):
            options = {"keyframe_interval": frames, "crf": (18, 26)[seed]}
            yield "no pulse, key frames", f"keys-{frames}-{seed}", Video(still, **scene), options


def synthetic(cache):
    """Yield `(condition, path, video)`, writing files that are missing."""
    for condition, name, video, options in synthetic_cases():
        path = cache / "synthetic" / f"{name}.mp4"
        yield condition, write_once(path, lambda to, v=video, o=options: v.write(to, **o)), video
