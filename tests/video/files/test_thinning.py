"""Leaving out frames that nothing refers to changes no other frame, and no time."""

import numpy as np
import pytest

from rppg_torch import analyze, read_video
from rppg_torch.video.reader import Span
from rppg_torch.video.sources import open_source
from tests.helpers import frames_of, write

X264 = {"x264-params": "scenecut=0:b-adapt=0:bframes=3:keyint=40"}
X265 = {"x265-params": "log-level=none:scenecut=0:b-adapt=0:bframes=3:keyint=40"}
MPEG = {"g": "40", "bf": "2", "qmin": "8", "qmax": "8"}
ENCODINGS = {"libx264": X264, "libx265": X265, "mpeg4": MPEG, "mpeg2video": MPEG}
FILES = [(codec, suffix) for codec in ENCODINGS for suffix in ("mp4", "mkv", "ts")]


def ramp(count=120):
    """Frames that differ, and that cost almost no bits."""
    return [np.full((240, 320, 3), 15 + k, np.uint8) for k in range(count)]


def grain(count=120):
    return list(np.random.default_rng(0).integers(0, 256, (count, 64, 64, 3), np.uint8))


def read(source, least_fps=None, span=None, **options):
    """Return each frame's pixels by its time, and the times that were left out."""
    with open_source(source, **options) as reader:
        if least_fps:
            reader.thin_to(least_fps)
        frames = frames_of(reader, span)
        found = {round(each.time_s[0], 4): each.rgb().numpy().tobytes() for each in frames}
    assert reader.warnings == []
    return found, [round(each, 4) for each in reader.left_out_s]


def thinned(source, least_fps=14, span=None):
    """Return the share of frames left out and the longest step, after checking the rest."""
    (every, _), (kept, left_out) = read(source, span=span), read(source, least_fps, span)
    assert sorted([*kept, *left_out]) == list(every)
    assert all(every[time_s] == pixels for time_s, pixels in kept.items())
    return len(left_out) / len(every), np.diff(list(kept)).max()


@pytest.fixture(scope="module")
def cheap(tmp_path_factory):
    return write(tmp_path_factory.mktemp("cheap") / "a.mp4", ramp(), encoder=X264)


@pytest.mark.parametrize(("codec", "suffix"), FILES)
def test_the_frames_that_are_kept_are_unchanged(codec, suffix, tmp_path):
    fps = 60 if codec == "mpeg2video" else 30  # even its emptiest frames have too many bits
    path = write(tmp_path / f"a.{suffix}", ramp(), codec, fps=fps, encoder=ENCODINGS[codec])
    share, longest_s = thinned(path)
    assert share > 0.2
    assert longest_s < 1 / 14


@pytest.mark.parametrize("start", range(40, 44))
def test_a_part_keeps_its_first_and_last_time(cheap, start):
    assert thinned(cheap, span=Span(start / 30, (start + 70) / 30))[0] > 0.1


@pytest.mark.parametrize("span", [Span(), Span(2.5, 6.2)])
def test_chapters_keep_their_clock(cheap, span):
    assert thinned([cheap, cheap], span=span)[0] > 0.2


def test_frames_with_bits_of_their_own_are_left_out_only_at_a_high_rate(tmp_path):
    usual, fast = (
        write(tmp_path / f"{fps}.mp4", grain(), fps=fps, encoder=X264) for fps in (30, 60)
    )
    assert thinned(usual)[0] == 0
    share, longest_s = thinned(fast)
    assert share > 0.3
    assert longest_s < 1 / 24


def test_no_frame_is_left_out_that_the_band_needs(cheap, tmp_path):
    assert thinned(cheap, least_fps=20)[0] == 0
    assert thinned(write(tmp_path / "slow.mp4", ramp(), fps=25, encoder=X264))[0] == 0


def test_every_frame_is_read_where_they_are_counted_or_interlaced(cheap, tmp_path):
    assert read(cheap, 14, fps=30)[1] == []
    assert thinned(write(tmp_path / "a.avi", ramp(), "mpeg4", encoder=MPEG))[0] == 0
    fields = {"x264-params": X264["x264-params"] + ":interlaced=1"}
    assert thinned(write(tmp_path / "fields.ts", ramp(), encoder=fields))[0] == 0


def test_a_measurement_stays_on_the_videos_own_clock(data):
    path, part = data / "ubfc/subject11/vid.mp4", {"start_s": 5.0, "stop_s": 25.0}
    found, whole = analyze(path, **part), analyze(path, every_frame=True, **part)
    count = len(read_video(path, **part).time_s)
    assert len(found.pulse) == len(found.boxes) == len(whole.pulse) == count
    assert found.fps == pytest.approx(whole.fps)
    assert found.windows.time_s.tolist() == whole.windows.time_s.tolist()
    assert found.bpm == pytest.approx(whole.bpm, abs=1)
    assert 0.8 < np.corrcoef(found.pulse, whole.pulse)[0, 1] < 0.9999

    moving = np.tile([200.0, 100, 400, 300], (count, 1))
    assert analyze(path, roi=moving, **part).boxes.isfinite().all()
