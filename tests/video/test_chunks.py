"""Whatever its layout and device, a chunk gives what OpenCV gives of the same pixels."""

from contextlib import nullcontext

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rppg_torch._kernels.buffers import Buffers
from rppg_torch.functional.pixels import plane_means
from rppg_torch.functional.pixels.planes import defined_means
from rppg_torch.video.arrays.in_memory import to_chunk
from rppg_torch.video.chunk import Chunk, gathered
from tests.stand_in import OnDevice, StandIn

PEAKS = {"uint8": 255, "uint16": 65535, "float32": 1}


def pixels(seed, dtype, *shape):
    return (np.random.default_rng(seed).random(shape) * PEAKS[dtype]).astype(dtype)


@pytest.mark.parametrize("on_device", [False, True])
@pytest.mark.parametrize("dtype", PEAKS)
@pytest.mark.parametrize(("degrees", "mirrored"), [(0, 0), (90, 0), (180, 0), (270, 1), (0, 1)])
def test_means_and_rgb_of_turned_frames_agree_with_opencv(degrees, mirrored, dtype, on_device):
    video = pixels(0, dtype, 3, 37, 50, 3)
    expected = np.rot90(video[:, :, ::-1] if mirrored else video, degrees // 90, (1, 2))
    expected = expected[[2, 0]].astype(np.float32) / PEAKS[dtype]
    given = OnDevice(torch.from_numpy(video).permute(0, 3, 1, 2)) if on_device else video
    with StandIn() if on_device else nullcontext():
        chunk = to_chunk([0, 1, 2], given).turned(degrees, mirrored)[np.array([2, 0])]
        means = chunk.means(chunk.bounds + np.array([[-5, -5, 5, 5]]), (9, 7)).cpu()
        rgb = chunk.cropped(4, 2, 31, 29).rgb().cpu()
    for found, picture in zip(means[:, 0], expected):
        padded = cv2.copyMakeBorder(picture, 5, 5, 5, 5, cv2.BORDER_REPLICATE)
        small = cv2.resize(padded, (7, 9), interpolation=cv2.INTER_AREA)
        np.testing.assert_allclose(found.permute(1, 2, 0), small, atol=1e-4)
    levels = rgb.permute(0, 2, 3, 1).float() / torch.iinfo(rgb.dtype).max
    np.testing.assert_allclose(levels, expected[:, 2:29, 4:31], atol=1e-5)


@given(st.integers(0, 2**32), st.sampled_from([*PEAKS]), st.integers(1, 5), st.integers(-3, 5))
def test_the_kernel_equals_the_definition_for_any_boxes_and_strides(seed, dtype, row_step, step):
    rng = np.random.default_rng(seed)
    planes = pixels(seed, dtype, 2, 3, *rng.integers(1, 90, 2))[..., :: step or 1]
    planes = planes.swapaxes(-1, -2) if seed % 2 else planes
    corners = rng.uniform(-30, 90, (2, 3, 4, 2))
    boxes = torch.tensor(np.concatenate([corners, corners + rng.uniform(2, 80, corners.shape)], -1))
    grid = tuple(rng.integers(1, 12, 2).tolist())
    expected = plane_means(torch.from_numpy(planes.astype(float)), boxes, grid, row_step)
    found = plane_means(Buffers.of(planes), boxes.numpy(), grid, row_step)
    np.testing.assert_allclose(found, expected, atol=2e-4 * PEAKS[dtype])


def test_a_box_without_an_area_reads_no_memory():
    boxes = torch.tensor([[np.nan, 0, 5, 5], [0, 0, np.inf, 5], [5, 5, 1, 9], [1e30, 0, 2e30, 5]])
    means = plane_means(torch.ones(1, 8, 8), boxes, (2, 2))[0].flatten(1)
    assert means[:3].isnan().all()
    assert means[3].eq(1).all()


def test_the_definition_has_gradients_for_pixels_and_boxes():
    planes, boxes = torch.rand(2, 9, 11).double(), torch.tensor([[-1.3, 0.6, 7.4, 9.9]]).double()
    inputs = (planes.requires_grad_(), boxes.requires_grad_(), (2, 3))
    assert torch.autograd.gradcheck(defined_means, inputs)


def test_frames_are_gathered_without_a_copy_until_their_layout_changes():
    frames = [pixels(k, "uint8", 1, 8, 8 + (k >= 150), 3) for k in range(160)]
    chunks = [*gathered(Chunk.from_rgb([k], frame) for k, frame in enumerate(frames))]
    assert [len(chunk) for chunk in chunks] == [128, 22, 10]
    frames[134][:] = 7
    assert chunks[1].time_s[6] == 134
    assert (chunks[1].rgb().permute(0, 2, 3, 1).numpy() == np.vstack(frames[128:150])).all()
