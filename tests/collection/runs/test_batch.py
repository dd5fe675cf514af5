import csv
import errno
import json
import multiprocessing
import os
import random
import shutil
import signal
import subprocess
import sys
import time
import weakref
from unittest.mock import Mock

import pytest
import torch

import rppg_torch
from rppg_torch import Measurement, RppgError, VideoWarning, __version__, analyze
from rppg_torch._system import cores
from rppg_torch._system.devices import CPU
from rppg_torch.collection import batch
from rppg_torch.collection.runs import local, reading, release, workers
from rppg_torch.collection.runs.outcome import Job
from rppg_torch.pipeline.settings import Settings
from tests.helpers import BPM

IDENTITY = ("source", "status", "measurement", "method", "region")


def fill(folder, clips, count, broken_every=20):
    for index in range(count):
        (path := folder / str(index % 4) / f"{index // 4}.mp4").parent.mkdir(
            parents=True, exist_ok=True
        )
        path.write_bytes(
            clips[index % 5].read_bytes()[: 500 if index % broken_every == 7 else None]
        )
    return folder


def summary(out):
    with (out / "summary.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def redone(*arguments, **options):
    totals = []
    batch(*arguments, **options, progress=lambda done, total: totals.append(total))
    return totals[0]


def test_200_videos_give_200_rows_equal_to_analyze(clips, tmp_path, command, device):
    status, out, _ = command(
        "batch", fill(tmp_path / "in", clips, 200), "--out", tmp_path / "out", "--device", device
    )
    rows, expected = summary(tmp_path / "out"), {clip.read_bytes(): analyze(clip) for clip in clips}
    assert (status, len(rows), len({row["source"] for row in rows})) == (1, 200, 200)
    assert sum(row["status"] == "failed" and "not a video" in row["error"] for row in rows) == 10
    assert "190 measured" in out
    for row in (row for row in rows if row["status"] == "ok"):
        found, alone = (
            Measurement.load(tmp_path / "out" / row["measurement"]),
            expected[(tmp_path / row["source"]).read_bytes()],
        )
        assert (found.source, row["reliable"]) == (row["source"], str(alone.reliable).lower())
        assert float(row["bpm"]) == pytest.approx(alone.bpm, abs=0.051)
        torch.testing.assert_close(vars(found.windows), vars(alone.windows), atol=1e-3, rtol=0)


def test_only_what_is_missing_or_changed_is_redone(clips, tmp_path):
    folder, out = fill(tmp_path / "in", clips, 8), tmp_path / "out"
    rows = batch(folder, out)
    assert redone(folder, out, hop_s=1) == 0
    shutil.copy(clips[3], rows[0].source)
    (out / rows[1].measurement).unlink()
    assert redone(folder, out) == 2
    assert float(summary(out)[0]["bpm"]) == pytest.approx(105, abs=2)
    with pytest.warns(VideoWarning, match="leaves out 7 of the 7 results"):
        assert redone(folder, out, method="pos") == 8
    assert {row["method"] for row in summary(out)} == {"pos"}
    assert redone(folder, out, method=["auto", "pos"]) == 0
    with pytest.warns(VideoWarning, match="leaves out 13 of the 14"):
        assert batch(rows[2].source, out) == rows[2:3]


def test_a_crash_or_a_hang_fails_one_video_and_is_tried_again(clips, tmp_path, monkeypatch):
    scan = reading.read_source

    def faulty(source, *arguments, **options):
        if source == str(clips[1]):
            os.kill(os.getpid(), signal.SIGKILL)
        if source == str(clips[3]):
            os._exit(139)
        time.sleep(999 * (source == str(clips[2])))
        return scan(source, *arguments, **options)

    with monkeypatch.context() as broken:
        broken.setattr(reading, "read_source", faulty)
        rows = batch(clips, tmp_path, timeout_s=4)
    assert [row.status for row in rows] == ["ok", "failed", "failed", "failed", "ok"]
    assert ("fewer workers" in rows[1].error, "encode" in rows[1].error) == (True, False)
    assert "crashed" in rows[3].error
    assert "time limit" in rows[2].error
    assert redone(clips, tmp_path) == 3


def test_a_full_disk_is_one_error_and_the_run_carries_on(clips, tmp_path, monkeypatch):
    writes = iter(range(5))

    def fsync(_):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as full, pytest.raises(RppgError, match="No space left"):
        full.setattr(os, "fsync", fsync)
        batch(clips, tmp_path)
    assert not list(tmp_path.rglob("*.tmp"))
    assert redone(clips, tmp_path) == 3


def test_killed_three_times_and_resumed_gives_the_same_summary(clips, tmp_path):
    folder, out, rng = fill(tmp_path / "in", clips, 24), tmp_path / "out", random.Random(0)
    shard = shutil.make_archive(tmp_path / "shard", "tar", folder)
    flags = ["--method", "auto,pos", "--roi", "face", "--roi", "forehead", "--keep-scans"]
    options = {"method": ["auto", "pos"], "rois": ["face", "forehead"], "keep_scans": True}
    for reached in sorted(rng.sample(range(1, 50), 3)):
        run = subprocess.Popen(
            [sys.executable, "-m", "rppg_torch", "batch", shard, "--out", out, *flags]
        )
        while len(list(out.glob("results/*/*.json"))) < reached and run.poll() is None:
            time.sleep(0.01)
        time.sleep(rng.uniform(0, 0.05))
        run.kill()
        assert run.wait() == -signal.SIGKILL
    assert 0 < redone(shard, out, **options) < 24
    batch(shard, tmp_path / "unbroken", **options)
    found, expected = summary(out), summary(tmp_path / "unbroken")
    assert len({row["measurement"] for row in found if row["status"] == "ok"}) == 4 * 23
    assert not [*out.rglob("*.tmp")]
    # A kept scan's cells are rounded, so what was resumed from one may differ in its last digit.
    for ours, theirs in zip(found, expected, strict=True):
        assert float(ours["bpm"] or 0) == pytest.approx(float(theirs["bpm"] or 0), abs=0.11)
        assert [ours[k] for k in IDENTITY] == [theirs[k] for k in IDENTITY]


def test_runs_with_other_options_at_once_keep_their_own_measurements(clips, tmp_path):
    def run(hop_s):
        (tmp_path / f"{hop_s}.json").write_text(json.dumps(batch(clips, tmp_path, hop_s=hop_s)))

    runs = [multiprocessing.get_context("fork").Process(target=run, args=[k]) for k in (1, 2)]
    for step in ("start", "join"):
        for each in runs:
            getattr(each, step)()
    for hop_s in (1, 2):
        rows = json.loads((tmp_path / f"{hop_s}.json").read_text())
        assert Measurement.load(tmp_path / rows[3][-1]).windows.time_s.diff()[0] == hop_s


def test_a_process_that_was_forked_after_a_measurement_can_run_a_batch(clip, tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import multiprocessing, sys, cv2, rppg_torch\n"
        "cv2.setNumThreads(2)\n"
        "rppg_torch.analyze(sys.argv[1])\n"
        "def run():\n"
        "    from rppg_torch.collection import ClipDataset, batch\n"
        "    clips = ClipDataset(sys.argv[1], cache=sys.argv[2], clip_frames=9)\n"
        "    return len(clips) > 0, batch(sys.argv[1], sys.argv[2])[0].status\n"
        "with multiprocessing.get_context('fork').Pool(1) as pool:\n"
        "    print(*pool.apply_async(run).get(100))\n"
    )
    printed = subprocess.check_output([sys.executable, script, clip, tmp_path / "out"], text=True)
    assert printed == "True ok\n"


def test_shards_share_a_folder(clips, tmp_path):
    parts = [batch(clips, tmp_path / "shared", shard=(index, 2)) for index in (1, 0)]
    batch(clips, tmp_path / "whole")
    assert [len(part) for part in parts] == [2, 3]
    assert summary(tmp_path / "shared") == summary(tmp_path / "whole")


def test_globs_lists_and_odd_names(clips, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["=1+1.mp4", 'a, "b"\n.MP4', "[x].mp4", os.fsdecode(b"\xe9.mp4")]
    for name in names:
        shutil.copy(clips[0], name)
    (tmp_path / "list.txt").write_text("=1+1.mp4\n\n# a note\n=missing.mp4\n")
    rows = batch(["list.txt", "[x].mp4", "*"], "out")
    assert sorted(os.path.basename(row.source) for row in rows if row.status == "ok") == sorted(
        names
    )
    assert len(summary(tmp_path / "out")) == 5
    assert not any(
        cell.startswith("=") for row in summary(tmp_path / "out") for cell in row.values()
    )
    with pytest.raises(RppgError, match="no video was found"):
        batch("absent", "out")


def test_rows_name_their_release_and_a_flag_redoes_older_ones(
    clips, tmp_path, monkeypatch, command
):
    for version, source in (("0.1.9", clips[0]), ("10.0", clips[1])):
        with monkeypatch.context() as other:
            other.setattr(rppg_torch, "__version__", version)
            batch(source, tmp_path)
    assert redone(clips[:3], tmp_path) == 1
    assert [row["release"] for row in summary(tmp_path)] == ["0.1.9", "10.0", __version__]
    command("batch", *clips[:3], "--out", tmp_path, "--redo-older")
    assert [row["release"] for row in summary(tmp_path)] == [__version__, "10.0", __version__]
    assert redone(clips[:3], tmp_path, redo_older=True) == 0
    monkeypatch.setattr(release, "build", lambda: "after a pull")
    assert redone(clips[:3], tmp_path, redo_older=True) == 2


def test_a_batch_that_ran_out_of_memory_is_freed_before_its_retry(clips, monkeypatch):
    held = []

    def estimate(scans, settings, device, pulses):
        assert not any(reference() is not None for reference in held)
        if len(scans) > 1:
            tensor = torch.zeros(1)
            held.append(weakref.ref(tensor))
            raise torch.OutOfMemoryError
        return [["measured"]]

    monkeypatch.setattr(local, "estimate", estimate)
    read = reading.Read([[Mock(footage=None)]], [])
    scanned = [local._Waiting(Job(k, "a.mp4", Settings()), read, [{}]) for k in range(2)]
    assert [x.parts for _, x in local._measure(scanned, CPU)] == [[[("", ["measured"])]]] * 2


def test_a_gpus_workers_are_spawned_without_running_the_script_again(clip, tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import sys\n"
        "from rppg_torch.collection import batch\n"
        "from rppg_torch.collection.runs import local\n"
        "local.usable_gpu = lambda device: 0\n"
        "print(round(batch(sys.argv[1], sys.argv[2])[0].bpm))\n"
    )
    printed = subprocess.check_output([sys.executable, script, clip, tmp_path / "out"], text=True)
    assert printed == f"{BPM:.0f}\n"


def test_windows_gets_no_more_workers_than_it_can_wait_for(monkeypatch):
    started = []
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(
        workers, "_Worker", lambda work, forks: started.append(Mock()) or started[-1]
    )
    next(workers.Crew(print).run((Job(k, "a.mp4", Settings()) for k in range(200)), 128, 1))
    assert 32 < len(started) <= 61


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "max 100000"}, 1),
        ("3:cpu:/gone", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_containers_quota_limits_the_workers(membership, files, expected, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert cores.usable_cores() == expected
