"""Decoding on an NVIDIA GPU. This has never run on one, so it checks itself on first use."""

import io
import warnings
from functools import cache

import av
import numpy as np
import torch
from av.codec.hwaccel import HWAccel
from av.video.reformatter import VideoReformatter

from rppg_torch.errors import VideoWarning
from rppg_torch.video.files.pixel_formats import FrameConverter

PROBE_FRAMES, PROBE_PX = 12, 256
TOLERANCE = 1e-4  # H.264 is decoded to the bit


def accelerator(gpu: int) -> HWAccel:
    return HWAccel("cuda", gpu, allow_software_fallback=True)


@cache
def say_once(cause: str) -> None:
    message = f"video is decoded in software, since the GPU {cause}"
    warnings.warn(message, VideoWarning, stacklevel=2)


def _probe_file() -> bytes:
    noise = np.random.default_rng(0).integers(0, 256, (PROBE_PX, PROBE_PX, 3), np.uint8)
    reformat = VideoReformatter().reformat
    with av.open(file := io.BytesIO(), "w", format="mp4") as container:
        stream = container.add_stream("libx264", 30, width=PROBE_PX, height=PROBE_PX)
        stream.codec_context.thread_count = 1
        for shift in range(PROBE_FRAMES):
            picture = av.VideoFrame.from_ndarray(np.roll(noise, shift, 0), format="rgb24")
            container.mux(stream.encode(reformat(picture, format="yuv420p")))
        container.mux(stream.encode())
    return file.getvalue()


def _decoded(data: bytes, hardware: HWAccel | None) -> tuple[np.ndarray, bool]:
    """Return all that is used of each frame, and whether hardware decoded it."""
    convert, rows = FrameConverter(), []
    with av.open(io.BytesIO(data), "r", hwaccel=hardware) as container:
        for picture in container.decode(video=0):
            frame = convert(0.0, picture)
            rows.append([picture.pts, *frame.coding, *frame.means(frame.bounds, (8, 8)).ravel()])
        return np.array(rows, float), container.streams.video[0].codec_context.is_hwaccel


@cache
def fault(gpu: int) -> str:
    """Say why this GPU's decoder cannot be used, or nothing if it matches software."""
    try:
        data = _probe_file()
        (found, in_hardware), (expected, _) = _decoded(data, accelerator(gpu)), _decoded(data, None)
    except Exception as error:  # no driver, no decoder, or a PyAV that was built without
        cause = str(error).partition("\n")[0]
        return f"has no decoder that works ({cause})"
    if not in_hardware:
        return "has no decoder that PyAV can use"
    same = found.shape == expected.shape and np.allclose(found, expected, 0, TOLERANCE)
    return "" if same else "gave other frames than software does"


def usable_gpu(device: torch.device) -> int | None:
    """Return the number of the GPU to decode on, if `device` is one and its decoder works."""
    if device.type != "cuda":
        return None
    if cause := fault(device.index or 0):
        say_once(cause)
        return None
    return device.index or 0
