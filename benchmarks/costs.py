"""Time and memory as the work grows: python -m benchmarks.costs DATA [NAME ...]"""

import os
import subprocess
import sys
import time
from itertools import islice

import av
import cv2
import numpy as np
import torch

import rppg_torch
import rppg_torch.functional as F
from benchmarks.accuracy import signals
from benchmarks.accuracy.figures import print_figures, recordings, rgb_frames
from rppg_torch.synthetic import Video


def cost(code):
    """Return the seconds that `code` takes after its imports, and its largest process's peak MB."""
    script = (
        "import re, resource, time, rppg_torch, rppg_torch.collection\n"
        f"start = time.perf_counter()\n{code}\n"
        "own = int(re.search('VmHWM:(.*)kB', open('/proc/self/status').read())[1])\n"
        "peak = max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)\n"
        "print(time.perf_counter() - start, peak / 1024)"
    )
    seconds, peak = subprocess.check_output([sys.executable, "-c", script]).split()
    return round(float(seconds), 1), round(float(peak))


def _repeat(source, path, minutes):
    """Write the first minute of `source` over and over, without encoding it again."""
    with av.open(str(source)) as read, av.open(str(path), "w") as written:
        stream = written.add_stream_from_template(read.streams.video[0])
        for turn in range(minutes):
            read.seek(0)
            for packet in islice(read.demux(video=0), 1750):
                shift = turn * 1750 * packet.duration
                packet.pts, packet.dts, packet.stream = (
                    packet.pts + shift,
                    packet.dts + shift,
                    stream,
                )
                written.mux(packet)
    return str(path)


def memory(data, scratch):
    paths = {n: _repeat(recordings(data)[3], scratch / f"{n}.mp4", n) for n in (1, 10)}
    for minutes, path in paths.items():
        yield f"analyze, {minutes} min (s, MB)", cost(f"rppg_torch.analyze({path!r})")
    yield (
        "4-pixel map, 1 min (s, MB)",
        cost(f"rppg_torch.analyze({paths[1]!r}, roi='frame', map_cell_px=4)"),
    )


def collections(data, scratch):
    clip = Video(duration_s=6, size=(120, 160)).write(scratch / "clip.mp4")
    for count in (100, 1000):
        (folder := scratch / str(count)).mkdir()
        for index in range(count):
            os.link(clip, folder / f"{index}.mp4")
        yield (
            f"{count} videos (s, MB)",
            cost(f"rppg_torch.collection.batch({str(folder)!r}, {f'{folder}-out'!r})"),
        )
    rppg_torch.analyze(recordings(data)[3]).save(scratch / "saved")
    yield "a saved 68 s, bytes", (scratch / "saved").stat().st_size


def growth(data, scratch):
    def milliseconds(function, value, **options):
        times = []
        for _ in range(8):
            start = time.perf_counter()
            function(value, **options)
            times.append(time.perf_counter() - start)
        return round(1000 * min(times), 1)

    picture = next(rgb_frames(recordings(data)[3]))[0]
    for size in ((320, 240), (640, 480), (1920, 1440)):
        video = torch.from_numpy(np.stack([cv2.resize(picture, size)] * 64)).permute(0, 3, 1, 2)
        yield f"pool, 64 frames of {size}, ms", milliseconds(F.pool, video, color="luv", skin=True)
    for shape in ((1, 3, 900), (16, 3, 900), (256, 3, 900), (16, 3, 9000)):
        traces = signals.noise(*shape) ** 3
        yield (
            f"jade and wavelet_filter, {shape}, ms",
            (milliseconds(F.jade, traces), milliseconds(F.wavelet_filter, traces[:, 0], fps=30)),
        )


if __name__ == "__main__":
    print_figures((memory, collections, growth))
