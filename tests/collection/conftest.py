import json

import cv2
import h5py
import numpy as np
import pytest
from scipy.io import savemat

from tests.helpers import BPM, contact_ppg, small, ubfc_subject, write


def at(rate_hz):
    return np.arange(12 * rate_hz) / rate_hz


def later_layouts(root):
    for folder in ("mmpd/subject2", "scamps", "p003/v01"):
        (root / folder).mkdir(parents=True)
    video = small(12, 30)
    pixels, ppg = video.to_numpy().astype(np.float32) / 255, video.pulse[0]
    savemat(root / "mmpd/subject2/p2_0.mat", {"video": pixels, "GT_ppg": ppg, "light": "LED"})
    with h5py.File(root / "scamps/P000004.mat", "w", userblock_size=512) as file:
        file["Xsub"], file["RawFrames"], file["d_ppg"] = pixels.T, 0 * pixels[:9].T, ppg[None]
    # The sensor starts first, and the file claims twice the camera's true rate.
    write(root / "p003/v01/video_RAW.avi", small(12, 15).to_numpy(), "ffv1", fps=30)
    start_s, ppg = 1685590249.95, np.append(np.zeros(100), contact_ppg(at(50)))
    tables = {
        "frames_timestamp.csv": ("frame,timestamp", np.c_[np.arange(180), start_s + at(15)]),
        "BVP.csv": ("timestamp,bvp", np.c_[start_s - 2 + np.arange(700) / 50, ppg]),
    }
    for name, (header, table) in tables.items():
        np.savetxt(root / "p003/v01" / name, table, "%.6f", ",", header=header, comments="")


@pytest.fixture(scope="session")
def layouts(tmp_path_factory):
    """One recording in each public layout."""
    root, frames = tmp_path_factory.mktemp("sets"), small(12, 15).to_numpy()
    ubfc_subject(root / "subject1", small(12, 30))
    for folder in ("5-gt", "s1", "1/0", "01-01/01-01"):
        (root / folder).mkdir(parents=True)
    for name in ("5-gt/vid.avi", "s1/vid_s1_T1.avi", "1/0/data.avi"):
        write(root / name, frames, "ffv1", fps=15)
    columns = [1000 * at(62), 0 * at(62) + BPM, 0 * at(62) + 98, contact_ppg(at(62))]
    np.savetxt(root / "5-gt/gtdump.xmp", np.transpose(columns), delimiter=",")
    np.savetxt(root / "s1/bvp_s1_T1.csv", contact_ppg(at(64)))
    with h5py.File(root / "1/0/data.hdf5", "w") as file:
        file["pulse"] = contact_ppg(at(256))
    images, samples = ([1392643993642815000 + round(1e9 * t) for t in at(hz)] for hz in (15, 60))
    for stamp, frame in zip(images, frames):
        cv2.imwrite(str(root / f"01-01/01-01/Image{stamp}.png"), frame[..., ::-1])
    pure = {
        "/Image": [{"Timestamp": stamp} for stamp in images],
        "/FullPackage": [
            {"Timestamp": t, "Value": {"waveform": v}} for t, v in zip(samples, contact_ppg(at(60)))
        ],
    }
    (root / "01-01/01-01.json").write_text(json.dumps(pure))
    later_layouts(root)
    return root


@pytest.fixture(scope="session")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    kinds = ((4.5, 10), (5, 12), (11, 10), (12.5, 10), (4, 25))
    return [
        small(*kind, bpm=60 + 15 * k).write(folder / f"{k}.mp4") for k, kind in enumerate(kinds)
    ]
