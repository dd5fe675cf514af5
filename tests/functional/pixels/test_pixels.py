import cv2
import numpy as np
import pytest
import torch
from skimage.color import rgb2luv

import rppg_torch.functional as F
from rppg_torch.functional.methods import METHODS
from rppg_torch.functional.pixels.pooling import definition
from tests.helpers import BPM, small
from tests.table import video

COLORS = np.random.default_rng(0).integers(0, 256, (200, 200, 3), np.uint8)
COLORS[0, :, :] = np.arange(200)[:, None]
PIXELS = torch.from_numpy(COLORS).permute(2, 0, 1)


def test_luv_agrees_with_scikit_image(device):
    found = F.rgb_to_luv(PIXELS.to(device)).permute(1, 2, 0).cpu()
    np.testing.assert_allclose(found, rgb2luv(COLORS), atol=1e-3)


def test_ycbcr_agrees_with_opencv():
    expected = cv2.cvtColor(COLORS, cv2.COLOR_RGB2YCrCb)[..., [0, 2, 1]]
    np.testing.assert_allclose(255 * F.rgb_to_ycbcr(PIXELS).permute(1, 2, 0), expected, atol=1)


def test_the_mask_agrees_with_exact_integers_and_the_soft_mask_tends_to_it():
    red, green, blue = COLORS.astype(int).transpose(2, 0, 1)
    luma = 299 * red + 587 * green + 114 * blue
    cb, cr = 1000 * blue - luma, 1000 * red - luma
    exact = (luma > 80_000) & (cb > -51 * 1772) & (cb < -1772) & (cr > 5 * 1402) & (cr < 45 * 1402)
    assert (F.skin_mask(PIXELS).numpy() == exact).all()
    assert np.abs(F.skin_mask(PIXELS, softness=0.01).numpy() - exact).mean() < 1e-3


def test_cells_agree_with_opencv_area_resizing():
    expected = cv2.resize(COLORS.astype(np.float32) / 255, (7, 9), interpolation=cv2.INTER_AREA)
    np.testing.assert_allclose(
        F.pool(PIXELS[None] / 255, grid=(9, 7)).traces[0, ..., 0], expected, atol=1e-5
    )


def test_absent_and_outside_boxes_lower_the_coverage():
    boxes = torch.tensor([[[torch.nan] * 4, [-4, 0, 4, 8], [20, 20, 30, 30], [5, 5, 1, 1]]])
    traces, coverage = F.pool(torch.full((1, 3, 8, 8), 0.5), boxes=boxes)
    assert coverage.flatten().tolist() == [0, 0.5, 0, 0]
    assert traces[:, 0, 0, 0, 0].tolist() == [0, 0.5, 0, 0]


def test_half_precision_is_summed_in_float32():
    frames = torch.full((1, 3, 400, 400), 0.75, dtype=torch.float16)
    assert F.pool(frames).traces.flatten().tolist() == [0.75] * 3


def test_first_and_second_gradients_reach_pixels_boxes_and_bounds_across_chunks(monkeypatch):
    monkeypatch.setitem(definition.CHUNK_PIXELS, "cpu", 24)
    inputs = [
        video()[0, :3],
        torch.tensor([[[0.3, 0.4, 5.2, 3.7]]]),
        torch.tensor([80, 77, 115, 150, 173]),
    ]
    inputs = [x.double().requires_grad_() for x in inputs]

    def pool(frames, boxes, bounds):
        return tuple(F.pool(frames, boxes=boxes, skin=True, skin_softness=4, skin_bounds=bounds))

    assert torch.autograd.gradcheck(pool, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(pool, inputs, fast_mode=True)


def test_the_backward_pass_keeps_no_copy_of_the_video():
    frames, kept = torch.rand(8, 3, 32, 32, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x) or x, lambda x: x):
        F.pool(frames, color="luv", skin=True, skin_softness=2)
    assert sum(x.numel() for x in kept if x.data_ptr() != frames.data_ptr()) < frames.numel() / 20


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_pulse_with_a_contact_sensors_sign(method, frames, device):
    truth, pixels = small(), torch.from_numpy(frames).permute(0, 3, 1, 2).to(device)
    box = torch.tensor([[[60.0, 30, 100, 90]]])
    options = {"limit": 5} if method == "bousefsaf" else None
    pulse = F.extract_pulse(pixels, fps=30, method=method, boxes=box, options=options)[0].cpu()
    assert F.heart_rate(pulse, fps=30) == pytest.approx(BPM, abs=1)
    assert np.corrcoef(pulse, truth.pulse[0])[0, 1] > 0.8


def test_a_region_that_is_absent_for_a_while_gives_zeros_there(frames):
    boxes = torch.tensor([[[60.0, 30, 100, 90]]]).repeat(240, 1, 1)
    boxes[:20] = boxes[100:110] = torch.nan
    pulse = F.extract_pulse(torch.from_numpy(frames).permute(0, 3, 1, 2), fps=30, boxes=boxes)[0]
    assert not pulse[:20].any()
    assert F.heart_rate(pulse, fps=30) == pytest.approx(BPM, abs=1.5)
