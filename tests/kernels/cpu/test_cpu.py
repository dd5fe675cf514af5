import multiprocessing

import numba
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import rppg_torch.functional as F
from rppg_torch._kernels.cpu import jit

LAYOUTS = {
    "planar": lambda v: v,
    "packed": lambda v: v.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2),
    "cropped": lambda v: LAYOUTS["packed"](v)[..., 1:, 1:],
    "strided": lambda v: v[..., ::2],
    "turned": lambda v: v.mT,
    "repeated": lambda v: v[:1, :, :1].expand(v.shape),
}
corner = st.floats(-20, 90, width=32)


@given(
    st.tuples(st.integers(2, 120), st.integers(2, 70)),
    st.tuples(corner, corner, st.floats(1, 130), st.floats(1, 130)),
    st.tuples(st.integers(1, 5), st.integers(1, 5)),
    st.sampled_from(sorted(LAYOUTS)),
)
@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16], ids=str)
@pytest.mark.parametrize("color", ["rgb", "luv"])
@pytest.mark.parametrize("skin", [False, True])
def test_the_kernel_agrees_with_the_torch_path(device, dtype, color, skin, size, box, grid, layout):
    peak = torch.iinfo(dtype).max
    values = torch.randint(256, (2, 3, *size), generator=torch.Generator().manual_seed(0)) * (
        peak // 255
    )
    video = LAYOUTS[layout](values.to(device, dtype))
    x, y, width, height = box
    boxes = torch.tensor([[[x, y, x + width, y + height], [0, 0, 200, 200], [torch.nan] * 4]])
    options = {"boxes": boxes, "grid": grid, "color": color, "skin": skin}
    found, expected = F.pool(video, **options), F.pool(video.double() / peak, **options)
    torch.testing.assert_close(found.coverage.double(), expected.coverage, atol=1e-5, rtol=0)
    filled = (expected.coverage > 1e-3).unsqueeze(-2)
    torch.testing.assert_close(
        found.traces.double() * filled, expected.traces * filled, atol=1e-3, rtol=0
    )


def test_the_kernel_masks_every_8_bit_colour_as_torch_does():
    levels = torch.arange(256, dtype=torch.uint8)
    for reds in levels.split(32):
        video = torch.stack(torch.meshgrid(reds, levels, levels, indexing="ij"), -1).permute(
            0, 3, 1, 2
        )
        counts = 256 * F.pool(video, grid=(256, 1), skin=True).coverage[0, :, 0].T
        assert torch.equal(counts.round(), F.skin_mask(video).sum(-1))


@pytest.mark.parametrize("skin", [False, True])
def test_the_kernel_converts_colours_from_the_whole_cube_as_torch_does(skin):
    levels = torch.tensor([*range(12), *range(12, 256, 3)], dtype=torch.uint8)
    video = torch.stack(torch.meshgrid(levels, levels, levels, indexing="ij"), 1)
    found = F.pool(video, grid=video.shape[-2:], color="luv", skin=skin).traces[0]
    error = (found.permute(3, 2, 0, 1) - F.rgb_to_luv(video.double() / 255)).abs().amax(1)
    assert (error[F.skin_mask(video).bool()] if skin else error).max() < 5e-4


def test_a_large_flat_frame_loses_no_precision():
    video = (
        torch.tensor([203, 151, 127], dtype=torch.uint8).view(1, 3, 1, 1).repeat(1, 1, 2160, 640)
    )
    expected = F.rgb_to_luv(video[..., :1, :1].double() / 255).flatten().float()
    torch.testing.assert_close(
        F.pool(video, color="luv").traces.flatten(), expected, atol=2e-4, rtol=0
    )


def test_the_threads_work_after_a_fork(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    video = torch.ones(4, 3, 300, 300, dtype=torch.uint8)
    F.pool(video)
    child = multiprocessing.get_context("fork").Process(target=F.pool, args=[video], daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_a_kernel_compiles_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    assert jit.kernel(lambda x: x + 1)(1) == 2
