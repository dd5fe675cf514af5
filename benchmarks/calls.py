"""Counting tensor calls, each of which costs a GPU a launch: python -m benchmarks.calls"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import rppg_torch.functional as F
from rppg_torch.functional.methods import METHODS

FPS = 30


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        self.count += 1
        return operation(*arguments, **options or {})


def calls_for_a_minute(method):
    """Count them from pixels to a rate and its confidence, views included."""
    seeded = torch.Generator().manual_seed(0)
    video = torch.randint(100, 200, (60 * FPS, 3, 20, 20), dtype=torch.uint8, generator=seeded)
    boxes = torch.tensor([[[4.0, 4, 16, 16]]])
    with Counter() as counter:
        F.measure(video, fps=FPS, boxes=boxes, method=method)
    return counter.count


if __name__ == "__main__":
    print({method: calls_for_a_minute(method) for method in METHODS})
