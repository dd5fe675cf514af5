"""Seeking is exact, on files whose grey level is the frame's number."""

import av
import numpy as np
import pytest
import torch

from rppg_torch import VideoWarning, analyze, read_video
from rppg_torch.faces.index import index_frames
from rppg_torch.faces.viola_jones import ViolaJones
from rppg_torch.video.random_access import read_clip
from rppg_torch.video.reader import Span
from rppg_torch.video.sources import open_source
from tests.helpers import write

COUNT, STEP = 75, 3  # levels a frame
X264, X265 = "scenecut=0:b-adapt=0:keyint=14:", "log-level=none:scenecut=0:b-adapt=0:keyint=14:"
ENCODINGS = {
    "x264": ("libx264", {"x264-params": X264 + "bframes=3"}),
    "x264, no B-frames": ("libx264", {"x264-params": X264 + "bframes=0"}),
    "x264, open GOP": ("libx264", {"x264-params": X264 + "bframes=3:open-gop=1"}),
    "x264, intra refresh": ("libx264", {"x264-params": X264 + "bframes=0:intra-refresh=1"}),
    "x265": ("libx265", {"x265-params": X265 + "bframes=3"}),
    "x265, closed GOP": ("libx265", {"x265-params": X265 + "bframes=3:open-gop=0"}),
    "MPEG-4": ("mpeg4", {"g": "14", "bf": "2", "qmin": "1", "qmax": "1"}),
    "MPEG-4, no B-frames": ("mpeg4", {"g": "14", "qmin": "1", "qmax": "1"}),
    "MPEG-2": ("mpeg2video", {"g": "14", "bf": "2", "qmin": "1", "qmax": "1"}),
    "VP9": ("libvpx-vp9", {"g": "14", "crf": "2"}),
    "AV1": ("libsvtav1", {"g": "14", "crf": "2"}),
}
FILES = [(name, suffix) for name in ENCODINGS for suffix in ("mp4", "mkv", "trimmed.mp4")]
FILES += [(name, suffix) for name in ("x264", "MPEG-4", "MPEG-2") for suffix in ("ts", "avi")]
FILES += [("x265", "ts"), ("MPEG-2", "m2v"), ("MPEG-2", "mpg"), ("x264", "flv")]
TRIMMED = 20  # frames


def trim(source, path):
    """Cut with no encoding, as `-ss -c copy` does: an edit list hides the first frames."""
    with av.open(str(source)) as given, av.open(str(path), "w") as container:
        first = given.streams.video[0]
        stream = container.add_stream_from_template(first, opaque=True)
        shift = round(TRIMMED / 30 / first.time_base)
        for packet in (packet for packet in given.demux(first) if packet.size):
            packet.pts, packet.dts, packet.stream = packet.pts - shift, packet.dts - shift, stream
            container.mux(packet)
    return path


@pytest.fixture(scope="module", params=FILES, ids=" in ".join)
def numbered(request, tmp_path_factory):
    """A file, and the numbers of the frames that it shows."""
    (name, suffix), folder = request.param, tmp_path_factory.mktemp("numbered")
    codec, encoder = ENCODINGS[name]
    frames = [np.full((64, 64, 3), 15 + STEP * k, np.uint8) for k in range(COUNT)]
    path = write(folder / f"a.{suffix}", frames, codec, encoder=encoder)
    if suffix.startswith("trimmed"):
        return trim(path, folder / "b.mp4"), range(TRIMMED, COUNT)
    return path, range(COUNT)


def numbers(chunks):
    levels = torch.cat(
        [each.means(each.bounds[None], (1, 1)).flatten(1).mean(1) for each in chunks]
    )
    return ((255 * levels - 14.5) / STEP).round().tolist()


@pytest.mark.parametrize("decoder", ["pyav", "decord"])
def test_a_clip_starts_at_the_frame_asked_for(numbered, decoder):
    path, shown = numbered
    index = index_frames(path, None, ViolaJones(), decoder)
    assert index.time_s == pytest.approx(np.arange(len(shown)) / 30, abs=0.002)
    assert len(index.warnings) == (decoder == "decord" and not index.use_decord)
    for start in [*range(31), len(shown) - 3]:
        assert numbers(read_clip(path, index, range(start, start + 3))) == [*shown[start:][:3]]


@pytest.mark.parametrize("decoder", ["pyav", "decord"])
def test_a_part_starts_at_the_time_asked_for(numbered, decoder):
    path, shown = numbered
    for start in (0, 1, 7, 13, 27, 41, len(shown) - 1):
        span = Span(max(start - 0.5, 0) / 30)
        with open_source(path, decoder=decoder) as reader, reader.chunks(span, ahead=False) as part:
            assert numbers(part) == [*shown[start:]]


def test_decord_is_used_where_it_is_exact_and_warned_of_where_not(clip, data):
    assert analyze(clip, decoder="decord").warnings == ()
    with pytest.warns(VideoWarning, match="so PyAV read them"):
        found = analyze(data / "webcam/video_ZIP_H264.avi", decoder="decord")
    assert found.bpm == pytest.approx(71, abs=3)
    assert len(found.pulse) == len(read_video(data / "webcam/video_ZIP_H264.avi").time_s)
