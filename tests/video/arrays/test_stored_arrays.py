"""Videos in files of arrays, in TIFF stacks and in deep images."""

import cv2
import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat

from rppg_torch import VideoError, VideoWarning, analyze, read_video
from rppg_torch.video.arrays import on_disk
from tests.helpers import BPM


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {
    "a.npy": np.save,
    "channels first.npy": lambda path, x: np.save(path, x.transpose(0, 3, 1, 2)),
    "big-endian.npy": lambda path, x: np.save(path, (257 * x.astype(int)).astype(">u2")),
    "a.npz": lambda path, x: np.savez_compressed(path, frames=x / 255, ppg=np.zeros(9), who=[{}]),
    "a.mat": lambda path, x: savemat(path, {"video": x, "note": "text"}),
    "as MATLAB reads video.mat": lambda path, x: savemat(path, {"v": x.transpose(1, 2, 3, 0)}),
    "7.3.mat": lambda path, x: hdf5(path, Xsub=x.T),
    "a.h5": lambda path, x: hdf5(path, **{"group/frames": x, "boxes": np.zeros((40, 68, 2))}),
    "a.tif": lambda path, x: cv2.imwritemulti(str(path), list(x[..., ::-1])),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_stored_array_gives_its_own_frames(name, frames, tmp_path):
    WRITERS[name](tmp_path / name, frames[:40])
    for part, span in ((frames[:40], {}), (frames[3:36], {"start_s": 0.1, "stop_s": 1.2})):
        video = read_video(tmp_path / name, fps=30, **span).video.permute(0, 2, 3, 1).numpy()
        np.testing.assert_array_equal(video // (257 if video.itemsize == 2 else 1), part)
    with pytest.raises(VideoError, match="give its fps"):
        read_video(tmp_path / name)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "a.h5", "a.tif"])
@pytest.mark.parametrize("kept", [5, 3000])
def test_a_damaged_file_is_one_error(name, kept, frames, tmp_path):
    WRITERS[name](path := tmp_path / name, frames[:5])
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(VideoError, match=name):
        read_video(path, fps=30)


def test_several_videos_are_named_and_one_can_be_chosen(frames, tmp_path):
    np.savez(tmp_path / "a.npz", raw=frames, dark=0 * frames[:9], fps=30)
    with pytest.raises(VideoError, match="choose one of raw, dark, as in a.npz:raw"):
        analyze(tmp_path / "a.npz")
    assert round(analyze(tmp_path / "a.npz:raw").bpm) == BPM


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)], ids=["time first", "time last"])
@pytest.mark.parametrize("is_hdf5", [False, True])
def test_a_grey_matlab_video_is_read_along_its_time(order, is_hdf5, frames, tmp_path):
    grey, path = frames[..., 1], tmp_path / "a.mat"
    saved = grey.transpose(order)
    hdf5(path, v=saved.T) if is_hdf5 else savemat(path, {"v": saved})
    np.testing.assert_array_equal(read_video(path, fps=30).video[:, 0], grey)


def test_a_grey_array_that_could_be_either_is_refused_or_warned_of(frames, tmp_path):
    noise = np.random.default_rng(0).integers(0, 255, (130, 20, 140), np.uint8)
    savemat(path := tmp_path / "a.mat", {"v": noise})
    with pytest.raises(VideoError, match=r"as \(H, W, 1, T\)"):
        read_video(path, fps=30)
    savemat(path, {"v": noise[:, :, None]})
    assert read_video(path, fps=30).video.shape == (140, 3, 130, 20)
    with pytest.warns(VideoWarning, match="move it first"):
        read_video(frames[..., 1].transpose(1, 2, 0), fps=30)


def test_chunks_that_span_time_are_each_read_once(frames, tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("v", data=frames, chunks=(100, 16, 16, 3))
    asked, read = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(on_disk, "CHUNK_VALUES", 30 * frames[0].size)
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda x, k: asked.append(k[0]) or read(x, k))
    video = read_video(tmp_path / "a.h5", fps=30, start_s=1).video
    np.testing.assert_array_equal(video.permute(0, 2, 3, 1), frames[30:])
    assert asked == [slice(30, 100), slice(100, 200), slice(200, 240)]


def test_a_missing_filter_is_named(frames, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"chunks": frames.shape, "compression": 32015, "allow_unknown_filter": True}
        data = file.create_dataset("v", frames.shape, "u1", **options)
        data.id.write_direct_chunk((0, 0, 0, 0), b"packed")
    with pytest.raises(VideoError, match="filter 32015 .Zstandard.*hdf5plugin"):
        read_video(tmp_path / "a.h5", fps=30)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_nothing_is_unpickled(save, tmp_path):
    save(tmp_path / "a", np.full((9, 8, 8), Trap(tmp_path / "sprung")))
    with pytest.raises(VideoError, match="unpickled|no array of numbers"):
        read_video(next(tmp_path.iterdir()), fps=30)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    "form",
    [
        lambda grey: grey,
        lambda grey: grey[..., None] / 255,
        lambda grey: torch.from_numpy(grey),
        lambda grey: torch.from_numpy(grey)[:, None],
    ],
)
def test_grey_arrays(form, frames):
    found = analyze(form(frames[..., 1]), fps=30)
    assert (round(found.bpm), found.reliable) == (BPM, True)


@pytest.mark.parametrize("white", [100, 255, 1023, 4095, 65535])
def test_a_ppm_is_scaled_by_its_own_white(white, frames, tmp_path):
    levels = (frames[0] * (white / 255)).round().astype(">u2" if white > 255 else "u1")
    for k in range(2):
        header = f"P6\n# 12 34\n160 120\n{white}\n".encode()
        (tmp_path / f"{k}.ppm").write_bytes(header + levels.tobytes())
    video = read_video(tmp_path, fps=30).video[0].permute(1, 2, 0).numpy()
    assert video / np.iinfo(video.dtype).max == pytest.approx(levels / white, abs=1e-4)
