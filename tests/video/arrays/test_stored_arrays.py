"""Videos in files of arrays, in TIFF stacks and in deep images."""

import cv2
import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat

from rppg_torch import VideoError, analyze, read_video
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
