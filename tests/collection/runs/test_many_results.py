"""Parts, regions, people and methods from one decoding; kept scans; Parquet."""

import os
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from rppg_torch import CustomMethod, Measurement, RppgError, analyze
from rppg_torch.collection import batch
from rppg_torch.collection.runs.tables import parquet
from rppg_torch.pipeline.frames import scanner
from rppg_torch.synthetic import Face, Video
from tests.collection.runs.test_batch import redone, summary


@pytest.fixture(scope="module")
def two_people(tmp_path_factory):
    faces = (
        Face(bpm=60, end_bpm=90, amplitude=0.03, center=(0.28, 0.5), size=0.55),
        Face(bpm=109, amplitude=0.03, center=(0.75, 0.5)),
    )
    video = Video(*faces, duration_s=18, fps=15, size=(120, 240))
    return video.write(tmp_path_factory.mktemp("study") / "two.mp4")


@pytest.fixture
def decodings(monkeypatch, tmp_path):
    """Count them, also in the workers."""
    log, open_source = tmp_path / "decodings", scanner.open_source

    def counted(*arguments, **options):
        with log.open("a") as file:
            file.write(".")
        return open_source(*arguments, **options)

    log.touch()
    monkeypatch.setattr(scanner, "open_source", counted)
    return lambda: len(log.read_text())


@pytest.fixture
def study(two_people, tmp_path):
    shutil.copy(two_people, tmp_path)
    (tmp_path / "study.csv").write_text(
        "video,start_s,stop_s,Activity,bpm\ntwo.mp4,0,6,rest,-1\ntwo.mp4,6,12,=task,007\ntwo.mp4,12,,recovery,\n"
    )
    return tmp_path / "study.csv"


def test_a_study_is_one_command_and_one_decoding(study, tmp_path, command, decodings):
    flags = ("--method", "auto,pos", "--everyone", "--map-cell", 8)
    status, out, _ = command("batch", study, "--out", tmp_path / "out", *flags)
    rows = summary(tmp_path / "out")
    assert (status, decodings(), "1 videos, 12 results" in out) == (0, 1, True)
    assert [*rows[0]][-9:] == [
        *("method", "region", "person", "start_s", "stop_s", "duration_s", "answer"),
        *("Activity", "list_bpm"),
    ]
    assert [(x["start_s"], x["person"], x["method"]) for x in rows] == [
        (start_s, person, method)
        for start_s in ("0", "6", "12")
        for person in "12"
        for method in ("auto", "pos")
    ]
    assert [(x["Activity"], x["list_bpm"]) for x in rows[::4]] == [
        ("rest", "-1"),
        ("'=task", "007"),
        ("recovery", ""),
    ]
    assert [float(x["bpm"]) for x in rows[::2]] == pytest.approx([65, 109, 75, 109, 85, 109], abs=2)
    for row in rows:
        found = Measurement.load(tmp_path / "out" / row["measurement"])
        assert (found.method, row["duration_s"], found.map is None) == (row["method"], "6", False)


def test_one_row_for_two_people_says_so(two_people, tmp_path):
    [row] = batch(two_people, tmp_path)
    assert "1 more in view" in row.warnings
    assert "everyone=True" in row.warnings


def test_a_bad_part_or_roi_fails_alone(two_people, tmp_path):
    (listed := tmp_path / "list.csv").write_text(
        f'video,roi,start_s,fps\n{two_people},"160,40,200,80"\n{two_people},900 0 990 9\n'
        f"{two_people},,17\n{two_people},forehead,,24\n"
    )
    box, outside, fast, short = batch(listed, tmp_path / "out", roi="left_cheek")
    assert box.bpm == pytest.approx(analyze(two_people, roi=(160, 40, 200, 80)).bpm, abs=0.06)
    assert fast.bpm == pytest.approx(analyze(two_people, roi="forehead", fps=24).bpm, abs=0.06)
    assert ("outside" in outside.error, "at least 4 s" in short.error) == (True, True)
    regions = [row["region"] for row in summary(tmp_path / "out")]
    assert regions == ["160,40,200,80", "900,0,990,9", "forehead", "left_cheek"]


