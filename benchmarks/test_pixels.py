import subprocess
import sys
from functools import partial
from itertools import islice

import av
import numpy as np
import pytest
import torch
from scipy.spatial import Delaunay

import rppg_torch.functional as F
from benchmarks import peers
from rppg_torch._kernels.colorimetry import SKIN_BOUNDS


@pytest.fixture(scope="module")
def frames(data):
    """32 frames from each of the recordings."""
    found = []
    for path in sorted(data.glob("ubfc/*/vid.mp4")):
        with av.open(str(path)) as container:
            found += [f.to_ndarray(format="rgb24") for f in islice(container.decode(video=0), 32)]
    return np.stack(found)


def race_skin(race, work, frames, device, target):
    video = torch.from_numpy(frames).permute(0, 3, 1, 2).to(device)
    ours, theirs = race(
        f"{work} ({device})",
        lambda: F.pool(video, color="luv", skin=True),
        "OpenCV 8-bit loop",
        lambda: peers.opencv_skin_luv(frames),
        target,
        11,
    )
    # OpenCV rounds Y, Cb and Cr to whole levels before it masks, and u* to 1.4.
    assert np.abs(ours.traces.reshape(3, -1).T.cpu().numpy() - theirs).mean() < 1


def test_skin_luv_on_real_frames(race, frames, device):
    race_skin(race, "Skin, Luv and mean, 256 real frames", frames, device, 25)


def test_skin_luv_on_frames_that_are_all_skin(race, device):
    noise = np.random.default_rng(0).integers(0, 16, (128, 480, 640, 3), np.uint8)
    race_skin(
        race, "The same, 128 frames of all skin", noise + np.uint8([190, 140, 115]), device, 5
    )


def test_cell_means(race, frames, device):
    video = torch.from_numpy(frames).permute(0, 3, 1, 2).to(device)
    ours, theirs = race(
        f"RGB means of 8-pixel cells, 256 frames ({device})",
        lambda: F.pool(video, grid=(60, 80)),
        "`cv2.resize`, `INTER_AREA`",
        lambda: peers.opencv_cells(frames, (60, 80)),
        1,
    )
    assert np.abs(255 * ours.traces[0].movedim(-1, 0).cpu().numpy() - theirs).max() < 0.51


@pytest.fixture
def some_frames(frames, timed):
    return frames if timed else frames[::32]


def moving_labels(frames, count, size=(480, 640)):
    """Each pixel has the label of the nearest of some points, which drift to the right."""
    points = np.random.default_rng(0).random((count, 2)) * size
    distances = [np.hypot(*(np.indices(size) - point[:, None, None])) for point in points]
    labels = np.argmin(distances, 0).astype(np.uint8)
    return np.stack([np.roll(labels, shift, 1) for shift in range(frames)])


def label_pooling(frames, count, device):
    """Return ours and OpenCV's, each of which gives `(T, count, 3)` in 8 bits."""
    video = torch.from_numpy(frames).permute(0, 3, 1, 2).to(device)
    labels = torch.from_numpy(moving_labels(len(video), count))
    pool = partial(F.pool_labels, video, labels.to(device), count=count)
    peer = partial(peers.opencv_labels, frames, labels.numpy(), count)
    return lambda: 255 * pool().traces[:, 0, 0].movedim(-1, 0), peer


def test_labels(race, some_frames, device):
    pool, peer = label_pooling(some_frames, 8, device)
    ours, theirs = race(f"8 labels, 640 x 480 ({device})", pool, "a loop of `cv2.mean`", peer, 10)
    assert np.abs(ours.cpu().numpy() - theirs).max() < 1e-3


def test_many_labels(race, some_frames, device):
    (pool, peer), (few, _) = (label_pooling(some_frames, count, device) for count in (64, 8))
    ours, _ = race(f"64 labels ({device})", pool, "8 labels", few, 0.67, 15)
    assert np.abs(ours.cpu().numpy() - peer()).max() < 1e-3


@pytest.mark.parametrize(("extent", "size"), [("a face", (200, 240)), ("the frame", (620, 460))])
def test_triangles(race, some_frames, device, extent, size):
    lattice = np.mgrid[-0.5:0.5:21j, -0.5:0.5:11j].reshape(2, -1).T * size + (320, 240)
    jitter = np.random.default_rng(0).normal(0, 1.5, (len(some_frames), *lattice.shape))
    triangles = (lattice + jitter)[:, Delaunay(lattice).simplices].astype(np.float32)
    video = torch.from_numpy(some_frames).permute(0, 3, 1, 2).to(device)
    ours, theirs = race(
        f"{triangles.shape[1]} triangles that move, over {extent}, 640 x 480 ({device})",
        partial(F.pool_polygons, video, torch.from_numpy(triangles).to(device)),
        "a loop of `fillConvexPoly` and `cv2.mean`",
        partial(peers.opencv_triangles, some_frames, triangles),
        10,
    )
    # OpenCV rounds the corners, and takes every pixel of an edge whole.
    assert np.abs(255 * ours.traces[:, 0, 0].movedim(-1, 0).cpu().numpy() - theirs).mean() < 1.5


