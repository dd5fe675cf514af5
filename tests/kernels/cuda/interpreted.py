"""The Triton kernels against their definitions. `test_cuda.py` runs this in the interpreter."""

from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from rppg_torch._kernels import gpu_check
from rppg_torch._kernels.colorimetry import SKIN_BOUNDS
from rppg_torch.functional.pixels import planes
from rppg_torch.functional.pixels.pooling import kernel_choice
from rppg_torch.functional.pixels.shapes import definition
from rppg_torch.functional.pixels.shapes import kernel_choice as shape_choice
from rppg_torch.functional.sources import markov


class Passing(TorchDispatchMode):
    """A compiled graph's first call runs under such a mode."""

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        return operation(*arguments, **options or {})


@contextmanager
def unusual_settings():
    torch.set_default_dtype(torch.float64)
    torch.set_float32_matmul_precision("medium")
    with torch.autocast("cpu", torch.bfloat16), torch.autograd.graph.save_on_cpu(), Passing():
        yield
    torch.set_default_dtype(torch.float32)
    torch.set_float32_matmul_precision("highest")


def check_pooling():
    from rppg_torch._kernels.cuda import pool

    boxes = torch.tensor(
        [[-3.5, 1.25, 17.5, 40.75], [0, 0, 0, 0], [5, 50, 9, 60], [3, 2.5, 4.2, 4]]
    )
    boxes, bounds = boxes.repeat(2, 1, 1), torch.tensor(SKIN_BOUNDS) + torch.tensor([[0], [2.5]])
    boxes[1, 0] += 2.5
    levels = (torch.tensor([150, 115, 100]) + 40 * torch.randn(2, 36, 20, 3)).clamp(0, 255).round()
    levels = levels.permute(0, 3, 1, 2)

    # (pixels, luv, the skin's softness)
    cases = [(levels.byte(), True, 0.0), (levels.byte(), False, None)]
    cases += [((257 * levels).to(torch.uint16), False, 0.0), ((levels / 255).half(), True, None)]
    cases += [
        (levels / 255, luv, softness) for luv in (False, True) for softness in (None, 0.0, 5.0)
    ]
    for frames, luv, softness in cases:
        grid, limits = (1, 2) if luv else (2, 3), None if softness is None else bounds
        expected = kernel_choice._definition(frames, boxes, limits, grid, luv, softness or 0)
        found = pool.sums(frames, boxes, limits, grid, luv, softness or 0)
        torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)
        if frames.dtype == torch.float32:
            given = (torch.randn_like(expected), frames, boxes, limits, luv, softness or 0)
            expected = kernel_choice.defined_gradients(*given)
            torch.testing.assert_close(pool.gradients(*given), expected, atol=1e-3, rtol=1e-3)

    for mask in (torch.rand(2, 36, 20), (torch.rand(20, 36) > 0.5).mT.expand(2, -1, -1)):
        inputs = (frames, boxes[:, :1], bounds, (1, 2), True, 5.0, mask)
        expected = kernel_choice._definition(*inputs)
        torch.testing.assert_close(pool.sums(*inputs), expected, atol=1e-3, rtol=0)
        given = (torch.randn_like(expected), *inputs[:3], *inputs[4:])
        expected = kernel_choice.defined_gradients(*given)
        torch.testing.assert_close(pool.gradients(*given), expected, atol=1e-3, rtol=1e-3)

    # The check on first use accepts them, whatever its caller has set.
    kernel_choice._kernels = lambda frames: pool
    with unusual_settings():
        inputs = (*inputs[:3], mask)
        assert kernel_choice._gpu_sums(inputs, (1, 1), True, 5.0) is not None
        assert kernel_choice._gpu_gradients(given[0], inputs, True, 5.0) is not None
    assert all(gpu_check._trusted.values())


def check_shapes():
    from rppg_torch._kernels.cuda import labels, polygons

    frames = torch.randint(256, (2, 20, 37, 3), dtype=torch.uint8).permute(0, 3, 1, 2)
    corners = torch.rand(2, 3, 5, 2) * torch.tensor([50, 30]) - 5
    corners[0, 1] = 0
    numbers = torch.randint(-1, 5, (2, 20, 37))
    for kernels, shapes in ((labels, numbers), (labels, numbers.byte()), (polygons, corners)):
        for luv in (False, True):
            expected = definition.plain_sums(frames, shapes, count=3, luv=luv)
            found = kernels.sums(frames, shapes, 3, luv)
            torch.testing.assert_close(found, expected, atol=0.05 if luv else 1e-3, rtol=1e-4)
        given = (torch.randn(2, 3, 3), shapes, (20, 37))
        expected = definition.plain_spread(*given)
        torch.testing.assert_close(kernels.spread(*given), expected, atol=1e-3, rtol=0)
        shape_choice._kernels = lambda *_, own=kernels: own
        with unusual_settings():
            assert shape_choice._gpu_sums(frames, shapes, 3, True) is not None
            assert shape_choice._gpu_spread(*given) is not None


def check_planes():
    from rppg_torch._kernels.cuda import planes as kernels

    boxes = torch.tensor([[-3.5, 1.25, 37.5, 14.75], [50, -9, 60, -2], [3, 2.5, 4.2, 4]]).repeat(
        2, 1, 1
    )
    boxes[1] += 1.3
    levels = torch.randint(256, (2, 13, 80))
    for frames in (levels.byte()[..., ::2], (257 * levels).to(torch.uint16).mT, levels / 255):
        for grid in ((1, 1), (3, 7)):
            expected = planes.defined_means(frames, boxes, grid)
            torch.testing.assert_close(
                kernels.means(frames, boxes, grid), expected, atol=1e-4, rtol=1e-4
            )
    with unusual_settings():
        assert planes._gpu_means(levels.byte(), boxes, (1, 1)) is not None


def check_runs():
    from rppg_torch._kernels.cuda.sequences import straight_runs

    signals = torch.randn(2, 80).cumsum(-1)
    expected = markov._runs_on_cpu(signals)
    torch.testing.assert_close(straight_runs(signals, markov.SLOPE_CHANGE), expected)


if __name__ == "__main__":
    torch.manual_seed(0)
    check_pooling()
    check_shapes()
    check_planes()
    check_runs()
