"""The settings of torch that a training script changes: determinism and TF32."""

from contextlib import contextmanager, nullcontext

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import rppg_torch.functional as F
from rppg_torch._core import precision
from tests.helpers import small
from tests.stand_in import Tf32
from tests.table import CASES, cast, label, total

# What `torch.use_deterministic_algorithms` says will raise on CUDA, with any padding's gradient.
RAISE_ON_CUDA = (
    *("aten.median.dim", "aten.nanmedian.dim", "aten.kthvalue", "aten.histc", "aten.bincount"),
    *("aten.put", "aten._adaptive_avg_pool2d_backward", "aten.adaptive_max_pool2d_backward"),
    *("aten.avg_pool3d_backward", "aten.grid_sampler_2d_backward", "aten.max_unpool"),
    *("aten.reflection_pad1d_backward", "aten.reflection_pad2d_backward"),
    *("aten.upsample_linear1d_backward", "aten.upsample_bilinear2d_backward"),
)


class AsOnCuda(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        assert not str(operation).startswith(RAISE_ON_CUDA)
        return operation(*arguments, **options or {})


@contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        with AsOnCuda():
            yield
    finally:
        torch.use_deterministic_algorithms(False)


@contextmanager
def tf32(device):
    torch.set_float32_matmul_precision("high")
    try:
        with Tf32() if device.type == "cpu" else nullcontext():
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("case", CASES, ids=label)
def test_deterministic_algorithms_change_no_value_and_allow_gradients(case, device):
    inputs = cast(case.inputs, torch.float64, device)
    inputs = [x.detach().requires_grad_(x.is_floating_point()) for x in inputs]
    expected = case(*inputs)
    with deterministic():
        found = case(*inputs)
        if any(x.requires_grad for x in found):
            total(found).backward()
    torch.testing.assert_close(found, expected, equal_nan=True)


@pytest.fixture(scope="module")
def faint():
    """A pulse of half a level. Its boxes want a gradient, so that plain torch pools them."""
    video = small(amplitude=0.003)
    frames = torch.from_numpy(video.to_numpy()).permute(0, 3, 1, 2)
    return frames, torch.from_numpy(video.boxes).float().requires_grad_()


def by_boxes(video, boxes):
    return F.measure(video, fps=30, boxes=boxes).pulse


def by_polygons(video, boxes):
    corners = boxes[..., [0, 1, 2, 1, 2, 3]].unflatten(-1, (3, 2))
    return F.pool_polygons(video[:60], corners[:60]).traces.diff()


def locked_in(video, boxes):
    cells = F.pool(video, boxes=boxes, grid=(4, 4)).traces[..., 1, :].flatten(0, -2)
    return F.lock_in(cells, cells.mean(0), fps=30).amplitude_error


@pytest.mark.parametrize("measure", [by_boxes, by_polygons, locked_in])
def test_tf32_leaves_the_pulse_as_it_is(measure, faint, device, monkeypatch):
    def error():
        with tf32(device):
            return (measure(*inputs) - expected).norm() / expected.norm()

    inputs = [x.to(device) for x in faint]
    expected = measure(*inputs)
    assert (found := error()) < 0.01
    if device.type == "cpu":  # The stand-in does round what is left to it.
        monkeypatch.setattr(precision, "_rounds_products", lambda value: False)
        assert error() > 2 * found
