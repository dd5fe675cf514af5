"""Each kind of file gives the clean clip's rate, within 1 bpm."""

from fractions import Fraction

import av
import cv2
import numpy as np
import pytest

from rppg_torch import VideoWarning, analyze, read_video
from tests.helpers import BPM, first_frame, small, write

pytestmark = pytest.mark.filterwarnings("error::rppg_torch.VideoWarning")


@pytest.fixture(scope="module")
def same_rate(clip):
    clean = analyze(clip).bpm
    assert clean == pytest.approx(BPM, abs=0.5)

    def check(source, **options):
        found = analyze(source, **options)
        assert found.reliable
        assert found.bpm == pytest.approx(clean, abs=1)
        assert len(found.pulse) / found.fps == pytest.approx(8, abs=0.2)
        return found

    return check


@pytest.mark.parametrize(
    ("name", "codec", "pix_fmt"),
    [
        ("a.mov", "libx264", "yuv422p"),
        ("a.avi", "libx264", "yuv420p"),
        ("a.ts", "libx264", "yuv420p"),
        ("a.mkv", "libx264", "yuv444p10le"),
        ("a.mp4", "libx265", "yuv420p10le"),
        ("a.m2v", "mpeg2video", "yuv420p"),
        ("a.webm", "libvpx-vp9", "yuv420p"),
        ("a.mp4", "libsvtav1", "yuv420p"),
        ("a.avi", "mjpeg", "yuvj422p"),
        ("a.mkv", "ffv1", "bgr0"),
        ("a.mkv", "ffv1", "gray"),
        ("a.mkv", "ffv1", "gray16le"),
        ("a.mov", "prores_ks", "yuv422p10le"),
        ("a.avi", "rawvideo", "bgr24"),
        ("a.avi", "rawvideo", "yuyv422"),
        ("a.nut", "rawvideo", "nv12"),
        ("a b: é.MP4", "libx264", "yuv420p"),
    ],
)
def test_containers_codecs_and_pixel_formats(
    name, codec, pix_fmt, frames, tmp_path, same_rate, monkeypatch
):
    write(tmp_path / name, frames, codec, pix_fmt)
    monkeypatch.chdir(tmp_path)
    same_rate(name)


def test_infrared_with_a_tint(frames, tmp_path, same_rate):
    same_rate(
        write(tmp_path / "a.mp4", (frames[..., 1:2] * np.array([0.95, 0.8, 1])).astype(np.uint8))
    )


@pytest.mark.parametrize("colorspace", [6, 1, 9], ids=["601", "709", "2020"])
@pytest.mark.parametrize("color_range", [1, 2], ids=["limited", "full"])
def test_colour_tags(colorspace, color_range, frames, tmp_path, same_rate):
    tags = {"colorspace": colorspace, "color_range": color_range}
    path = write(tmp_path / "a.mkv", frames, "ffv1", "yuv444p", tags=tags)
    assert np.abs(255 * first_frame(path) - frames[0]).mean() < 1  # the encoder's rounding
    same_rate(path)


