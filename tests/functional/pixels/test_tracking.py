"""Following and pooling tilted boxes, against pictures that OpenCV moved."""

import cv2
import numpy as np
import pytest
import torch

import rppg_torch.functional as F
from benchmarks.accuracy.tracking import center_errors, held_loosely
from rppg_torch import analyze, track_faces
from rppg_torch.functional.pixels import alignment
from tests.helpers import BPM, small
from tests.stand_in import OnDevice, StandIn


def texture(seed=0, size=(120, 160)):
    return cv2.GaussianBlur(np.random.default_rng(seed).random((*size, 3), "f"), None, 3)


def as_tensor(frames):
    return torch.from_numpy(np.array(frames)).permute(0, 3, 1, 2)


def turned(picture, degrees, center=(80, 60)):
    turn = cv2.getRotationMatrix2D((center[0] - 0.5, center[1] - 0.5), degrees, 1)
    return cv2.warpAffine(picture, turn, picture.shape[1::-1], borderMode=cv2.BORDER_REFLECT)


@pytest.mark.parametrize("on_device", [False, True])
def test_a_loosely_held_photograph_is_followed_within_a_fifth_of_a_pixel(on_device, frames):
    picture = cv2.resize(frames[0], None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC)
    moved, turns = held_loosely(picture, 150, seed=1)
    with StandIn():
        video = OnDevice(as_tensor(moved)) if on_device else as_tensor(moved)
        faces = track_faces(video, fps=30, tilt=True)[:, 0]
        first = int(faces[:, 0].isfinite().int().argmax())
        followed = F.track_boxes(video[first:], faces[first : first + 1]).cpu()[:, 0]
    degrees = np.degrees(np.arctan2(turns[first:, 0, 1], turns[first:, 0, 0]))
    for boxes in (faces[first:].numpy(), followed.numpy()):
        assert center_errors(boxes, turns[first:]).max() < 0.2
        assert np.ptp(boxes[:, 4] - degrees) < 0.5


def test_a_wide_box_is_followed_through_a_quarter_turn():
    angles = np.linspace(0, 90, 181)
    video = as_tensor([turned(texture(), each) for each in angles])
    found = F.track_boxes(video, torch.tensor([[45.0, 35, 115, 85, 0]]))[:, 0]
    assert (found[:, :4] - found[0, :4]).abs().max() < 0.3
    assert np.abs(found[:, 4].numpy() - angles).max() < 0.5


def test_a_region_that_vanishes_does_not_jump_to_its_twin():
    scene, patch = texture(), texture(1, (30, 30))
    scene[40:70, 90:120] = patch
    both = scene.copy()
    both[40:70, 45:75] = patch
    found = F.track_boxes(
        as_tensor([both] * 5 + [scene] * 20 + [both] * 9), torch.tensor([[45, 40, 75, 70]])
    )
    assert found[5:25].isnan().all()
    assert (found[25:] - found[0]).abs().max() < 0.1


def test_a_fast_region_is_kept_and_the_kernel_agrees_with_the_definition(monkeypatch):
    video = as_tensor([np.roll(texture(size=(60, 260)), 4 * k, 1) for k in range(50)])
    first = torch.tensor([[5.0, 10, 45, 50]])
    found = F.track_boxes(video, first)
    assert (found[:, 0, 0] - 5 - 4 * torch.arange(50)).abs().max() < 0.1
    monkeypatch.setattr(alignment, "takes_kernel", lambda *values: False)
    torch.testing.assert_close(F.track_boxes(video, first), found, atol=0.02, rtol=0)


@pytest.mark.parametrize(("degrees", "within"), [(0, 1e-6), (12, 2e-3), (-40, 5e-3), (90, 1e-5)])
def test_a_tilted_box_pools_the_cells_of_the_turned_picture(degrees, within):
    box = [50.0, 25, 110, 95]
    expected = F.pool(as_tensor([texture()]), boxes=torch.tensor([[box]]), grid=(10, 8))
    boxes = torch.tensor([[[*box, degrees], [np.nan] * 5]])
    found = F.pool(as_tensor([turned(texture(), degrees)]), boxes=boxes, grid=(10, 8))
    assert (found.traces[:1] - expected.traces).abs().mean() < within
    assert not found.coverage[1].any()


def test_a_tilt_is_taken_wherever_boxes_are(frames):
    sideways = np.rot90(frames, 1, (1, 2))
    boxes = track_faces(sideways, fps=30, tilt=True)
    assert boxes[-1, 0, 4] == pytest.approx(90, abs=1)
    torch.testing.assert_close(track_faces(sideways, fps=30), boxes[..., :4], equal_nan=True)
    assert F.measure(as_tensor(sideways), fps=30, boxes=boxes).bpm == pytest.approx(BPM, abs=1)
    for roi in (boxes, boxes[-1, 0].tolist()):
        found = analyze(sideways, fps=30, roi=roi, method="bousefsaf")
        assert (round(found.bpm), found.boxes.shape) == (BPM, (240, 4))


def test_a_forehead_turns_with_its_face():
    video = small().to_numpy()
    upright, sideways = (
        analyze(each, fps=30, roi="forehead").boxes[-1]
        for each in (video, np.rot90(video, 1, (1, 2)))
    )
    x1, y1, x2, y2 = upright.tolist()
    assert sideways.tolist() == pytest.approx([y1, 160 - x2, y2, 160 - x1], abs=4)