def test_shapes_are_told_apart_and_a_network_gets_each_part(study, tmp_path):
    triangle = torch.tensor([[50.0, 50], [80, 50], [65, 80]])
    green = CustomMethod(
        lambda faces: -faces[:, :, 1].mean((-2, -1)), name="mine", size=8, clip_frames=32
    )
    rows = batch(
        study, tmp_path, rois=[triangle, triangle + torch.tensor([115, 0])], method=[green, "auto"]
    )
    assert [row["region"] for row in summary(tmp_path)[:4:2]] == ["polygon 1", "polygon 2"]
    expected = [bpm for rising in (65, 75, 85) for bpm in (rising, rising, 109, 109)]
    assert [row.bpm for row in rows] == pytest.approx(expected, abs=3)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("5,2,", "line 2: stop_s must be after"),
        ("x,,", "'x' is not a number"),
        (",,nose", "line 2: roi must"),
    ],
)
def test_a_bad_cell_is_named(cells, message, tmp_path):
    (tmp_path / "list.csv").write_text(f"video,start_s,stop_s,roi\na.mp4,{cells}\n")
    with pytest.raises(RppgError, match=message):
        batch(tmp_path / "list.csv", tmp_path)


def test_kept_scans_spare_the_video(study, tmp_path, decodings):
    out, rois = tmp_path / "out", ["face", "forehead"]
    first = batch(study, out, rois=rois)
    with pytest.raises(RppgError, match="kept no scans"):
        batch(out, tmp_path / "other")
    assert batch(study, out, rois=rois, keep_scans=True) == first
    assert (decodings(), redone(study, out, rois=rois, keep_scans=True)) == (2, 0)
    assert len(batch(tmp_path, tmp_path / "all")) == 1  # A folder's kept scans are not its videos.

    (tmp_path / "two.mp4").unlink()
    both = batch(study, out, rois=rois, method=["auto", "pos"])
    elsewhere = batch(out, tmp_path / "other", method="pos")
    assert (both[::2], decodings()) == (first, 3)
    assert [row[:3] for row in elsewhere] == [row[:3] for row in both[1::2]]
    assert [row.bpm for row in elsewhere] == pytest.approx([65, 65, 75, 75, 85, 85], abs=3)
    assert summary(tmp_path / "other")[-1]["Activity"] == "recovery"


def test_a_kept_scan_is_not_used_for_a_changed_video_or_when_it_is_damaged(clips, tmp_path):
    video, out = shutil.copy(clips[0], tmp_path), tmp_path / "out"
    batch(video, out, keep_scans=True)
    shutil.copy(clips[3], video)
    assert batch(video, out, method=["auto", "pos"], keep_scans=True)[1].bpm == pytest.approx(
        105, abs=2
    )
    os.truncate(*out.glob("scans/*/*.npz"), 999)
    assert batch(video, out, method=["auto", "pos", "green"])[2].bpm == pytest.approx(105, abs=2)


def test_parquet_holds_the_summary_and_every_window(clips, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "GROUP_ROWS", 3)
    videos = [str(clips[2]), "missing.mp4", str(clips[3])]
    listed = {
        "video": videos,
        "stop_s": [None, None, 11.125],
        "age": [31, None, 58],
        "roi": [None, None, [60, 40, 100, 80]],
    }
    pq.write_table(pa.table(listed), tmp_path / "list.parquet")
    rows = batch(tmp_path / "list.parquet", tmp_path, method=["auto", "pos"], parquet=True)
    table, windows = (pq.ParquetFile(tmp_path / name) for name in parquet.NAMES)
    assert min(table.num_row_groups, windows.num_row_groups) > 1
    found = table.read().to_pydict()
    assert [*found] == [*summary(tmp_path)[0]]
    assert found["bpm"] == [row.bpm if row.status == "ok" else None for row in rows]
    assert (found["age"][::2], found["stop_s"][-1], found["region"][-1]) == (
        [31, None, 58],
        11.125,
        "60,40,100,80",
    )
    measured = [Measurement.load(tmp_path / row.measurement) for row in rows if row.measurement]
    assert windows.read().select(["method", "time_s", "bpm", "reliable"]).to_pylist() == [
        {"method": each.method, "time_s": time_s, "bpm": bpm, "reliable": reliable}
        for each in measured
        for time_s, bpm, reliable in zip(
            *(getattr(each.windows, k).tolist() for k in ("time_s", "bpm", "reliable"))
        )
    ]