@pytest.mark.parametrize("pix_fmt", ["yuv420p10le", "gbrp12le", "yuv444p16le", "rgb48le"])
def test_a_pulse_that_is_only_in_the_low_bits(pix_fmt, frames, tmp_path, same_rate):
    wave = small().pulse[0][:, None, None, None] * np.array([0.4, 1, 0.7])
    still = np.broadcast_to(np.uint8([190, 140, 120]), (240, 48, 64, 3))
    dither = np.random.default_rng(0).uniform(-45, 45, still.shape)
    deep = (257 * still.astype(float) - 60 * wave + dither).astype(np.uint16)
    assert (np.round(deep / 257) == still).all()
    codec = "rawvideo" if pix_fmt == "rgb48le" else "ffv1"
    same_rate(write(tmp_path / "a.nut", deep, codec, pix_fmt), roi="frame")


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_a_rotation_tag(degrees, frames, tmp_path, same_rate):
    stored = np.rot90(frames, -degrees // 90, (1, 2))
    path = write(
        tmp_path / "a.mp4", stored, after=lambda stream: stream.set_display_rotation(degrees)
    )
    assert np.abs(255 * first_frame(path) - frames[0]).mean() < 4
    same_rate(path)
    same_rate(path, decoder="decord")


@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
@pytest.mark.parametrize("flips", [(True, False), (False, True)])
def test_a_display_matrix_that_mirrors(degrees, flips, frames, tmp_path):
    marked = frames[:2].copy()
    marked[:, :30, :50] = 255
    path = write(
        tmp_path / "a.mp4", marked, after=lambda s: s.set_display_rotation(degrees, *flips)
    )
    shown = np.flip(np.rot90(marked[0], degrees // 90), 1 if flips[0] else 0)
    assert np.abs(255 * first_frame(path) - shown).mean() < 4


def test_a_phone_that_is_turned_keeps_the_faces_shape(tmp_path):
    wide = small(16, size=0.6).to_numpy()
    tall = np.pad(wide[:240, :, 20:140], ((0, 0), (20, 20), (0, 0), (0, 0)), "edge")
    parts = [write(tmp_path / f"{k}.ts", x).read_bytes() for k, x in enumerate((tall, wide[240:]))]
    (path := tmp_path / "a.ts").write_bytes(b"".join(parts))
    found, last = analyze(path), read_video(path).video[-1]
    assert found.boxes.isfinite().all(1).float().mean() > 0.9
    assert (round(found.bpm), found.reliable) == (BPM, True)
    assert last[:, :30].max() == last[:, -30:].max() == 0 < last[:, 36:124].amax(0).min()


def test_an_odd_size(frames, tmp_path, same_rate):
    same_rate(write(tmp_path / "a.mkv", frames[:, :119, :157], "ffv1"))


def test_4k(tmp_path, same_rate):
    class Enlarged:
        def __getitem__(self, index, frames=small(fps=10).to_numpy()):  # noqa: B008
            return cv2.resize(frames[index, 15:105], (3840, 2160), interpolation=cv2.INTER_NEAREST)

    same_rate(write(tmp_path / "a.avi", Enlarged(), "mjpeg", "yuvj420p", fps=10))


def test_a_size_that_changes_and_a_clock_that_restarts(frames, tmp_path, same_rate):
    larger = [cv2.resize(frame, (240, 180)) for frame in frames[120:]]
    parts = [
        write(tmp_path / f"{k}.ts", part).read_bytes()
        for k, part in enumerate((frames[:120], larger))
    ]
    (tmp_path / "a.ts").write_bytes(b"".join(parts))
    same_rate(tmp_path / "a.ts")


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_longer_sound_as_the_first_stream(name, frames, tmp_path, same_rate):
    def sound(container):
        stream = container.add_stream("aac", 8000, layout="mono")
        silence = av.AudioFrame.from_ndarray(np.zeros((1, 80000), np.float32), "fltp", "mono")
        silence.sample_rate, silence.pts = 8000, 0
        return lambda: container.mux(stream.encode(silence) + stream.encode())

    same_rate(write(tmp_path / name, frames, before=sound))


def test_cover_art_as_the_first_stream(frames, tmp_path, same_rate):
    def cover(container):
        stream = container.add_stream("mjpeg", width=320, height=320, pix_fmt="yuvj420p")
        stream.disposition = av.stream.Disposition.attached_pic
        picture = av.VideoFrame.from_ndarray(np.zeros((320, 320, 3), np.uint8))
        return lambda: container.mux(stream.encode(picture) + stream.encode())

    same_rate(write(tmp_path / "a.mp4", frames, before=cover))


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_a_first_timestamp_that_is_not_zero(name, frames, tmp_path, same_rate):
    found = same_rate(write(tmp_path / name, frames, time_s=100 + np.arange(240) / 30))
    assert found.windows.time_s.tolist() == pytest.approx([4])


@pytest.mark.parametrize("fps", [10, 24, 60, 240])
def test_frame_rates(fps, tmp_path, same_rate):
    assert same_rate(small(fps=fps).write(tmp_path / "a.mp4", crf=12)).fps == pytest.approx(fps)


@pytest.mark.parametrize("kind", ["variable", "dropped", "repeated", "a third of the header's"])
def test_uneven_clocks(kind, frames, tmp_path, same_rate):
    index = shown = np.arange(240)
    if kind == "repeated":
        shown = index - (index % 3 == 2)
    else:
        lucky = np.random.default_rng(0).random(240) > 0.3
        kept = {"variable": (index < 100) | (index % 2 == 1), "dropped": lucky | (index % 239 == 0)}
        index = shown = index[kept.get(kind, index % 3 == 0)]
    same_rate(write(tmp_path / "a.mkv", frames[shown], time_s=index / 30))


def test_no_duration_in_the_header(frames, tmp_path, same_rate):
    path = write(tmp_path / "a.webm", frames, "libvpx-vp9", options={"live": "1"})
    with av.open(str(path)) as container:
        assert container.duration is None
    same_rate(path)


def test_a_low_frame_rate_narrows_the_band_and_says_so(tmp_path, same_rate):
    with pytest.warns(VideoWarning, match="up to 162 bpm"):
        same_rate(small(fps=6).write(tmp_path / "a.mp4", crf=12))


def test_fps_overrides_the_files_clock(frames, tmp_path, same_rate):
    same_rate(write(tmp_path / "a.mp4", frames, fps=Fraction(25)), fps=30)
    same_rate(write(tmp_path / "a.h264", frames), fps=30)


@pytest.mark.parametrize(
    ("name", "fps"),
    [
        (lambda k: f"{k}.png", 30),
        (lambda k: f"frame {k} é.PNG", 30),
        (lambda k: f"Image{1392643993642815000 + k * 33333333}.png", None),
        (lambda k: f"{k / 30:.6g}.bmp" if k % 30 else f"{k // 30}.0.bmp", None),
    ],
)
def test_a_folder_of_images_with_strays(name, fps, frames, tmp_path, same_rate):
    for index, frame in enumerate(frames):
        cv2.imwrite(str(tmp_path / name(index)), frame[..., ::-1])
    cv2.imwrite(str(tmp_path / "thumbnail.jpg"), frames[0, :9])
    for stray in ("Thumbs.db", "._1.png", "notes.txt"):
        (tmp_path / stray).write_text("stray")
    same_rate(tmp_path, fps=fps)
