import contextlib
import os
import re
import subprocess
import sys

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rppg_torch import NoFaceError, TooShortError, VideoError, VideoWarning, analyze
from rppg_torch.video.images.readers import natural_key
from rppg_torch.video.sources import open_source
from tests.helpers import BPM, frames_of, means_of, small, write


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "does not exist"), (b"", "is empty"), (b"words" * 99, "not a video")],
)
def test_a_file_that_is_no_video_is_one_error_and_one_line(content, message, tmp_path, command):
    path = tmp_path / "a.mp4"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(VideoError, match=message):
        analyze(path)
    status, out, err = command("run", path)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("bottle-detection.mp4", NoFaceError),
        ("single_face.mp4", TooShortError),
        ("face_noface.mov", NoFaceError),
    ],
)
def test_real_clips_that_cannot_be_measured(name, error, data):
    with pytest.raises(error, match=name):
        analyze(data / "clips" / name)


@pytest.mark.parametrize("decoder", ["pyav", "decord"])
@pytest.mark.parametrize("suffix", [".mp4", ".m3u8", ".txt"])
@pytest.mark.parametrize(
    "text",
    [
        "ffconcat version 1.0\nfile clip.ts\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:8\n#EXTINF:8,\nclip.ts\n#EXT-X-ENDLIST\n",
    ],
    ids=["concat", "hls"],
)
def test_a_playlist_is_not_followed(text, suffix, decoder, frames, tmp_path):
    write(tmp_path / "clip.ts", frames[:5])
    (path := tmp_path / f"list{suffix}").write_text(text)
    with pytest.raises(VideoError, match="playlist"):
        analyze(path, decoder=decoder)


