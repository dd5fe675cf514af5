"""Writing RGB frames to a video file."""

import os
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import av
import numpy as np
from av.video.reformatter import VideoReformatter

PIXEL_FORMATS = {"ffv1": "bgr0", "mjpeg": "yuvj420p", "rawvideo": "bgr24"}
TAKE_CRF = ("h264", "libx264", "hevc", "libx265")


def encode(
    path: str | os.PathLike[str],
    frames: Iterable[np.ndarray],
    *,
    fps: float,
    codec: str = "libx264",
    crf: int = 18,
    keyframe_interval: int = 250,
    preset: str = "veryfast",
) -> None:
    """Encode `(H, W, 3)` uint8 frames, on one thread so that the file is reproducible."""
    options = {"g": str(keyframe_interval)}
    if codec in TAKE_CRF:
        options |= {"crf": str(crf), "preset": preset}
    if codec in TAKE_CRF[:2]:  # x264's AVX-512 rate control differs from run to run
        options["x264-params"] = "cpu-independent=1"
    with av.open(f"file:{os.fspath(path)}", "w") as container:
        stream: Any = container.add_stream(codec, Fraction(fps).limit_denominator(1001), options)
        stream.pix_fmt = PIXEL_FORMATS.get(codec, "yuv420p")
        stream.thread_count = 1
        convert = VideoReformatter().reformat
        for index, pixels in enumerate(frames):
            if index == 0:
                stream.height, stream.width = pixels.shape[:2]
            frame = av.VideoFrame.from_ndarray(pixels, format="rgb24")
            container.mux(stream.encode(convert(frame, format=stream.pix_fmt, threads=1)))
        container.mux(stream.encode())
