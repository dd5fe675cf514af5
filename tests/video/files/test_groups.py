"""Decoding groups of pictures side by side gives exactly the frames of one decoder."""

import re
import weakref

import av
import numpy as np
import pytest

from rppg_torch.faces.index import index_frames
from rppg_torch.faces.viola_jones import ViolaJones
from rppg_torch.video.files import groups
from rppg_torch.video.random_access import read_clip
from rppg_torch.video.reader import Span
from rppg_torch.video.sources import open_source
from tests.helpers import frames_of, means_of, write
from tests.video.files.test_seeking import trim

X264 = "scenecut=0:keyint=20:bframes=3:"


@pytest.fixture
def decoded_ahead(monkeypatch):
    """The sizes of the groups that went to any core but the first."""
    sizes, original = [], groups.GroupDecoder._decoded

    def spy(self, group, core):
        sizes.extend([len(group)] * (core > 0))
        return original(self, group, core)

    monkeypatch.setattr(groups.GroupDecoder, "_decoded", spy)
    return sizes


def read(path, in_groups, span=None, thin=False, cores=2):
    with open_source(path, threads=cores) as reader:
        reader.may_hold_frames = in_groups
        if thin:
            reader.thin_to(14)
        found = [
            (each.time_s[0], each.size, means_of(each, (9, 9)).tobytes())
            for each in frames_of(reader, span)
        ]
    return found, reader.left_out_s, reader.warnings


def assert_same(path, **options):
    found = read(path, True, **options)
    assert found == read(path, False, **options)
    return found


def encode(path, frames, more="", **options):
    return write(path, frames[:130], encoder={"x264-params": X264 + more, "crf": "40"}, **options)


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "flv"])
@pytest.mark.parametrize("thin", [False, True])
def test_the_frames_are_the_same(suffix, thin, frames, tmp_path, decoded_ahead):
    path = encode(tmp_path / f"a.{suffix}", frames, fps=60, tags={"colorspace": 1})
    found, left_out, _ = assert_same(path, thin=thin)
    assert len(found) + len(left_out) == 130
    assert bool(left_out) == thin
    assert decoded_ahead


@pytest.mark.parametrize("cores", [1, 2, 3, 4, 7, 64])
@pytest.mark.parametrize("most_frames", [20, 200])
def test_any_number_of_cores_share_them_within_the_bound_on_memory(
    cores, most_frames, frames, tmp_path, monkeypatch
):
    monkeypatch.setattr(groups, "GROUP_BYTES", most_frames * frames[0].size // 2)
    start, held, used = groups.GroupDecoder._start, [0], set()

    def spy(self, number, group):
        start(self, number, group)
        held.append(sum(started.frames for started in self._pending))
        groups.wait(self._pending[-1].parts)
        used.update(self._opened)

    monkeypatch.setattr(groups.GroupDecoder, "_start", spy)
    path = encode(tmp_path / "a.mp4", frames, fps=60)
    assert len(assert_same(path, cores=cores)[0]) == 130
    assert len(used) == min(cores, 7) * (cores > 1)  # 130 frames are 7 groups
    assert max(held) == min(20 * (cores + 1), 4 * most_frames, 130) * (cores > 1)


def test_a_closed_reader_is_freed_without_the_garbage_collector(frames, tmp_path):
    with open_source(encode(tmp_path / "a.mp4", frames), threads=2) as reader:
        reader.may_hold_frames = True
        assert sum(map(len, reader.frames())) == 130
    remains = weakref.ref(reader)
    del reader
    assert remains() is None


def test_a_turned_trimmed_or_shortened_file(frames, tmp_path, decoded_ahead):
    path = encode(tmp_path / "a.mp4", frames, after=lambda stream: stream.set_display_rotation(90))
    assert {size for _, size, _ in assert_same(path)[0]} == {(160, 120)}
    assert len(assert_same(trim(path, tmp_path / "b.mp4"))[0]) == 110
    assert len(assert_same(path, span=Span(stop_s=0.5))[0]) == 15
    assert len(decoded_ahead) == 7


@pytest.mark.parametrize(("name", "more"), [("a.mp4", "open-gop=1"), ("a.ts", "")])
def test_groups_that_need_earlier_ones_are_not_split(name, more, frames, tmp_path, decoded_ahead):
    assert len(assert_same(encode(tmp_path / name, frames, more))[0]) == 130
    assert not decoded_ahead


def test_one_decoder_takes_over_at_a_group_too_long_to_hold(
    frames, tmp_path, decoded_ahead, monkeypatch
):
    monkeypatch.setattr(groups, "GROUP_BYTES", 30 * frames[0].size // 2)
    path = tmp_path / "a.mp4"
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", 30, {"forced-idr": "1"}, width=160, height=120)
        for index, pixels in enumerate(frames[:130]):
            picture = av.VideoFrame.from_ndarray(pixels, format="rgb24")
            picture.pict_type = int(index in (20, 40, 60, 110))
            container.mux(stream.encode(picture))
        container.mux(stream.encode())
    assert len(assert_same(path)[0]) == 130
    assert decoded_ahead == [20]


def test_damage_in_a_group_that_is_decoded_ahead_is_reported(frames, tmp_path):
    path = encode(tmp_path / "a.mp4", frames)
    with av.open(str(path)) as container:
        place = list(container.demux(video=0))[25].pos
    content = np.fromfile(path, np.uint8)
    content[place : place + 4] = 255
    content.tofile(path)
    found, _, [warning] = read(path, True)
    assert "damaged" in warning
    assert found[40 - 130 :] == read(path, False)[0][40 - 130 :]
    for stop_s, is_reached in ((0.5, False), (2.0, True)):
        assert bool(read(path, True, Span(stop_s=stop_s))[2]) == is_reached


def test_an_old_x264s_name_reaches_the_decoder_of_every_group_and_clip(frames, tmp_path):
    """FFmpeg decodes 4:4:4 from before build 151 another way, which spoils a file that is newer."""
    path = encode(tmp_path / "a.mp4", frames, pix_fmt="yuv444p")
    index = index_frames(path, None, ViolaJones(), "pyav")

    def pictures():
        clip = [means_of(each, (9, 9)).tobytes() for each in read_clip(path, index, range(40, 41))]
        return {*clip}, {means for *_, means in read(path, True)[0]}

    as_written = pictures()
    path.write_bytes(re.sub(rb"x264 - core \d{3}", b"x264 - core 148", path.read_bytes()))
    for before, after in zip(as_written, pictures()):
        assert after
        assert not before & after


@pytest.mark.parametrize("threads", [2, 3, 9, 16])
@pytest.mark.parametrize("codec", ["libx264", "libx265"])
def test_threads_lose_no_frame_before_damage_at_the_end(codec, threads, frames, tmp_path):
    def times(path, threads):
        with open_source(path, threads=threads) as reader:
            found = [(each.time_s[0], means_of(each, (2, 2)).sum()) for each in frames_of(reader)]
        return found, len(reader.warnings)

    path = write(tmp_path / "a.mp4", frames[:70], codec, options={"movflags": "faststart"})
    with av.open(str(path)) as container:
        packets = [each for each in container.demux(video=0) if each.size]
    whole = path.read_bytes()
    for packet in packets[-6:]:
        path.write_bytes(whole[: packet.pos + packet.size // 2])
        assert times(path, threads) == times(path, 1)
