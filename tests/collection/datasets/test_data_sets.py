import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import rppg_torch.functional as F
from rppg_torch import CustomMethod, RppgError, VideoWarning, analyze
from rppg_torch.collection import ClipDataset
from tests.helpers import BPM, small, ubfc_subject


def test_every_clip_is_aligned_with_its_ppg(layouts):
    clips = ClipDataset(layouts, clip_frames=80, size=8)
    assert len(clips) == 5 * 2 + 3 * 4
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
    found = torch.cat([batch["video"] for batch in loader])
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)


def test_a_recording_that_gives_no_clips_is_reported(tmp_path):
    ubfc_subject(tmp_path / "a", small(2))
    ubfc_subject(tmp_path / "b", small(2, absent_s=(0, 9)))
    with pytest.warns(VideoWarning, match="no face"):
        clips = ClipDataset(tmp_path, clip_frames=30)
    assert (clips.recordings, list(clips.failures)) == (["a"], ["b"])


SMALL = {"clip_frames": 60, "size": 8}


@pytest.fixture
def people(layouts, tmp_path):
    for name in ("a", "b"):
        shutil.copytree(layouts / "subject1", tmp_path / "set" / name)
    return tmp_path / "set"


def entries(cache):
    return {path.name: path.stat().st_mtime_ns for path in cache.glob("*.npy")}


@pytest.mark.parametrize("options", [{}, {"margin": 0.2, "resample_fps": 20}], ids=str)
def test_cached_clips_equal_uncached_ones_within_16_bits(options, layouts, tmp_path):
    cached = ClipDataset(layouts, cache=tmp_path, **SMALL, **options)
    for ours, expected in zip(cached, ClipDataset(layouts, **SMALL, **options), strict=True):
        torch.testing.assert_close(ours, expected, atol=0.51 / 65535, rtol=0)


def test_only_what_changed_or_was_damaged_is_cached_again(people, tmp_path):
    cache = tmp_path / "cache"
    first = ClipDataset(people, cache=cache, **SMALL)[0]["video"]
    before = entries(cache)
    ClipDataset(people, cache=cache, clip_frames=30, size=8, resample_fps=10)
    assert entries(cache) == before
    small(12, skin_tone=4).write(people / "a/vid.mp4")
    assert (ClipDataset(people, cache=cache, **SMALL)[0]["video"] - first).abs().mean() > 0.02
    [kept] = entries(cache).items() & before.items()
    assert len(entries(cache)) == 2
    os.truncate(cache / kept[0], 1000)
    assert torch.equal(ClipDataset(people, cache=cache, **SMALL).subset(["b"])[0]["video"], first)
    ClipDataset(people, cache=cache, margin=0.1, **SMALL)
    assert len(entries(cache)) == 4


def test_a_cache_survives_a_kill(people, tmp_path):
    cache = tmp_path / "cache"
    build = (
        "import sys, rppg_torch; rppg_torch.collection.ClipDataset(sys.argv[1], cache=sys.argv[2])"
    )
    run = subprocess.Popen([sys.executable, "-c", build, people, cache], start_new_session=True)
    while not list(cache.glob(".*.tmp")) and run.poll() is None:
        time.sleep(0.001)
    os.killpg(run.pid, 9)
    assert run.wait() == -9
    torch.testing.assert_close(
        ClipDataset(people, cache=cache)[3], ClipDataset(people)[3], atol=1e-5, rtol=0
    )
    assert not list(cache.glob(".*.tmp"))


def test_a_cache_that_cannot_be_written_is_one_error(people):
    with pytest.raises(RppgError, match="cannot be written"):
        ClipDataset(people, cache=people / "a/vid.mp4/cache")


def test_a_split_by_subject_shares_nobody(people):
    rows = [f"{name}/vid.mp4,a/ground_truth.txt,{who}" for name, who in zip("aba", "xyx")]
    (people / "list.csv").write_text("\n".join(["video,reference,subject", *rows]))
    clips = ClipDataset(people / "list.csv", **SMALL, transform=lambda item: item["recording"])
    assert clips.subjects == ["x", "y"]
    assert [each.item() for each in clips.subset(["x"])] == [0] * 6 + [1] * 6
    assert (clips.subset(["y"]).recordings, len(clips)) == (["b/vid.mp4"], 18)
    with pytest.raises(ValueError, match="no subject 'z'; choose among x, y"):
        clips.subset(["z"])


def test_speed_changes_the_videos_rate_and_its_label_together(people, tmp_path):
    clips = ClipDataset(people, cache=tmp_path, size=8, speed=(0.6, 1.6), resample_fps=25)
    torch.manual_seed(0)
    rates = []
    for clip in [clips[1] for _ in range(12)]:
        green = -clip["video"][:, 1, 2:6, 2:6].mean((1, 2))
        assert np.corrcoef(green, clip["ppg"])[0, 1] > 0.9
        assert clip["fps"].item() == pytest.approx(25)
        rates.append(F.heart_rate(green, fps=25).item() / BPM)
    assert 0.59 < min(rates) < 0.8 < 1.25 < max(rates) < 1.61


def test_a_network_is_trained_on_what_it_will_be_given(people):
    given = []

    def keep(faces):
        given.append(faces[0])
        return faces.mean((2, 3, 4))

    method = CustomMethod(keep, name="kept", margin=0.1, fps=12, **SMALL)
    analyze(people / "a/vid.mp4", method=method)
    options = {"margin": 0.1, "resample_fps": 12, **SMALL}
    clip = ClipDataset(people / "a", **options)[0]["video"]
    torch.testing.assert_close(clip, given[0], atol=2.5 / 255, rtol=0)
    different = ClipDataset(people / "a", difference=True, **options)[0]["video"]
    assert torch.equal(different, F.normalized_difference(clip))