def test_a_protocol_is_only_a_name_and_a_pipe_is_not_waited_for(clip, tmp_path):
    with pytest.raises(VideoError, match="does not exist"):
        analyze(f"concat:{clip}")
    os.mkfifo(tmp_path / "pipe.mp4")
    with pytest.raises(VideoError, match="not a regular file"):
        analyze(tmp_path / "pipe.mp4")


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "libx264"), ("a.mkv", "libx264"), ("a.avi", "ffv1")]
)
def test_a_truncated_file_gives_what_it_has_and_says_how_much(name, codec, frames, tmp_path):
    path = write(tmp_path / name, frames, codec, options={"movflags": "faststart"})
    os.truncate(path, path.stat().st_size * 4 // 5)
    with pytest.warns(VideoWarning, match=r"read [56]\.\d s of 8\.0 s"):
        assert analyze(path).bpm == pytest.approx(BPM, abs=2)


def test_damage_in_the_middle_is_passed_over(frames, tmp_path):
    path = write(tmp_path / "a.mov", frames, "mjpeg", "yuvj420p")
    content = bytearray(path.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 20000] = bytes(20000)
    path.write_bytes(content)
    with pytest.warns(VideoWarning, match=r"damaged in \d place.*read 23\d frames"):
        assert analyze(path).bpm == pytest.approx(BPM, abs=1)


def test_images_need_a_clock_and_a_damaged_one_is_counted(frames, tmp_path):
    for index, frame in enumerate(frames[::3]):
        cv2.imwrite(str(tmp_path / f"{index}.png"), frame[..., ::-1])
    (tmp_path / "7.png").write_bytes(b"")
    with pytest.raises(VideoError, match="give their fps"):
        analyze(tmp_path)
    with pytest.warns(VideoWarning, match="read 79 of 80"):
        assert analyze(tmp_path, fps=10).bpm == pytest.approx(BPM, abs=1)


def test_the_limits_are_stated(clip, frames, tmp_path):
    with pytest.raises(VideoError, match="limit is 8192"):
        analyze(write(tmp_path / "wide.mkv", np.zeros((1, 16, 8200, 3), np.uint8), "ffv1"))
    with pytest.raises(VideoError, match="limit is 12"):
        analyze(write(tmp_path / "long.mkv", frames[:2], time_s=[0, 50000]))
    with pytest.raises(VideoError, match="larger cells"):
        analyze(
            np.broadcast_to(frames[0], (200_000, 120, 160, 3)), fps=30, roi="frame", map_cell_px=2
        )
    with pytest.raises(VideoError, match="at least 3"):
        analyze(clip, fps=2)


@pytest.mark.parametrize(
    ("source", "options", "error", "message"),
    [
        (np.zeros((9, 3, 8, 8)), {"fps": 30}, ValueError, "(T, H, W, 3), got (9, 3, 8, 8)"),
        (torch.zeros(9, 8, 8, 3), {"fps": 30}, ValueError, "(T, 3, H, W), got (9, 8, 8, 3)"),
        (np.zeros((9, 8, 8, 3)), {}, ValueError, "give its fps"),
        (np.full((9, 8, 8, 3), 200.0), {"fps": 30}, ValueError, "divide by 255"),
        (np.zeros((9, 8, 8, 3), int), {"fps": 30}, TypeError, "int64"),
        (np.zeros((0, 8, 8, 3)), {"fps": 30}, TooShortError, "0.0 s long"),
        (np.zeros((9, 8, 8, 3)), {"fps": 30, "roi": (9, 9, 20, 20)}, ValueError, "outside"),
        (7, {}, TypeError, "got int"),
        ("a.mp4", {"roi": (5, 5, 1, 1)}, ValueError, "x1 < x2"),
        ("a.mp4", {"device": "abacus"}, ValueError, "abacus"),
        ("a.mp4", {"options": {"by": 1}}, ValueError, "no option 'by'"),
    ],
)
def test_wrong_arguments_are_named(source, options, error, message):
    with pytest.raises(error, match=re.escape(message)):
        analyze(source, **options)


@pytest.fixture(scope="module")
def seeds(tmp_path_factory):
    folder, frames = tmp_path_factory.mktemp("fuzz"), small(0.5).to_numpy()[:, :32, :32]
    kinds = {"a.mp4": "libx264", "a.mkv": "ffv1", "a.avi": "mpeg4", "a.ts": "libx264"}
    return [write(folder / name, frames, codec) for name, codec in kinds.items()]


@given(st.integers(0, 2**32))
def test_a_mutated_file_gives_ordered_frames_or_a_video_error(seeds, seed):
    rng = np.random.default_rng(seed)
    for source in seeds:
        content = np.fromfile(source, np.uint8)
        places = rng.integers(len(content), size=rng.integers(1, 30))
        content[places] = rng.integers(256, size=len(places))
        content[: rng.choice([len(content), rng.integers(len(content))])].tofile(
            path := source.with_stem("b")
        )
        with contextlib.suppress(VideoError), open_source(path, threads=1) as reader:
            found = [(f.time_s[0], means_of(f, (2, 2)).sum()) for f in frames_of(reader)]
            assert np.isfinite(found).all()
            assert (np.diff([0, *(time_s for time_s, _ in found)]) >= -1e-9).all()


@given(st.lists(st.integers(0, 10**20)), st.text(st.characters(exclude_characters="0123456789")))
def test_names_sort_by_their_numbers(numbers, prefix):
    names = sorted((f"{prefix}{number}.png" for number in numbers), key=natural_key)
    assert names == [f"{prefix}{number}.png" for number in sorted(numbers)]


def test_leaving_early_and_forking_do_not_hang_the_decoder(clip):
    script = f"""
import multiprocessing, torch, rppg_torch
torch.set_num_threads(1)
for _ in range(20):
    try:
        rppg_torch.analyze({str(clip)!r}, roi=(900, 900, 999, 999))
    except ValueError:
        pass
here = rppg_torch.analyze({str(clip)!r}).bpm
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply(rppg_torch.analyze, [{str(clip)!r}]).bpm == here
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_a_forked_child_leaves_alone_a_decoder_that_is_its_parents_garbage(clip):
    script = f"""
import gc, multiprocessing, av, rppg_torch
rppg_torch.read_video({str(clip)!r})
gc.disable()
with av.open({str(clip)!r}) as container:
    cycle = [container.streams.video[0]]
    cycle[0].thread_type, cycle[0].thread_count = "AUTO", 2
    list(container.decode(video=0))
cycle.append(cycle)
del cycle, container
child = multiprocessing.get_context("fork").Process(target=gc.collect, daemon=True)
child.start()
child.join(20)
assert child.exitcode == 0
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
