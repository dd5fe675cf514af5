"""Regions from the user's own detector."""

import operator

import numpy as np
import pytest
import torch
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import rppg_torch.functional as F
from rppg_torch import Live, TooShortError, analyze, analyze_each, report, scan
from rppg_torch.collection import batch
from tests.helpers import BPM

FRAMES = 240
TRIANGLE = np.array([[2.0, 2], [30, 2], [2, 30]])
LEFT = np.arange(FRAMES) // 8  # of a patch that moves right


@pytest.fixture(scope="module")
def two_pulses():
    """A moving square of skin, at 66 bpm above its diagonal and a stronger 110 below."""
    video, above = np.full((FRAMES, 32, 64, 3), 0.3), np.add.outer(*[np.arange(32)] * 2) < 33
    for index, left in enumerate(LEFT):
        slow, fast = np.sin(2 * np.pi * np.array([66, 110]) / 1800 * index)
        wave = np.where(above, 0.01 * slow, 0.03 * fast)[..., None] * (0.43, 1, 0.69)
        video[index, :, left : left + 32] = (1 + wave) * (0.8, 0.6, 0.5)
    return video + np.random.default_rng(0).normal(0, 0.004, video.shape)


def masks():
    above = np.add.outer(np.arange(32), np.arange(64)[None] - LEFT[:, None]).swapaxes(0, 1) < 31
    return above & (np.arange(64) >= LEFT[:, None, None])


def boxes():
    return np.array([2.0, 2, 14, 14]) + LEFT[:, None] * (1, 0, 1, 0)


@pytest.mark.parametrize(
    "roi",
    [
        boxes(),
        torch.tensor(boxes())[:, None],
        masks(),
        torch.tensor(masks()),
        TRIANGLE + LEFT[:, None, None] * (1, 0),
    ],
    ids=["boxes", "tracked", "masks", "tensor", "polygons"],
)
def test_a_moving_region_holds_only_its_own_pulse(roi, two_pulses):
    found = analyze(two_pulses, fps=30, roi=roi)
    assert found.bpm == pytest.approx(66, abs=1)
    assert found.boxes[-1, 0] - found.boxes[0, 0] == pytest.approx(LEFT[-1], abs=0.01)


def test_fixed_shapes_serve_every_frame(two_pulses):
    still = np.stack([np.roll(frame, -left, 1) for frame, left in zip(two_pulses, LEFT)])
    found = analyze_each(still, fps=30, rois=[TRIANGLE.tolist(), masks()[0], 33 - TRIANGLE])
    assert [each.bpm for each in found] == pytest.approx([66, 66, 110], abs=1)
    assert all(each.reliable for each in found)


NEARLY_WHOLE = st.builds(operator.add, st.integers(-4, 68), st.sampled_from([0, 2e-4, -2e-4, 0.37]))


@settings(max_examples=40)
@given(st.lists(st.tuples(NEARLY_WHOLE, NEARLY_WHOLE), min_size=3, max_size=6), st.booleans())
@example([(10, 2), (40.0002, 2), (40.0002, 20.0002), (9.9998, 20)], False)
def test_a_polygon_with_any_corners_holds_the_mean_that_pool_polygons_gives(corners, moves):
    video = torch.from_numpy(np.random.default_rng(0).integers(0, 256, (40, 3, 64, 64), np.uint8))
    corners = np.array(corners, float) + np.linspace(0, moves, 40)[:, None, None]
    expected, coverage = F.pool_polygons(video, torch.from_numpy(corners)[:, None])
    assume(coverage.min() > 1e-3)
    [region] = scan(video, fps=10, rois=[corners if moves else corners[0]], methods="pos").regions
    torch.testing.assert_close(*region._other_cells.values(), expected[0], atol=1e-4, rtol=0)


