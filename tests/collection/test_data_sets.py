import json

import cv2
import h5py
import numpy as np
import pytest
import torch
from scipy import stats
from torch.utils.data import DataLoader

from rppg_torch import VideoWarning
from rppg_torch.collection import ClipDataset, _scoring, evaluate
from tests.helpers import BPM, contact_ppg, small, ubfc_subject, write


def at(rate_hz):
    return np.arange(12 * rate_hz) / rate_hz


@pytest.fixture(scope="module")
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
    return root


def test_every_layout_is_scored_by_several_methods(layouts, command, tmp_path):
    status, out, _ = command(
        "evaluate", layouts, "--method", "auto,pos", "--json", "--out", tmp_path
    )
    rows = json.loads(out)["recordings"]
    assert status == 0
    assert [row["recording"] for row in rows[::2]] == [
        "1/0",
        "01-01/01-01",
        "5-gt",
        "s1/vid_s1_T1",
        "subject1",
    ]
    assert all(row["mae"] < 1 and row["windows"] == 3 and row["snr_db"] > 0 for row in rows)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "bland-altman-auto.png",
        "bland-altman-pos.png",
        "evaluation.csv",
    ]


def test_no_face_is_a_failure_that_costs(layouts, tmp_path, command):
    ubfc_subject(tmp_path / "empty", small(12, 15, absent_s=(0, 99)))
    pairs = [
        (layouts / "s1/vid_s1_T1.avi", layouts / "s1/bvp_s1_T1.csv"),
        ("empty/vid.mp4", "empty/ground_truth.txt"),
    ]
    (tmp_path / "pairs.csv").write_text(
        "video,reference\n" + "".join(f"{a},{b}\n" for a, b in pairs)
    )
    found = evaluate(tmp_path / "pairs.csv")
    assert [(score.status, round(score.mae)) for score in found.recordings] == [
        ("ok", 0),
        ("failed", 30),
    ]
    assert found.pooled["auto"].mae > 10
    status, out, err = command("evaluate", tmp_path)
    assert (status, "failed" in out, "no face" in err) == (1, True, True)


def test_metrics_agree_with_scipy():
    truth, noise = np.random.default_rng(0).normal((80, 1), (10, 3), (50, 2)).T
    found = _scoring.metrics(_scoring.Comparison(truth, truth + noise, noise > 0, noise))
    assert found["pearson_r"] == pytest.approx(stats.pearsonr(truth, truth + noise)[0])
    assert found["rmse"] == pytest.approx(np.linalg.norm(noise) / 50**0.5)
    assert found["mape"] == pytest.approx(100 * np.abs(noise / truth).mean())
    limits = stats.norm.interval(0.95, noise.mean(), stats.tstd(noise))
    assert (found["lower_limit"], found["upper_limit"]) == pytest.approx(limits, abs=1e-3)


def test_every_clip_is_aligned_with_its_ppg(layouts):
    clips = ClipDataset(layouts, clip_frames=80, size=8)
    assert len(clips) == 4 * 2 + 4
    for clip in clips:
        assert clip["video"].shape == (80, 3, 8, 8)
        assert np.corrcoef(clip["video"][:, 1, 2:6, 2:6].mean((1, 2)), clip["ppg"])[0, 1] < -0.9


def test_both_decoders_give_the_same_frames(tmp_path):
    (tmp_path / "a").mkdir()
    small(motion=0.1).write(tmp_path / "a/vid.mp4", keyframe_interval=50)
    np.savetxt(tmp_path / "a/ground_truth.txt", [small().pulse[0], small().bpm[0], small().time_s])
    pyav, decord = (
        ClipDataset(tmp_path, clip_frames=37, decoder=name) for name in ("pyav", "decord")
    )
    for index in (4, 0, 5, 2):
        torch.testing.assert_close(pyav[index], decord[index], atol=0, rtol=0)


@pytest.mark.parametrize(
    ("start", "decoder"), [("fork", "pyav"), ("fork", "decord"), ("spawn", "decord")]
)
def test_a_data_loader_with_workers_gives_the_same_clips(start, decoder, layouts):
    clips = ClipDataset(layouts / "subject1", clip_frames=100, size=8, decoder=decoder)
    expected = torch.stack([clip["video"] for clip in clips])
    loader = DataLoader(
        clips, batch_size=2, num_workers=1, multiprocessing_context=start, timeout=120
    )
    assert torch.equal(torch.cat([batch["video"] for batch in loader]), expected)


def test_a_recording_that_gives_no_clips_is_reported(tmp_path):
    ubfc_subject(tmp_path / "a", small(2))
    ubfc_subject(tmp_path / "b", small(2, absent_s=(0, 9)))
    with pytest.warns(VideoWarning, match="no face"):
        clips = ClipDataset(tmp_path, clip_frames=30)
    assert (clips.recordings, list(clips.failures)) == (["a"], ["b"])
