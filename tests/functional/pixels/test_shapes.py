"""Labels, polygons and masks, against OpenCV, Shapely and their definitions."""

import math

import cv2
import numpy as np
import pytest
import shapely
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import rppg_torch.functional as F
from rppg_torch import nn
from rppg_torch.functional.pixels.shapes import fused
from tests.kernels.cpu.test_cpu import LAYOUTS
from tests.table import noise

sizes = st.tuples(st.integers(2, 40), st.integers(2, 70))
seeds = st.integers(0, 999)
BOTH_WAYS = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def random_video(size, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randint(256, (2, 3, *size), dtype=torch.uint8, generator=generator)


def star(seed, size, corners=7):
    """A polygon that may be concave and may leave the frame, but does not cross itself."""
    rng = np.random.default_rng(seed)
    angles = (np.arange(corners) + rng.random(corners)) * 2 * np.pi / corners * rng.choice([-1, 1])
    rays = rng.uniform(0.1, 0.7, (corners, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    return ((rng.random(2) + rays) * size[::-1]).astype(np.float32)


def shares(polygon, size, dtype):
    """Return each pixel's weight, from the gradient."""
    video = torch.zeros(1, 3, *size, dtype=dtype, requires_grad=True)
    traces, coverage = F.pool_polygons(video, torch.tensor(np.array(polygon))[None, None])
    [gradient] = torch.autograd.grad(traces.sum() * coverage.sum() * math.prod(size), video)
    return gradient[0, 0].numpy()


def exact_shares(shape, size):
    y, x = np.indices(size)
    return shapely.area(shapely.intersection(shapely.box(x, y, x + 1, y + 1), shape))


@settings(max_examples=40)
@given(sizes, seeds, st.sampled_from(sorted(LAYOUTS)), st.integers(1, 30))
@pytest.mark.parametrize("kind", [torch.uint8, torch.int64], ids=str)
def test_labels_agree_with_opencv(device, kind, size, seed, layout, run):
    video = LAYOUTS[layout](random_video(size, seed).to(device))
    height, width = video.shape[-2:]
    labels = np.random.default_rng(seed).integers(-1, 7, (2, height, width)).repeat(run, -1)
    labels = torch.from_numpy(labels)[..., :width].to(kind)
    traces, coverage = (x[:, 0, 0].cpu() for x in F.pool_labels(video, labels, count=5))
    for label, frame in np.ndindex(5, 2):
        mask = (labels[frame] == label).byte().numpy()
        expected = cv2.mean(video[frame].movedim(0, -1).contiguous().cpu().numpy(), mask)[:3]
        assert 255 * traces[label, :, frame].numpy() == pytest.approx(expected, abs=1e-3)
        assert coverage[label, frame] == pytest.approx(mask.mean(), abs=1e-6)


@settings(max_examples=25)
@given(sizes, seeds)
@BOTH_WAYS
def test_a_pixel_counts_by_the_share_that_shapely_gives_it(dtype, size, seed):
    polygon = star(seed, size)
    expected = exact_shares(shapely.Polygon(polygon), size)
    assert shares(polygon, size, dtype) == pytest.approx(expected, abs=1e-3)


@BOTH_WAYS
def test_what_a_polygon_winds_round_twice_is_outside(dtype):
    angles = 4 * np.pi / 5 * np.arange(5) + 0.1
    pentagram = 20 + 19 * np.column_stack([np.cos(angles), np.sin(angles)])
    for polygon, crossings in ((pentagram, 5), ([[1.0, 1], [30, 33], [30, 1], [1, 30]], 1)):
        expected = exact_shares(shapely.make_valid(shapely.Polygon(polygon)), (40, 40))
        assert (np.abs(shares(polygon, (40, 40), dtype) - expected) > 1e-3).sum() <= 2 * crossings
    assert shares(pentagram, (40, 40), dtype)[20, 20] == 0


@BOTH_WAYS
def test_padding_is_dropped_and_a_polygon_with_no_area_is_absent(dtype):
    nan, triangle = [math.nan] * 2, [[1.5, 2], [20, 3], [4, 11]]
    empty = [[nan] * 4, [[1, 1], [9, 9], nan, nan], [[1, 1], [5, 5], [9, 9], [3, 3]]]
    outlying = [[[-9, 1], [-1, 1], [-1, 9], nan], [[30, 20], [1e9, 20], [1e9, 1e9], nan]]
    polygons = torch.tensor([[[*triangle, nan], [nan, *triangle], *empty, *outlying]])
    video = random_video((12, 24)).to(dtype) / 255
    traces, coverage = F.pool_polygons(video, polygons)
    alone = F.pool_polygons(video, torch.tensor([[triangle]])).traces
    torch.testing.assert_close(traces[:2], torch.cat([alone, alone]))
    assert not traces[2:].any()
    assert not coverage[2:].any()


def test_a_rectangle_is_a_box_and_a_slight_move_makes_no_step(device):
    video, left = random_video((30, 40))[:1].expand(200, -1, -1, -1), torch.linspace(9, 11, 200)
    boxes = left[:, None, None] * torch.tensor([1, 0, 1, 0]) + torch.tensor([0, 2.5, 7.3, 20])
    corners = boxes[..., [0, 1, 2, 1, 2, 3, 0, 3]].unflatten(-1, (4, 2))
    traces = F.pool_polygons(video.to(device), corners).traces.cpu()
    torch.testing.assert_close(traces, F.pool(video, boxes=boxes).traces)
    assert traces.diff().abs().max() < 0.02 * (traces.amax(-1) - traces.amin(-1)).max()


def poolers(size, seed=0):
    polygons = torch.tensor(
        np.array([[star(seed + 2 * t + k, size) for k in (0, 1)] for t in (0, 1)])
    )
    weights = noise(2, *size, seed=seed).abs().float()
    return {
        "labels": lambda video, **color: F.pool_labels(video, weights.long(), count=2, **color),
        "polygons": lambda video, **color: F.pool_polygons(video, polygons, **color),
        "weights": lambda video, **color: F.pool(video, mask=weights, grid=(2, 1), **color),
        "marks": lambda video, **color: F.pool(video, mask=weights[0] > 0.5, **color),
    }


EACH_KIND = pytest.mark.parametrize("kind", poolers((2, 2)))


@settings(max_examples=10)
@given(sizes, seeds)
@EACH_KIND
@pytest.mark.parametrize("color", ["rgb", "luv"])
def test_the_kernels_agree_with_the_definitions(device, kind, color, size, seed):
    def results(video):
        traces, coverage = poolers(size, seed)[kind](video.requires_grad_(), color=color)
        sums = traces * coverage.unsqueeze(-2)
        return sums, coverage, *torch.autograd.grad(sums, video, noise(*sums.shape).to(sums))

    video = random_video(size, seed).to(device) / 255
    for ours, theirs in zip(results(video), results(video.double())):
        torch.testing.assert_close(
            ours.double(), theirs, atol=3e-4 * theirs.abs().max().item(), rtol=0
        )


@EACH_KIND
def test_each_takes_its_kernel_under_vmap_and_has_second_derivatives(kind, monkeypatch):
    pool = poolers((9, 20))[kind]

    def loss(video):
        return pool(video).traces.pow(3).sum()

    def derivatives(videos):
        each = torch.vmap(torch.func.grad(loss))(videos)
        [first] = torch.autograd.grad(loss(videos.requires_grad_()), videos, create_graph=True)
        return each, *torch.autograd.grad(first.square().sum(), videos)

    videos = noise(3, 2, 3, 9, 20) + 1
    expected = derivatives(videos)
    for module in ("pooling.cells", "shapes.regions"):
        monkeypatch.setattr(f"rppg_torch.functional.pixels.{module}.plain_sums", print)
    found = derivatives(videos.detach().float())
    torch.testing.assert_close(found, expected, check_dtype=False, atol=1e-5, rtol=1e-3)


@BOTH_WAYS
@pytest.mark.parametrize("kind", ["labels", "polygons"])
def test_a_nan_pixel_spoils_only_its_own_region(dtype, kind):
    video = torch.ones(1, 3, 4, 20, dtype=dtype)
    video[..., 1, 3] = math.nan
    halves = torch.tensor([[0.0, 0], [10, 0], [10, 4], [0, 4]]) + torch.tensor(
        [[[0, 0]], [[10, 0]]]
    )
    if kind == "labels":
        found = F.pool_labels(video, (torch.arange(20) // 10).expand(4, -1), count=2)
    else:
        found = F.pool_polygons(video, halves[None])
    assert found.traces.isnan().flatten(1).all(1).tolist() == [True, False]


@BOTH_WAYS
def test_a_large_region_loses_no_precision_and_a_single_pixel_is_kept(dtype):
    video, labels = torch.full((1, 3, 2160, 640), 0.7123), torch.zeros(2160, 640, dtype=torch.uint8)
    labels[5, 5], whole = 1, torch.tensor([[[[0.0, 0], [640, 0], [640, 2160], [0, 2160]]]])
    for found in (F.pool_labels(video.to(dtype), labels, count=2), F.pool_polygons(video, whole)):
        assert (found.traces - 0.7123).abs().max() < 3e-6


def test_polygons_can_be_learnt():
    video, corners = noise(1, 3, 9, 12), torch.tensor(star(3, (9, 12))).double()[None, None]
    assert torch.autograd.gradcheck(lambda x: F.pool_polygons(video, x), corners.requires_grad_())


def test_the_operator_passes_torchs_own_checks_and_is_exported():
    frames, labels = noise(2, 3, 9, 20).float(), noise(2, 9, 20).long()
    arguments = (frames.requires_grad_(), labels, 2, False)
    assert set(torch.library.opcheck(fused.shape_sums, arguments).values()) == {"SUCCESS"}
    exported = torch.export.export(nn.PoolLabels(count=2), (frames.detach(), labels), strict=False)
    assert "rppg_torch.shape_sums" in str(exported)


@EACH_KIND
def test_under_autocast_the_traces_are_float32(kind, device):
    pool, video = poolers((30, 40))[kind], (random_video((30, 40)) / 255).bfloat16().to(device)
    with torch.autocast(device.type, torch.bfloat16):
        found = pool(video)
    torch.testing.assert_close(found, pool(video.float()))


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int64, torch.float32], ids=str)
def test_a_label_map_as_a_mask_is_warned_of(dtype, recwarn):
    video, labels = random_video((6, 8)), torch.arange(48).view(6, 8) % 3
    expected = F.pool(video, mask=labels > 0).traces
    torch.testing.assert_close(F.pool(video, mask=(255 * (labels > 0)).to(dtype)).traces, expected)
    F.pool(video, mask=labels * 0.75)
    assert not recwarn
    with pytest.warns(UserWarning, match="pool_labels") as caught:
        F.pool(video, mask=labels.to(dtype))
    assert caught[0].filename == __file__


def test_filled_gaps_give_what_extract_pulse_does():
    beat = 0.003 * torch.sin(2 * torch.pi * 81 / 1800 * torch.arange(300))[:, None]
    skin = torch.tensor([0.8, 0.6, 0.5]) + beat * torch.tensor([0.4, 1.0, 0.7])
    video, boxes = skin[..., None, None].expand(-1, -1, 8, 8), torch.tensor([[0.0, 0, 8, 8]])
    boxes = boxes.repeat(300, 1, 1)
    boxes[[0, 150]] = math.nan
    traces = F.fill_gaps(*F.pool(video, boxes=boxes))[:, 0, 0]
    expected = F.extract_pulse(video, fps=30, boxes=boxes, method="pos")[:, 1:150]
    torch.testing.assert_close(F.bandpass(F.pos(traces, fps=30), fps=30)[:, 1:150], expected)
    assert F.heart_rate(traces[0, 1], fps=30).round() == 81


VIDEO = torch.zeros(9, 3, 8, 6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: F.pool_labels(VIDEO, torch.zeros(8, 6), count=2), "must be integers"),
        (lambda: F.pool_labels(VIDEO, torch.zeros(6, 8).long(), count=2), r"\(9, 8, 6\).*\(6, 8\)"),
        (lambda: F.pool_labels(VIDEO, torch.zeros(8, 6).long(), count=0), "count must be 1 to"),
        (lambda: F.pool_polygons(VIDEO, torch.zeros(3, 2)), r"T or 1, R, N, 2\), got \(3, 2\)"),
        (lambda: F.pool_polygons(VIDEO, torch.zeros(4, 1, 3, 2)), r"fit \(9,\) frames"),
        (lambda: F.fill_gaps(torch.zeros(4, 3, 9), torch.zeros(3, 9)), "first dimensions"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
