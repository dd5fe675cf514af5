"""Scans in collections."""

import os
import shutil
import signal

import pytest

from rppg_torch import Measurement, RppgError, analyze, scan
from rppg_torch.collection import ClipDataset, batch, evaluate
from rppg_torch.collection.runs import reading
from tests.helpers import small, ubfc_subject


@pytest.fixture(scope="module")
def scans(clips):
    return [scan(clip) for clip in clips]


@pytest.fixture
def folder(scans, tmp_path):
    (tmp_path / "in").mkdir()
    for number, each in enumerate(scans):
        each.save(tmp_path / f"in/{number}.scan.npz")
    return tmp_path / "in"


def redone(*arguments, **options):
    totals = []
    batch(*arguments, **options, progress=lambda done, total: totals.append(total))
    return totals[0]


def test_a_folder_gives_its_scans_and_its_videos_and_a_bad_scan_fails_alone(
    folder, clips, tmp_path
):
    shutil.copy(clips[0], folder / "5.mp4")
    shutil.copy(folder / "0.scan.npz", folder / "not named as a scan.npz")
    (folder / "2.scan.npz").write_bytes((folder / "2.scan.npz").read_bytes()[:999])
    rows = batch(folder, tmp_path / "out", method="pos", workers=1)
    assert [row.status for row in rows] == ["ok", "ok", "failed", "ok", "ok", "ok"]
    assert "is damaged" in rows.pop(2).error
    for row, clip in zip(rows, [clips[k] for k in (0, 1, 3, 4, 0)]):
        found = Measurement.load(tmp_path / "out" / row.measurement)
        assert found.bpm == pytest.approx(analyze(clip, method="pos").bpm, abs=0.02)
    assert redone(folder, tmp_path / "out", method="pos") == 0


def test_a_crash_fails_one_scan_and_none_of_its_companions(folder, tmp_path, monkeypatch):
    read = reading.read_source

    def faulty(source, *arguments, **options):
        if source.endswith("1.scan.npz"):
            os.kill(os.getpid(), signal.SIGKILL)
        return read(source, *arguments, **options)

    monkeypatch.setattr(reading, "read_source", faulty)
    rows = batch(folder, tmp_path / "out", workers=1)
    assert [row.status for row in rows] == ["ok", "failed", "ok", "ok", "ok"]


def test_scans_in_memory_have_rows_and_are_resumed(scans, clips, tmp_path):
    rows = batch([scans[0], scans[1], scans[0]], tmp_path)
    assert [row.source for row in rows] == [str(clips[0]), str(clips[1]), f"{clips[0]} (2)"]
    assert [row.bpm for row in rows] == pytest.approx([60, 75, 60], abs=2)
    assert redone(scans[1], tmp_path) == 0
    assert redone(scan(clips[1], stop_s=4.5), tmp_path) == 1


@pytest.fixture
def data_set(tmp_path):
    ubfc_subject(tmp_path / "set/subject1", small(12, 15))
    return tmp_path / "set"


def test_evaluate_takes_scans_in_a_folder_in_a_list_and_by_themselves(data_set, tmp_path):
    def rates(source):
        found = evaluate(source, methods=["auto", "pos"]).recordings
        assert [(score.status, score.windows) for score in found] == [("ok", 3)] * 2
        return [bpm for score in found for bpm in score.comparison.bpm]

    video, expected = data_set / "subject1/vid.mp4", pytest.approx(rates(data_set), abs=0.02)
    scanned = scan(video)
    scanned.save(video.with_name("vid.scan.npz"))
    scanned.save(tmp_path / "elsewhere")
    assert rates(data_set) == expected
    assert ClipDataset(data_set, clip_frames=30).subjects == ["subject1"]
    video.unlink()
    (tmp_path / "pairs.csv").write_text(
        "video,reference\nelsewhere,set/subject1/ground_truth.txt\n"
    )
    for source in (data_set, tmp_path / "pairs.csv", scanned, [scanned], tmp_path / "elsewhere"):
        assert rates(source) == expected


def test_a_part_of_a_video_or_a_scan_with_no_reference_is_not_scored(data_set, scans):
    [score] = evaluate(scan(data_set / "subject1/vid.mp4", start_s=1)).recordings
    assert (score.status, "with no start_s" in score.error) == ("failed", True)
    with pytest.raises(RppgError, match="no reference lies beside"):
        evaluate(scans[0])
