"""Programs for `test_ray.py`, which runs them where there is no network but loopback."""

import glob
import json
import os
import signal
import sys
import threading
import time
from pathlib import Path

from rppg_torch import CustomMethod, RppgError
from rppg_torch.collection import batch


def kill_a_busy_worker(out):
    while not glob.glob(f"{out}/results/*/*.json"):
        time.sleep(0.01)
    while True:
        for folder in glob.glob("/proc/[0-9]*"):
            try:
                ours = os.readlink(f"{folder}/ns/net") == os.readlink("/proc/self/ns/net")
                if ours and Path(folder, "cmdline").read_text().startswith("ray::_task"):
                    os.kill(int(Path(folder).name), signal.SIGKILL)
                    return print("killed", flush=True)
            except OSError:
                pass


def killed_worker(videos, out):
    threading.Thread(target=kill_a_busy_worker, args=[out], daemon=True).start()
    batch(videos, out, engine="ray", workers=1)


def cluster(videos, out):
    """A head with no cores, then a machine that claims two GPUs and two that have none."""
    import ray
    from ray.cluster_utils import Cluster

    def green(faces):
        context = ray.get_runtime_context()
        place = (context.get_node_id(), os.getpid(), os.environ.get("CUDA_VISIBLE_DEVICES", ""))
        Path(out, f"task-{context.get_task_id()}").write_text(json.dumps(place))
        return -faces[:, :, 1].mean((-2, -1))

    def run(name, **options):
        method = CustomMethod(green, name="green", size=8)
        rows = batch(videos, Path(out, name), engine="ray", method=method, **options)
        return [row.status for row in rows]

    small = {"object_store_memory": 2**27}
    head = {"num_cpus": 0, "include_dashboard": False, **small}
    machines, seen = Cluster(initialize_head=True, head_node_args=head), {}
    try:
        ray.init(address=machines.address, logging_level="ERROR")
        try:
            run("nowhere", timeout_s=2)
        except RppgError as error:
            seen["nowhere"] = str(error)
        nodes = [machines.add_node(num_cpus=2, num_gpus=2, **small)]
        nodes += [machines.add_node(num_cpus=1, **small) for _ in range(2)]
        seen["nodes"], seen["all"] = [node.node_id for node in nodes], run("all", device="cuda")
        seen["places"] = [json.loads(path.read_text()) for path in Path(out).glob("task-*")]
        threading.Timer(1, machines.remove_node, [nodes[0]]).start()
        seen["after a loss"] = run("lost")
    finally:
        ray.shutdown()
        machines.shutdown()
    Path(out, "seen.json").write_text(json.dumps(seen))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
