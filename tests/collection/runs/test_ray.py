import json
import multiprocessing
import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from rppg_torch.collection import batch
from rppg_torch.collection.runs.cluster import _GpuActor, task_shapes
from rppg_torch.collection.runs.outcome import Job
from rppg_torch.pipeline.settings import Settings
from tests.collection.runs.test_batch import fill, summary

# Ray asks cloud metadata addresses at start-up, so it runs only where there is just loopback.
ISOLATED = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


@pytest.fixture
def on_ray(monkeypatch):
    monkeypatch.setenv("RAY_worker_niceness", "0")  # or the other tests would starve its workers
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"]).returncode:
        assert not os.environ.get("CI"), "CI must be able to make a network namespace"
        pytest.skip("no network namespace can be made")
    program = [*ISOLATED, sys.executable, Path(__file__).with_name("on_ray.py")]
    return lambda *arguments: subprocess.check_output([*program, *arguments], timeout=500)


def test_a_killed_worker_gives_the_same_summary(on_ray, clips, tmp_path):
    folder = fill(tmp_path / "in", clips, 16)
    assert b"killed" in on_ray("killed_worker", folder, tmp_path / "ray")
    batch(folder, tmp_path / "local")
    assert summary(tmp_path / "ray") == summary(tmp_path / "local")


def test_every_machine_of_a_cluster_works_and_none_is_waited_for(on_ray, clips, tmp_path):
    on_ray("cluster", fill(tmp_path / "in", clips, 6), tmp_path)
    seen = json.loads((tmp_path / "seen.json").read_text())
    assert "no free core" in seen["nowhere"]
    assert seen["all"] == seen["after a loss"] == ["ok"] * 6
    assert {node for node, _, _ in seen["places"]} == set(seen["nodes"])
    on_gpus = [(process, gpu) for _, process, gpu in seen["places"] if gpu]
    assert {gpu for _, gpu in on_gpus} == {"0", "1"}
    assert len(dict(on_gpus)) == 2  # An actor for each does all of its tasks.


def test_ray_client_is_refused_before_anything_starts(clip, tmp_path):
    with pytest.raises(ValueError, match="ray job submit"):
        batch(clip, tmp_path, engine="ray", address="ray://localhost:10001")


def test_a_gpus_actor_keeps_its_workers_and_never_forks(clips, monkeypatch):
    monkeypatch.setattr(os, "fork", None)
    actor, workers = _GpuActor(1), set()
    with closing(actor._crew):
        for clip in clips[:2]:
            _, (_, result) = actor.measure([Job(0, str(clip), Settings())], 200)
            workers |= {child.pid for child in multiprocessing.active_children()}
            assert result.parts[0][0].by_method[0].source == str(clip)
    assert len(workers) == 1


def test_every_core_and_gpu_is_shared_out():
    nodes = [{}, {"GPU": 1}, {"CPU": 10, "GPU": 4}, {"CPU": 1, "GPU": 8}, *[{"CPU": 64}] * 10]
    assert task_shapes(nodes, True) == {(2, 1): 2, (3, 1): 2, (1, 1): 1, (1, 0): 640}
    assert task_shapes(nodes, False) == {(1, 0): 651}
