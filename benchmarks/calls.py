"""Counting tensor calls, each of which costs a GPU a launch: python -m benchmarks.calls [VIDEO]"""

import sys
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import rppg_torch.functional as F
from rppg_torch import analyze, read_video
from rppg_torch._kernels import dispatch
from rppg_torch.functional.methods import METHODS
from tests.stand_in import DEVICE, OnDevice, StandIn, decoding_on_it

FPS = 30


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        self.count += 1
        return operation(*arguments, **options or {})


def calls_of(function):
    """Count them, views included, with none left to a kernel that only the CPU has."""
    with patch.object(dispatch, "is_plain_cpu", return_value=False), Counter() as counter:
        function()
    return counter.count


def calls_for_a_minute(method):
    """Count them from pixels to a rate and its confidence."""
    seeded = torch.Generator().manual_seed(0)
    video = torch.randint(100, 200, (60 * FPS, 3, 20, 20), dtype=torch.uint8, generator=seeded)
    boxes = torch.tensor([[[4.0, 4, 16, 16]]])
    return calls_of(lambda: F.measure(video, fps=FPS, boxes=boxes, method=method))


def on_a_stand_in(path):
    """Yield what `analyze` of 20 s asks of a GPU, for each frame."""
    clip = read_video(path, stop_s=20)
    frames, expected = len(clip.video), analyze(path, stop_s=20, every_frame=True).bpm
    for name, source, options, size in (
        ("RGB", OnDevice(clip.video), {"fps": clip.fps}, clip.video.nbytes),
        ("NV12", path, {"stop_s": 20, "every_frame": True}, clip.video.nbytes / 2),
    ):
        with StandIn() as device, decoding_on_it():
            bpm = analyze(source, device=DEVICE, **options).bpm
        yield (
            f"{name}: {device.calls.total() / frames:.1f} calls, {device.waits / frames:.2f} waits,"
            f" {device.fetched / size:.1%} of the bytes back, {abs(bpm - expected):.3f} bpm off"
        )


if __name__ == "__main__":
    print({method: calls_for_a_minute(method) for method in METHODS})
    for path in sys.argv[1:]:
        print(*on_a_stand_in(path), sep="\n")
