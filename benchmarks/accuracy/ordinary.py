"""Videos from outside the UBFC lab: resting faces, machine rhythms, and planted pulses."""

from fractions import Fraction
from itertools import islice

import av
import cv2
import numpy as np

from benchmarks.accuracy import fingertip
from benchmarks.accuracy.conditions import write_once
from rppg_torch.synthetic import Face, Video
from rppg_torch.synthetic.encoding import encode
from rppg_torch.synthetic.scene import BLOOD_RGB

X264 = {"preset": "medium", "x264-params": "cpu-independent=1"}
X265 = {"preset": "fast", "x265-params": "log-level=none"}
# name: (codec, options). HEVC and VP9 are at FFmpeg's default quality.
COPIES = {
    "CRF 18": ("libx264", X264 | {"crf": "18"}),
    "CRF 23": ("libx264", X264 | {"crf": "23"}),
    "CRF 28": ("libx264", X264 | {"crf": "28"}),
    "HEVC": ("libx265", X265 | {"crf": "28"}),
    "VP9": ("libvpx-vp9", {"crf": "32", "b": "0", "cpu-used": "5"}),
}
RESTING = {"webcam": "webcam/source.mp4", "beard": "clips/beard.mp4"}
MODEL_LABELLED_BPM = {"beard": 76, "face2": 54}
# (frames between key frames, frame rate, quality), for each looped picture in turn
LOOPS = [(15, 30, 23), (12, 25, 23), (30, 30, 18), (10, 30, 28), (24, 24, 23), (60, 30, 23)]
LOOPS += [(20, 30, 26), (8, 30, 20)]
LOOP_S, LOOP_NOISE = 30, 3.5  # in levels, as FFmpeg's noise=alls=6
PLANTED_AMPLITUDES = (0.002, 0.004, 0.008)  # relative, in green; a face has about 0.003
SKIN_YCRCB = ((40, 133, 77), (255, 173, 127))


def copy(source, path, codec, options):
    """Encode a file again, with no conversion of its pixels."""
    with av.open(str(source)) as given, av.open(str(path), "w") as container:
        first = given.streams.video[0]
        rate = first.average_rate.limit_denominator(1001)
        stream = container.add_stream(codec, rate, options)
        stream.width, stream.height, stream.thread_count = first.width, first.height, 1
        for index, frame in enumerate(given.decode(first)):
            frame.pts, frame.time_base, frame.pict_type = index, Fraction(1) / rate, 0
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def pictures(source):
    with av.open(str(source)) as container:
        yield from (frame.to_ndarray(format="rgb24") for frame in container.decode(video=0))


def resting(data, cache):
    """Yield `(condition, person, path)`."""
    yield "resting", "webcam", data / "webcam/video_ZIP_H264.avi"
    yield "resting", "face2", data / "clips/face2.mp4"
    for person, name in RESTING.items():
        yield "resting", person, data / name
        for label, coding in COPIES.items():
            path = cache / "resting" / f"{person}-{label}.mp4"
            write_once(path, lambda to, n=name, c=coding: copy(data / n, to, *c))
            yield f"resting, {label}", person, path


def looped(picture, count, seed):
    """Yield one picture again and again, with fresh noise."""
    rng = np.random.default_rng(seed)
    bank = rng.normal(0, LOOP_NOISE, picture.size + 2**20).astype(np.float32)
    for _ in range(count):
        noise = bank[rng.integers(2**20) :][: picture.size].reshape(picture.shape)
        yield cv2.add(picture, noise, dtype=cv2.CV_8U)


def machine_rhythms(source, cache, seed):
    """Yield `(condition, path)` for videos whose key frames the reader is not to be told of."""
    interval, fps, crf = LOOPS[seed % len(LOOPS)]
    picture = np.ascontiguousarray(next(islice(pictures(source), 30, None))[20:372, 160:512])
    once, twice, real = (
        cache / "machine" / f"{source.parent.name}-{name}.mp4" for name in ("once", "twice", "real")
    )
    coding = {"fps": fps, "crf": crf, "keyframe_interval": interval, "preset": "medium"}
    write_once(once, lambda to: encode(to, looped(picture, LOOP_S * fps, seed), **coding))
    yield "no pulse, hidden key frames", once
    write_once(twice, lambda to: copy(once, to, *COPIES["CRF 18"]))
    yield "no pulse, converted twice", twice
    often = {"crf": "18", "preset": "veryfast", "g": str(interval)}
    yield (
        "hidden key frames",
        write_once(real, lambda to: copy(source, to, "libx264", X264 | often)),
    )


def with_blood(picture, skin, value):
    # Dither, as a sensor's noise does: rounding alone would drop a change this small.
    dither = np.random.default_rng(int(picture.sum())).random(picture.shape, np.float32)
    changed = picture * (1 - skin * (np.float32(value) * BLOOD_RGB)) + dither
    return changed.clip(0, 255).astype(np.uint8)


def _planted_frames(source, wave):
    for picture, value in zip(pictures(source), wave):
        skin = cv2.inRange(cv2.cvtColor(picture, cv2.COLOR_RGB2YCrCb), *SKIN_YCRCB)
        yield with_blood(picture, cv2.blur(skin, (7, 7))[..., None] / np.float32(255), value)


def planted(data, cache):
    """Yield `(path, pulse)`: a fingertip's pulse on a talking face that shows none of its own.

    The pulse is at `fingertip.FPS`, from the first frame on.
    """
    source = data / "clips/WolfgangLanger_Pexels.mp4"
    for index, (pulse, _) in enumerate(islice(fingertip.load(data), 2 * len(PLANTED_AMPLITUDES))):
        pulse = fingertip.without_drift(pulse)
        with av.open(str(source)) as container:
            fps = float(container.streams.video[0].average_rate)
        position = np.arange(0, len(pulse) - 1, fingertip.FPS / fps)
        wave = np.interp(position, np.arange(len(pulse)), pulse)
        frames = _planted_frames(source, wave * PLANTED_AMPLITUDES[index % 3])
        path = cache / "planted" / f"{index}.mp4"
        write_once(path, lambda to, f=frames, r=fps: encode(to, f, fps=r, preset="medium"))
        yield path, pulse


def out_of_band(cache):
    """Yield `(path, bpm)` for drawn faces whose hearts are outside the default band."""
    for bpm in (24, 28, 30, 33, 36, 250, 275):
        video = Video(Face(bpm=bpm), duration_s=30, seed=bpm)
        yield write_once(cache / "outside" / f"{bpm}.mp4", video.write), bpm


def steady(cache):
    """Yield `(path, bpm)` for drawn hearts that beat every so many frames, as key frames do."""
    for index, bpm in enumerate((50, 60, 72, 75, 90, 120, 150, 180)):
        video, crf = Video(Face(bpm=bpm), seed=bpm), (18, 23)[index % 2]
        path = cache / "steady" / f"{bpm}.mp4"
        yield write_once(path, lambda to, v=video, q=crf: v.write(to, crf=q)), bpm
