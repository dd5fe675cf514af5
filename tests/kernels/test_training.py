"""The fused forward and backward passes of `pool`, against autograd of its definition."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import rppg_torch.functional as F
from rppg_torch import nn
from rppg_torch._kernels.colorimetry import SKIN_BOUNDS
from rppg_torch.functional.pixels.pooling import fused, kernel_choice
from tests.kernels.cpu.test_cpu import LAYOUTS, corner
from tests.table import noise

SOFT = {"color": "luv", "skin": True, "skin_softness": 6.0}
MODES = {"rgb": {}, "luv": {"color": "luv"}, "hard": {"skin": True}, "soft luv": SOFT}
MODES["soft rgb"] = SOFT | {"color": "rgb"}


def skin_like(*shape):
    """Colours round every bound, with a few that are black or beyond 0-1."""
    pixels = torch.tensor([0.6, 0.45, 0.4]).view(3, 1, 1) + 0.12 * noise(*shape)
    wild = noise(*shape, seed=1)
    return torch.where(wild > 2, 1.3, torch.where(wild < -2, wild + 2.02, pixels)).float()


def results(video, **options):
    """Return the sums that `pool` makes, and the gradients of a mixture of them."""
    video, bounds = video.detach().requires_grad_(), video.new_tensor(SKIN_BOUNDS) + 0.3
    traces, coverage = F.pool(video, skin_bounds=bounds.requires_grad_(), **options)
    sums = torch.cat([traces * coverage.unsqueeze(-2), coverage.unsqueeze(-2)], -2)
    found = torch.autograd.grad(
        sums, (video, bounds), noise(*sums.shape).to(sums), materialize_grads=True
    )
    return [each.detach().double() for each in (sums, *found)]


def assert_close(found, expected, share=2e-4):
    for ours, theirs in zip(found, expected, strict=True):
        torch.testing.assert_close(ours, theirs, atol=share * theirs.abs().max() + 1e-6, rtol=0)


@settings(max_examples=30)
@given(
    st.tuples(st.integers(2, 120), st.integers(2, 70)),
    st.tuples(corner, corner, st.floats(1, 130), st.floats(1, 130)),
    st.tuples(st.integers(1, 5), st.integers(1, 5)),
    st.sampled_from(sorted(LAYOUTS)),
)
@pytest.mark.parametrize("mode", MODES)
def test_values_and_gradients_agree_with_the_definition(device, mode, size, box, grid, layout):
    video, (x, y, width, height) = LAYOUTS[layout](skin_like(2, 3, *size).to(device)), box
    boxes = torch.tensor([[[x, y, x + width, y + height], [0, 0, 200, 200], [torch.nan] * 4]])
    options = MODES[mode] | {"boxes": boxes, "grid": grid}
    assert_close(results(video, **options), results(video.double(), **options))


def test_a_wide_and_tall_frame_is_taken_in_several_bands():
    video = skin_like(1, 3, 200, 333)
    assert_close(results(video, **SOFT), results(video.double(), **SOFT))


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16])
def test_other_pixels_give_the_bounds_their_gradient(dtype):
    video = (skin_like(3, 3, 9, 20).clamp(0, 1) * (1 if dtype.is_floating_point else 255)).to(dtype)
    gradients = []
    for pixels in (video, video.double() / (1 if dtype.is_floating_point else 255)):
        bounds = torch.tensor(SKIN_BOUNDS, requires_grad=True)
        F.pool(pixels, skin_bounds=bounds, **SOFT).coverage.sum().backward()
        gradients.append([bounds.grad])
    assert_close(*gradients)


def test_a_nan_pixel_spoils_its_frame_and_not_the_bounds():
    video, bounds = skin_like(2, 3, 9, 20), torch.tensor(SKIN_BOUNDS, requires_grad=True)
    video[0, 2, 4, 18] = torch.nan
    coverage = F.pool(video, skin_bounds=bounds, **SOFT).coverage.flatten()
    coverage[1].backward()
    assert coverage.isnan().tolist() == [True, False]
    assert bounds.grad.isfinite().all()


def loss(video, bounds):
    return F.pool(video, skin_bounds=bounds, grid=(2, 2), **SOFT).traces.square().sum()


@pytest.fixture
def inputs():
    return skin_like(2, 4, 3, 9, 20), torch.tensor(SKIN_BOUNDS)


def test_vmap_keeps_the_kernels_and_gives_each_items_gradient(inputs, monkeypatch):
    each = torch.vmap(torch.func.grad(loss, (0, 1)), (0, None))
    expected = each(inputs[0].double(), inputs[1].double())
    monkeypatch.setattr(kernel_choice, "plain_sums", None)
    monkeypatch.setattr("rppg_torch.functional.pixels.pooling.cells.plain_sums", None)
    assert_close([x.double() for x in each(*inputs)], expected)


def test_second_and_forward_derivatives_still_work(inputs):
    def derivatives(video, bounds):
        video, direction = video.clone().requires_grad_(), noise(*video.shape).to(video)
        [first] = torch.autograd.grad(loss(video, bounds), video, create_graph=True)
        forward = torch.func.jvp(lambda x: loss(x, bounds), (video.detach(),), (direction,))[1]
        return [x.double() for x in (*torch.autograd.grad(first, video, direction), forward)]

    assert_close(derivatives(*inputs), derivatives(*(x.double() for x in inputs)), 1e-3)


def test_compile_and_export_keep_the_kernels(inputs):
    from functorch.compile import make_boxed_func
    from torch._dynamo.backends.common import aot_autograd

    graphs, video = [], inputs[0].requires_grad_()
    module = nn.Pool(**SOFT, skin_bounds=torch.nn.Parameter(inputs[1]))

    def record(graph, _):
        graphs.append(graph.code)
        return make_boxed_func(graph)

    compiled = torch.compile(module, fullgraph=True, backend=aot_autograd(fw_compiler=record))
    found, expected = (
        torch.autograd.grad(each(video).traces.sum(), (video, module.skin_bounds))
        for each in (compiled, module)
    )
    torch.testing.assert_close(found, expected)
    assert "rppg_torch.pool_sums" in graphs[0]
    assert "rppg_torch.pool_gradients" in graphs[1]
    exported = torch.export.export(module, (video.detach(),), strict=False)
    assert "rppg_torch.pool_sums" in str(exported)
    torch.testing.assert_close(exported.module()(video)[0], module(video).traces)


def test_the_operators_pass_torchs_own_checks(inputs):
    frames, boxes = inputs[0][0].requires_grad_(), torch.tensor([[[1.0, 2, 15, 8]]]).expand(4, 1, 4)
    arguments = (frames, boxes, inputs[1].repeat(4, 1).requires_grad_(), [2, 3], True, 4.0)
    assert set(torch.library.opcheck(fused.pool_sums, arguments).values()) == {"SUCCESS"}


def test_the_definition_can_stand_in_for_a_failed_kernel_inside_the_operators(monkeypatch):
    video = skin_like(2, 3, 9, 20)
    expected = results(video, **SOFT)
    monkeypatch.setattr("rppg_torch._kernels.cpu.pool.floats.sums", kernel_choice._definition)
    monkeypatch.setattr(
        "rppg_torch._kernels.cpu.pool.floats.gradients", kernel_choice.defined_gradients
    )
    assert_close(results(video, **SOFT), expected)
