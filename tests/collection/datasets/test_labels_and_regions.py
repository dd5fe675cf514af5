"""Clips with no label or only a rate, of the user's own regions, and scoring from their cache."""

import shutil

import numpy as np
import pytest
import torch
from torch.utils.data import default_collate

from rppg_torch import CustomMethod, RppgError, VideoWarning, analyze, read_video
from rppg_torch.collection import ClipDataset, evaluate
from rppg_torch.video.files.pyav import FileReader
from tests.helpers import BPM

SMALL = {"clip_frames": 60, "size": 8}


@pytest.fixture
def videos(clip, tmp_path):
    for name in ("a.mp4", "sub/vid.mp4"):
        (tmp_path / "videos" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(clip, tmp_path / "videos" / name)
    (tmp_path / "videos/list.txt").write_text("a.mp4\nsub/vid.mp4\n")
    return tmp_path / "videos"


def test_whatever_batch_takes_gives_clips_with_no_labels(videos):
    both = ["a.mp4", "sub/vid.mp4"]
    sources = [videos, videos / "**/*.mp4", videos / "list.txt", [videos / name for name in both]]
    for source in sources:
        assert ClipDataset(source, roi="frame", **SMALL).recordings == both
    clips = ClipDataset(videos / "a.mp4", **SMALL)
    assert (clips.subjects, len(clips), clips[0]["speed"]) == (["a.mp4"], 4, 1)
    assert torch.cat([clips[0]["ppg"], clips[0]["bpm"][None]]).isnan().all()


def test_every_kind_of_reference_collates_into_one_batch(videos, layouts):
    time_s = np.arange(0, 8, 0.004)
    ecg = np.exp(-(((time_s % (60 / BPM) - 0.2) / 0.01) ** 2))
    tables = {
        "time,bpm": np.c_[np.arange(9), [BPM] * 9],
        "beat_s": np.arange(0, 8.5, 60 / BPM),
        "time,ecg": np.c_[time_s, ecg],
        "time,ppg": np.c_[time_s, 0 * ecg],
    }
    for k, (header, rows) in enumerate(tables.items()):
        np.savetxt(videos / f"{k}.csv", rows, delimiter=",", header=header, comments="")
    rows = "".join(f"a.mp4,{name}\n" for name in ("0.csv", "1.csv", "2.csv", "3.csv", ""))
    (videos / "pairs.csv").write_text("video,reference\n" + rows)
    with pytest.warns(VideoWarning, match="3.csv is a flat PPG"):
        clips = ClipDataset(
            [videos / "pairs.csv", layouts / "subject1"], roi="frame", speed=(0.7, 1.3), **SMALL
        )
    batch = default_collate([clips[k] for k in range(1, 24, 4)])
    assert batch["ppg"].isfinite().all(-1).tolist() == [False] * 5 + [True]
    expected = torch.tensor([BPM] * 3 + [torch.nan] * 2 + [BPM]) * batch["speed"]
    torch.testing.assert_close(batch["bpm"], expected, atol=2, rtol=0, equal_nan=True)
    assert batch["speed"].std() > 0


def test_a_users_boxes_are_cropped_and_the_cache_follows_them(videos, tmp_path):
    video, steps = read_video(videos / "a.mp4").video / 255, []
    moving = np.array([40, 32, 72, 64.0]) + np.arange(240)[:, None] // 30 * [2, 0, 2, 0]
    moving[60:90] = np.nan
    options = {"cache": tmp_path / "cache", "margin": 0.3, **SMALL}
    rois = {"a.mp4": moving, "sub/vid.mp4": "frame"}
    clips = ClipDataset(videos, roi=rois.get, progress=lambda *x: steps.append(x), **options)
    assert (len(clips), steps) == (3 + 4, [(0, 2), (1, 2), (2, 2)])
    other = ClipDataset(videos / "a.mp4", roi=(0, 0, 64, 64), **options)
    for item, pixels in (
        (clips[1], video[90, :, 32:64, 46:78]),
        (clips[3], video[0]),
        (other[0], video[0, :, :64, :64]),
    ):
        expected = torch.nn.functional.adaptive_avg_pool2d(pixels, 8)
        torch.testing.assert_close(item["video"][0], expected, atol=2.5 / 255, rtol=0)
    with pytest.raises(RppgError, match="for the 240 frames"), pytest.warns(VideoWarning):
        ClipDataset(videos / "a.mp4", roi=moving[:100])


def green(faces):
    return -faces[:, :, 1].mean((-2, -1))


@pytest.mark.parametrize("roi", ["face", "forehead"])
def test_a_network_is_scored_from_the_cache_as_from_its_videos(roi, layouts, tmp_path, monkeypatch):
    method, source = CustomMethod(green, name="green", margin=0.1, **SMALL), layouts / "subject1"
    expected = evaluate(source, methods=method, roi=roi).pooled["green"]
    clips = ClipDataset(source, cache=tmp_path, margin=0.1, roi=roi, **SMALL)
    monkeypatch.delattr(FileReader, "pictures")
    found = evaluate(clips, methods=method).pooled["green"]
    assert (found.status, found.windows) == ("ok", expected.windows)
    assert (found.mae, found.macc) == pytest.approx((expected.mae, expected.macc), abs=0.03)
    with pytest.raises(ValueError, match="size=8 and margin=0.1"):
        evaluate(clips, methods=green)
    with pytest.raises(ValueError, match="auto needs whole frames"):
        evaluate(clips)


def test_each_wrong_source_is_told_what_to_do(clip, frames):
    with pytest.raises(TypeError, match="one by one or as a batch"):
        analyze([torch.zeros(9, 3, 8, 8)] * 2, fps=30)
    with pytest.raises(TypeError, match="read from paths, got a ndarray"):
        ClipDataset(frames)
    with pytest.raises(RppgError, match="is a video, with no reference"):
        evaluate(clip)


def test_a_lists_parts_regions_and_columns_reach_the_items(clips, tmp_path):
    video = shutil.copy(clips[3], tmp_path)
    (tmp_path / "list.csv").write_text(
        f'video,start_s,stop_s,roi,activity,speed\n{video},0,3,,rest,1\n{video},6,9,"0,0,9,9",task,2\n'
    )
    data = ClipDataset([tmp_path / "list.csv", clips[0]], clip_frames=30, size=8)
    items = torch.utils.data.default_collate([data[k] for k in range(len(data))])
    assert (items["activity"], items["list_speed"]) == (["rest", "task", ""], ["1", "2", ""])
    assert items["time_s"][:, 0].tolist() == [0, 6, 0]
    assert items["video"][1].std((0, 2, 3)).max() < items["video"][0].std((0, 2, 3)).min()
    shutil.copy(clips[2], video)
    with pytest.raises(RppgError, match="has changed; build the data set again"):
        data[0]