def test_a_polygon_with_any_nan_is_absent(two_pulses):
    corners = np.vstack([TRIANGLE, [1, 15]]) + LEFT[:, None, None] * (1, 0)
    corners[100:130, 3, 0] = np.nan
    boxes = analyze(two_pulses, fps=30, roi=corners).boxes
    assert boxes[:, 0].isnan().nonzero().flatten().tolist() == list(range(100, 130))


def test_many_regions_are_each_as_they_are_alone(clip, monkeypatch):
    rois = [(x, y, x + 30, y + 24) for x in (5, 60, 70) for y in (30, 55)]
    rois += [(60, 40, 100, 80, 10), "left_cheek", "face", TRIANGLE + 60]
    alone = [analyze(clip, roi=roi, method="pos") for roi in rois]
    for module in ("clocking.scans", "judging.batching"):
        monkeypatch.setattr(f"rppg_torch.pipeline.{module}.BATCH_SAMPLES", 3 * len(alone[0].pulse))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    for ours, own in zip(analyze_each(clip, rois=rois, method="pos"), alone, strict=True):
        torch.testing.assert_close(ours.trace, own.trace, equal_nan=True)
        assert ours.confidence == pytest.approx(own.confidence, abs=0.01)


def test_the_cheeks_are_the_persons_own_and_a_scan_keeps_them(clip, tmp_path):
    scan(clip, rois=["face", "left_cheek", "right_cheek"]).save(tmp_path / "scan")
    face, left, right = analyze_each(tmp_path / "scan")
    middle = face.boxes[0].view(2, 2).mean(0)
    assert right.boxes[0, 2] < middle[0] < left.boxes[0, 0]
    assert left.boxes[0, 1] > middle[1] - 1
    assert [left.bpm, right.bpm] == pytest.approx([BPM] * 2, abs=1)


def test_nan_and_empty_masks_are_gaps(two_pulses):
    lost_boxes, lost_masks = boxes(), masks()
    lost_boxes[100:130], lost_masks[100:130] = np.nan, False
    for found in analyze_each(two_pulses, fps=30, rois=[lost_boxes, lost_masks]):
        assert found.boxes[:, 0].isnan().nonzero().flatten().tolist() == list(range(100, 130))
    with pytest.raises(TooShortError, match="in view for only 0.0 s"):
        analyze(two_pulses, fps=30, roi=lost_boxes * np.nan)


@pytest.mark.parametrize(
    ("roi", "message"),
    [
        (boxes()[:-1], r"\(240, 4\).*got \(239, 4\)"),
        (np.tile(boxes(), (2, 1)), r"\(240, 4\).*got \(480, 4\)"),
        (masks()[:7], r"\(240, 32, 64\).*got \(7, 32, 64\)"),
        (masks()[0].T, r"\(32, 64\).*got \(64, 32\)"),
        (masks()[0].astype(np.uint8), r"boolean mask.*uint8 of shape \(32, 64\)"),
        (np.zeros((32, 64), bool), "is empty"),
        (TRIANGLE[:2], r"\(N, 2\).*\(2, 2\)"),
        (np.array([[20, 20, 8, 8]] * FRAMES), "not a corner and a size"),
    ],
)
def test_a_wrong_shape_or_length_is_named(roi, message, two_pulses):
    with pytest.raises(ValueError, match=message):
        analyze(two_pulses, fps=30, roi=roi)


def test_a_collection_notices_a_change_of_mask_and_live_refuses_one_per_frame(clip, tmp_path):
    cheek, wall = np.zeros((2, 120, 160), bool)
    cheek[60:75, 60:100] = wall[:30, :30] = True
    assert [batch(clip, tmp_path, roi=mask)[0].reliable for mask in (cheek, wall)] == [True, False]
    with pytest.raises(ValueError, match="every frame"):
        Live(roi=masks())


def test_the_default_device_has_no_effect(clip, tmp_path):
    with torch.device("meta"):
        found = analyze_each(clip, rois=["face", TRIANGLE + 60], method="poh", map_cell_px=8)
        report.write_html(found, tmp_path / "page.html")
    assert found[0].bpm == pytest.approx(BPM, abs=1)
