"""Videos as bytes, as open files and at URLs."""

import io
import traceback

import cv2
import fsspec
import h5py
import numpy as np
import pytest
import torch
from fsspec.implementations.memory import MemoryFileSystem
from scipy.io import savemat

from rppg_torch import VideoError, analyze, read_video, scan, track_faces
from rppg_torch._system.urls import redacted
from tests.helpers import BPM

SECRET = "s3cr3t"


@pytest.fixture
def memory():
    yield (system := fsspec.filesystem("memory"))
    system.store.clear()
    system.pseudo_dirs[:] = [""]


class Flaky(MemoryFileSystem):
    """A store whose connection drops, with errors that repeat the whole URL."""

    protocol, good_bytes, is_reachable = "flaky", None, True

    @classmethod
    def _strip_protocol(cls, path):
        return "/" + path.partition("?")[0].rpartition("/")[2]

    def info(self, path, **options):
        if not self.is_reachable:
            raise ConnectionError(SECRET)
        return super().info(path, **options)

    def _open(self, path, *arguments, **options):
        class Dropping(io.BytesIO):
            def read(self, count):
                good = Flaky.good_bytes
                if good is not None and good <= self.tell() < len(self.getvalue()) - good:
                    raise ConnectionError(SECRET)
                return super().read(min(count, 1000))

        return Dropping(self.store[path].getvalue())


@pytest.fixture
def flaky(memory, monkeypatch):
    def put(path):
        memory.pipe(f"/{path.name}", path.read_bytes())
        return f"flaky://me:{SECRET}@store/{path.name}?X-Amz-Signature={SECRET}"

    fsspec.register_implementation("flaky", Flaky, clobber=True)
    for name in ("good_bytes", "is_reachable"):
        monkeypatch.setattr(Flaky, name, getattr(Flaky, name))
    return put


class Pipe:
    def __init__(self, data):
        self.read = io.BytesIO(data).read


def test_every_form_gives_what_the_path_does(clip, memory, tmp_path):
    data, expected = clip.read_bytes(), read_video(clip, start_s=2)
    memory.pipe("/a b.mp4", data)
    (spaced := tmp_path / "a b.mp4").write_bytes(data)
    with clip.open("rb") as file:
        file.read(99)
        forms = (data, bytearray(data), file, Pipe(data), "memory://a b.mp4", spaced.as_uri())
        for source in (*forms, f"file://{spaced}"):
            assert torch.equal(read_video(source, start_s=2).video, expected.video)
        assert torch.equal(track_faces(file), track_faces(clip))
        assert not file.closed
    assert analyze(Pipe(data)).bpm == analyze(clip).bpm
    assert analyze(data, decoder="decord").bpm == analyze(clip, decoder="decord").bpm
    assert len(read_video([data, "memory://a b.mp4"]).video) == 2 * len(read_video(clip).video)


def test_arrays_stacks_folders_of_images_and_scans(clip, memory, tmp_path):
    frames = np.random.default_rng(0).integers(0, 256, (12, 20, 24, 3), np.uint8)
    np.save(tmp_path / "a.npy", frames)
    np.savez(tmp_path / "a.npz", frames)
    savemat(tmp_path / "a.mat", {"video": frames})
    cv2.imwritemulti(str(tmp_path / "a.tif"), [*frames[..., ::-1]])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["video"] = frames
    for number, frame in enumerate(frames):
        memory.pipe(f"/images/{number}.png", cv2.imencode(".png", frame[..., ::-1])[1].tobytes())
    memory.pipe({f"/{path.name}": path.read_bytes() for path in tmp_path.iterdir()})
    sources = [
        x for path in tmp_path.iterdir() for x in (path.read_bytes(), f"memory://{path.name}")
    ]
    for source in (*sources, "memory://a.h5:video", "memory://images"):
        assert np.array_equal(read_video(source, fps=10).video.movedim(1, -1), frames)
    memory.pipe("/images/times.txt", "\n".join(str(k / 8) for k in range(12)).encode())
    assert read_video("memory://images").fps == 8
    scan(clip).save(tmp_path / "scan")
    assert analyze((tmp_path / "scan").read_bytes()).bpm == pytest.approx(BPM, abs=1)


def test_bad_ones_are_named_and_a_playlist_is_not_followed(clip, memory):
    for source, message in (
        (f"ffconcat version 1.0\nfile '{clip}'\n".encode(), "names other files"),
        (b"", "is empty"),
        (b"words", "not a video"),
        ("memory://absent.mp4", "does not exist"),
        ("nothing://a.mp4", "Protocol not known"),
    ):
        with pytest.raises(VideoError, match=message):
            analyze(source)
    with clip.open() as text, pytest.raises(TypeError, match='mode "rb"'):
        analyze(text)


@pytest.mark.parametrize("good_bytes", [0, 3000])
def test_a_dropped_connection_is_no_short_video_and_shows_no_credential(
    good_bytes, flaky, clip, capfd
):
    url = flaky(clip)
    assert analyze(url).source == f"flaky://store/{clip.name}"
    Flaky.good_bytes = good_bytes
    with pytest.raises(VideoError, match="ConnectionError.*try again") as caught:
        analyze(url)
    assert SECRET not in str([*traceback.format_exception(caught.value), *capfd.readouterr()])


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("s3://key:a/b+c@d@bucket/a.mp4", "s3://bucket/a.mp4"),
        ("sftp://me:why?@host/a.mp4", "sftp://host/a.mp4"),
        ("https://token@host:8080/a@2x.mp4?sv=1&sig=x", "https://host:8080/a@2x.mp4"),
        ("zip://a.mp4::ftp://me:pw@host/a.zip", "zip://a.mp4::ftp://host/a.zip"),
        ("abfs://container@account/a.mp4", "abfs://container@account/a.mp4"),
        ("me:pw@a.mp4?b", "me:pw@a.mp4?b"),
    ],
)
def test_credentials_are_taken_out(url, expected):
    assert redacted(url) == expected


def test_urls_that_differ_only_in_their_query_keep_apart_without_showing_it():
    first, second = (redacted(f"https://host/get?id=hidden{k}&token={k}") for k in (1, 2))
    assert first != second
    assert "hidden" not in first
