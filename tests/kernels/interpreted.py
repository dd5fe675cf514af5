"""The Triton kernels against their definitions. `test_cuda.py` runs this in the interpreter."""

import torch

from rppg_torch._kernels import gpu_check
from rppg_torch._kernels.colorimetry import SKIN_BOUNDS
from rppg_torch.functional import _markov, _pool_kernels


def check_pooling():
    from rppg_torch._kernels import cuda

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
        expected = _pool_kernels._definition(frames, boxes, limits, grid, luv, softness or 0)
        found = cuda.sums(frames, boxes, limits, grid, luv, softness or 0)
        torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)
        if frames.dtype == torch.float32:
            given = (torch.randn_like(expected), frames, boxes, limits, luv, softness or 0)
            expected = _pool_kernels.defined_gradients(*given)
            torch.testing.assert_close(cuda.gradients(*given), expected, atol=1e-3, rtol=1e-3)

    # The check on first use accepts them.
    _pool_kernels._kernels = lambda frames: cuda
    assert _pool_kernels._gpu_sums(levels / 255, boxes, bounds, (1, 1), True, 5.0) is not None
    assert _pool_kernels._gpu_gradients(*given) is not None
    assert all(gpu_check._trusted.values())


def check_runs():
    from rppg_torch._kernels.cuda_sequences import straight_runs

    signals = torch.randn(2, 80).cumsum(-1)
    expected = _markov._runs_on_cpu(signals)
    torch.testing.assert_close(straight_runs(signals, _markov.SLOPE_CHANGE), expected)


if __name__ == "__main__":
    torch.manual_seed(0)
    check_pooling()
    check_runs()
