"""Decoding on an NVIDIA GPU. This has never run on one, so it checks itself on first use."""

import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache

import av
import numpy as np
import torch
from av.codec.hwaccel import HWAccel
from av.video.reformatter import VideoReformatter

from rppg_torch._system.devices import CPU
from rppg_torch.errors import VideoWarning
from rppg_torch.video.chunk import Chunk
from rppg_torch.video.files.containers import decode
from rppg_torch.video.files.pixel_formats import ON_GPU, Converter, format_name

EXPORTED = ("nv12", "p010le", "p016le")  # the formats that PyAV can hand to torch
PROBE_FRAMES, PROBE_PX = 40, 256
TOLERANCE = 1e-4  # H.264 is decoded to the bit
FULL = "has too little free memory"


class GaveUpError(Exception):
    """The GPU cannot go on with a file. The message completes "the GPU ..."."""


@contextmanager
def accelerator(gpu: int) -> Iterator[HWAccel]:
    """Give what leaves frames on that GPU, for a file that is opened within the block.

    FFmpeg would make a context for each file, at 400 MB. It takes torch's if that is current.
    """
    with torch.cuda.device(gpu):
        torch.cuda.default_stream().query()  # which makes it so, and waits for nothing
        options: dict[str, object] = {"primary_ctx": "0", "current_ctx": "1"}
        yield HWAccel("cuda", gpu, allow_software_fallback=True, options=options, is_hw_owned=True)


def _keeps_frames_of(stream: av.VideoStream) -> bool:
    """The decoder rounds odd sizes up, and may give only a quarter of the colour's samples."""
    if not stream.format or stream.width % 2 or stream.height % 2:
        return False
    return "420" in stream.format.name or stream.format.name in (ON_GPU, *EXPORTED)


def pictures(stream: av.VideoStream, packets: Iterable[av.Packet]) -> Iterator[av.VideoFrame]:
    """Yield pictures that lie on the GPU, and raise `GaveUpError` at the first that does not."""
    kind = stream.codec.name + (f" in {stream.format.name}" if stream.format else "")
    if not _keeps_frames_of(stream):
        raise GaveUpError(f"would change frames of {kind} at {stream.width}x{stream.height}")
    try:
        for picture in decode(stream, packets):
            # FFmpeg falls back to software without a word, so only a picture can tell.
            if not picture or picture.format.name != ON_GPU or format_name(picture) not in EXPORTED:
                raise GaveUpError(f"cannot decode {kind}, or {FULL}")
            yield picture
    except MemoryError as error:
        raise GaveUpError(FULL) from error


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


def _pictures(data: bytes, hardware: HWAccel | None) -> Iterator[av.VideoFrame]:
    with av.open(io.BytesIO(data), "r", hwaccel=hardware) as container:
        container.streams.video[0].thread_count = 1
        yield from container.decode(video=0)


def _decoded(data: bytes, hardware: HWAccel | None) -> tuple[np.ndarray, bool]:
    """Return all that is used of each frame, and whether they were on the GPU."""
    timed = ((each.pts or 0, each) for each in _pictures(data, hardware))
    chunk = Chunk.join([*Converter(1.0).chunks(timed)])
    means = chunk.means(chunk.bounds[None], (8, 8)).flatten(1).cpu().numpy()
    return np.column_stack([chunk.time_s, means]), chunk.device != CPU


@cache
def fault(gpu: int) -> str:
    """Say why this GPU's decoder cannot be used, or nothing if it matches software."""
    try:
        with accelerator(gpu) as hardware:
            found, in_hardware = _decoded(data := _probe_file(), hardware)
        expected, _ = _decoded(data, None)
    except (MemoryError, torch.OutOfMemoryError):  # That may pass, so it is not remembered.
        raise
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
    try:
        cause = fault(device.index or 0)
    except (MemoryError, torch.OutOfMemoryError):
        cause = FULL
    if cause:
        say_once(cause)
        return None
    return device.index or 0
