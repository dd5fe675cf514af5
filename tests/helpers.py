"""Small videos and data sets, built at run time."""

import re
from fractions import Fraction
from functools import partial

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from rppg_torch.synthetic import Face, Video
from rppg_torch.video.sources import open_source

BPM = 77.0


def small(duration_s=8, fps=30, seed=0, **face):
    face = {"bpm": BPM, "amplitude": 0.02, "size": 0.55} | face
    return Video(Face(**face), duration_s=duration_s, fps=fps, size=(120, 160), seed=seed)


def printed_rates(text):
    """Return the rates that a command gave as reliable. A guess, or no pulse, has none."""
    return [float(bpm) for bpm in re.findall(r"(?:Heart|Measured) rate: +([\d.]+) bpm", text)]


def write(
    path,
    frames,
    codec="libx264",
    pix_fmt="yuv420p",
    *,
    fps=30,
    time_s=None,
    before=None,
    after=None,
    tags=None,
    options=None,
    encoder=None,
):
    """Encode RGB frames. `before` may add other streams, and `after` may change the video's."""
    quality = {
        "libx264": {"crf": "12", "preset": "veryfast", "x264-params": "cpu-independent=1"},
        "libx265": {"crf": "12", "preset": "ultrafast", "x265-params": "log-level=none"},
        "libvpx-vp9": {"crf": "10", "b": "0", "deadline": "realtime", "cpu-used": "8"},
        "libsvtav1": {"crf": "8", "preset": "10"},
        "mpeg2video": {"qmin": "1", "qmax": "1", "g": "600"},
        "mjpeg": {"qmin": "2", "qmax": "2"},
    }
    convert, tags = partial(VideoReformatter().reformat, threads=1), tags or {}
    with av.open(f"file:{path}", "w", options=options or {}) as container:
        write_others = before(container) if before else None
        stream = container.add_stream(codec, fps, quality.get(codec, {}) | (encoder or {}))
        stream.height, stream.width = frames[0].shape[:2]
        stream.pix_fmt, stream.thread_count = pix_fmt, 1
        if time_s is not None:
            stream.codec_context.time_base = Fraction(1, 1000)
        for name, value in tags.items():
            setattr(stream.codec_context, name, value)
        if after:
            after(stream)
        if write_others:
            write_others()
        for index, pixels in enumerate(frames):
            source = "rgb24" if pixels.dtype == np.uint8 else "rgb48le"
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), format=source)
            space = {1: "ITU709", 9: 9}.get(tags.get("colorspace"))
            frame = convert(
                frame, format=pix_fmt, dst_colorspace=space, dst_color_range=tags.get("color_range")
            )
            if time_s is not None:
                frame.pts, frame.time_base = round(1000 * time_s[index]), Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def contact_ppg(time_s, bpm=BPM):
    """The pulse of `small()` at any times."""
    video = small(bpm=bpm, duration_s=float(np.ceil(time_s[-1])) + 1)
    return np.interp(time_s, video.time_s, video.pulse[0])


def ubfc_subject(folder, video):
    folder.mkdir(parents=True)
    video.write(folder / "vid.mp4", crf=0)
    np.savetxt(folder / "ground_truth.txt", [video.pulse[0], video.bpm[0], video.time_s])


def frames_of(reader, span=None):
    """Yield a reader's frames one at a time, each as a chunk."""
    with reader.chunks(span, ahead=False) as chunks:
        yield from (chunk[k] for chunk in chunks for k in range(len(chunk)))


def means_of(frame, grid):
    """Return the RGB of the cells of a whole frame, `(3, rows, cols)`."""
    return frame.means(frame.bounds[None], grid)[0, 0].numpy()


def first_frame(path):
    with open_source(path) as reader:
        frame = next(reader.frames())
        return means_of(frame, frame.size).transpose(1, 2, 0)
