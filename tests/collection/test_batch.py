import csv
import errno
import os
import random
import shutil
import signal
import subprocess
import sys
import time

import pytest
import torch

from rppg_torch import Measurement, RppgError, analyze
from rppg_torch.collection import _local, _ray, batch
from tests.helpers import small


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    kinds = ((4.5, 10), (5, 12), (11, 10), (12.5, 10), (4, 25))
    return [
        small(*kind, bpm=60 + 15 * k).write(folder / f"{k}.mp4") for k, kind in enumerate(kinds)
    ]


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
    assert redone(folder, out, method="pos") == 8


def test_a_crash_or_a_hang_fails_one_video_and_is_tried_again(clips, tmp_path, monkeypatch):
    scan = _local.scan_source

    def faulty(source, *arguments, **options):
        if source == str(clips[1]):
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(999 * (source == str(clips[2])))
        return scan(source, *arguments, **options)

    with monkeypatch.context() as broken:
        broken.setattr(_local, "scan_source", faulty)
        rows = batch(clips, tmp_path, timeout_s=4)
    assert [row.status for row in rows] == ["ok", "failed", "failed", "ok", "ok"]
    assert "crashed" in rows[1].error
    assert "time limit" in rows[2].error
    assert redone(clips, tmp_path) == 2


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
    folder, out, rng = fill(tmp_path / "in", clips, 60), tmp_path / "out", random.Random(0)
    for reached in sorted(rng.sample(range(1, 30), 3)):
        run = subprocess.Popen([sys.executable, "-m", "rppg_torch", "batch", folder, "--out", out])
        while len(list(out.glob("results/*/*.json"))) < reached and run.poll() is None:
            time.sleep(0.01)
        time.sleep(rng.uniform(0, 0.05))
        run.kill()
        assert run.wait() == -signal.SIGKILL
    assert 0 < redone(folder, out) < 60
    batch(folder, tmp_path / "unbroken")
    assert summary(out) == summary(tmp_path / "unbroken")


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


ON_RAY = """
import glob, os, signal, sys, threading, time
from rppg_torch.collection import batch

def kill_a_busy_worker():
    while not glob.glob(sys.argv[2] + "/results/*/*.json"):
        time.sleep(0.01)
    while True:
        for folder in glob.glob("/proc/[0-9]*"):
            try:
                ours = os.readlink(folder + "/ns/net") == os.readlink("/proc/self/ns/net")
                if ours and open(folder + "/cmdline").read().startswith("ray::_task"):
                    os.kill(int(folder[6:]), signal.SIGKILL)
                    return print("killed", flush=True)
            except OSError:
                pass

threading.Thread(target=kill_a_busy_worker, daemon=True).start()
batch(sys.argv[1], sys.argv[2], engine="ray", workers=1)
"""


def test_ray_with_a_killed_worker_gives_the_same_summary(clips, tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_worker_niceness", "0")  # or the other tests would starve its workers
    # Ray asks cloud metadata addresses at start-up, so it runs only where there is just loopback.
    isolated = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*isolated, "true"]).returncode:
        assert not os.environ.get("CI"), "CI must be able to make a network namespace"
        pytest.skip("no network namespace can be made")
    folder = fill(tmp_path / "in", clips, 16)
    printed = subprocess.check_output(
        [*isolated, sys.executable, "-c", ON_RAY, folder, tmp_path / "ray"], timeout=300
    )
    batch(folder, tmp_path / "local")
    assert b"killed" in printed
    assert summary(tmp_path / "ray") == summary(tmp_path / "local")


def test_a_ray_task_gets_a_gpu_and_its_share_of_cores():
    assert _ray.task_shape({"CPU": 32, "GPU": 4}, None) == ("cuda", 8, 1)
    assert (
        _ray.task_shape({"CPU": 32, "GPU": 4}, "cpu") == _ray.task_shape({}, None) == ("cpu", 1, 0)
    )
    with pytest.raises(RppgError, match="no GPU"):
        _ray.task_shape({}, "cuda")