@pytest.fixture
def clips(frames, timed, device):
    """4 x 160 real faces of 72 x 72, as a network is given them."""
    faces = torch.from_numpy(frames[:, 60:348, 180:468]).permute(0, 3, 1, 2) / 255
    faces = torch.nn.functional.avg_pool2d(faces, 4).contiguous()
    chosen = torch.arange(4 * (160 if timed else 4)).view(4, -1) % len(faces)
    return faces[chosen].to(device).requires_grad_()


@pytest.mark.parametrize("count", [2, 4])
def test_soft_skin_forward_and_backward(race, clips, device, count):
    clips = clips[:count].detach().requires_grad_()
    bounds = torch.tensor(SKIN_BOUNDS, device=device, requires_grad=True)

    def ours():
        traces, _ = F.pool(clips, color="luv", skin=True, skin_softness=4, skin_bounds=bounds)
        return torch.autograd.grad(traces.sum(), (clips, bounds))

    def plain():
        mask = F.skin_mask(clips, softness=4, bounds=bounds).unsqueeze(-3)
        means = (F.rgb_to_luv(clips) * mask).sum((-2, -1)) / mask.sum((-2, -1))
        return torch.autograd.grad(means.sum(), (clips, bounds))

    work = f"Soft skin, Luv and mean, forward and backward, {count} x 160 x 72 x 72 ({device})"
    torch.testing.assert_close(*race(work, ours, "plain autograd", plain, 8), atol=1e-4, rtol=1e-3)


def test_grid_forward_and_backward(race, clips, device):
    def gradient(cells):
        return torch.autograd.grad(cells.square().sum(), clips)[0]

    ours, theirs = race(
        f"`pool` of RGB on a 10 x 8 grid, forward and backward ({device})",
        lambda: gradient(F.pool(clips, grid=(10, 8)).traces),
        "`adaptive_avg_pool2d`",
        lambda: gradient(torch.nn.functional.adaptive_avg_pool2d(clips.flatten(0, 1), (10, 8))),
        1,
        15,
    )
    # Its cells are whole pixels, and overlap where ours share one.
    assert ours.sum().item() == pytest.approx(theirs.sum().item(), rel=0.02)


def test_labels_forward_and_backward(race, clips, device):
    clips = clips[:2].detach().requires_grad_()
    labels = torch.from_numpy(moving_labels(clips.shape[1], 8, (72, 72))).to(device)
    labels = labels.long().repeat(2, 1, 1, 1)

    def gradient(means):
        return torch.autograd.grad(means.square().sum(), clips)[0]

    def scattered():
        index, pixels = labels.flatten(-2).unsqueeze(-2), clips.flatten(-2)
        zeros = clips.new_zeros(*clips.shape[:3], 8)
        areas = zeros[:, :, :1].scatter_add(-1, index, clips.new_ones(()).expand_as(index))
        return gradient(zeros.scatter_add(-1, index.expand_as(pixels), pixels) / areas.clamp(min=1))

    found = race(
        f"8 labels, forward and backward, 2 x 160 x 72 x 72 ({device})",
        lambda: gradient(F.pool_labels(clips, labels, count=8).traces),
        "`scatter_add` under autograd",
        scattered,
        4,
        25,
    )
    torch.testing.assert_close(*found)


TRAINING_STEP = """
import re, sys, torch
from rppg_torch.functional.pixels.pooling import cells
def step(video):
    if sys.argv[1] == "plain":
        cells.is_fusable = lambda *inputs, **options: False
        cells.by_chunk = lambda sums, *inputs: sums(*inputs)
    cells.pool(video, color="luv", skin=True, skin_softness=4).traces.sum().backward()
def peak():
    if video.is_cuda:
        return torch.cuda.max_memory_allocated()
    return 1024 * int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1])
torch.manual_seed(0)
video = torch.rand(int(sys.argv[3]), 3, 240, 320, device=sys.argv[2])
step(video[:1].clone().requires_grad_())
before = peak()
step(video.requires_grad_())
print(peak() - before, video.grad.norm().item())
"""


def test_training_memory(record, timed, device):
    def run(kind):
        command = [sys.executable, "-c", TRAINING_STEP, kind, str(device), "300" if timed else "20"]
        return [float(word) for word in subprocess.check_output(command).split()]

    (ours, our_gradient), (plain, gradient) = run("ours"), run("plain")
    assert our_gradient == pytest.approx(gradient, rel=1e-3)
    if timed:
        work = f"`pool` forward and backward, 300 frames, added memory ({device})"
        record(
            work, "plain autograd", f"{ours / 1e6:.0f} MB | {plain / 1e6:.0f} MB", plain / ours, 3
        )
