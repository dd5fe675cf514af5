"""`measure_traces`, and boxes that `measure` takes as given."""

import math

import numpy as np
import pytest
import torch

import rppg_torch.functional as F
from rppg_torch import analyze, scan
from rppg_torch.functional.methods import METHODS, PLAIN_METHODS
from rppg_torch.synthetic import Face, Video
from tests.functional.measuring.test_uneven import CLOCKS, clip
from tests.helpers import BPM, small

BOX = (55, 35, 105, 90)


@pytest.fixture(scope="module")
def video():
    return torch.from_numpy(small(12, 15, amplitude=0.01).to_numpy()).permute(0, 3, 1, 2)


@pytest.fixture(scope="module")
def cells(video):
    return F.pool(video, boxes=torch.tensor([[BOX]]), grid=(10, 8)).traces[0]


@pytest.mark.parametrize("method", PLAIN_METHODS)
def test_pooling_and_then_measuring_is_measure(method, video):
    boxes = torch.tensor([[BOX, (60, 30, 100, 50)]]) + torch.arange(180).view(-1, 1, 1) / 90
    boxes[60:75, 0] = math.nan
    expected = F.measure(video, fps=15, boxes=boxes, method=method, region="as_given")
    traces = F.pool(video, boxes=boxes, grid=METHODS[method].grid).traces
    background = F.pool(video[..., 1::2, :], grid=(6, 8)).traces
    found = F.measure_traces(
        traces, fps=15, boxes=boxes, background=background, frame_size=(120, 160), method=method
    )
    torch.testing.assert_close(found.pulse, expected.pulse)
    torch.testing.assert_close(found.windows.bpm, expected.windows.bpm)
    if METHODS[method].grid == METHODS["auto"].grid:  # whose cells give the confidence
        torch.testing.assert_close(found.confidence, expected.confidence)


@pytest.mark.parametrize("method", ["auto", "pos", "wedekind"])
@pytest.mark.parametrize("box", [BOX, (55, -30, 105, 90)], ids=["inside", "over the edge"])
def test_a_box_as_given_is_a_roi_of_analyze(box, method, video):
    boxes = torch.tensor([[box]])
    found = F.measure(video, fps=15, boxes=boxes, method=method, region="as_given")
    expected = analyze(video, fps=15, roi=box, method=method)
    torch.testing.assert_close(found.windows.bpm[0], expected.windows.bpm, atol=0.05, rtol=0)
    assert found.confidence.item() == pytest.approx(expected.confidence, abs=0.01)
    assert np.corrcoef(found.pulse[0], expected.pulse)[0, 1] > 0.999
    assert not F.measure(video, fps=15, boxes=boxes, method=method).pulse.allclose(found.pulse)


@pytest.mark.parametrize("fill", [math.nan, 0.0, math.inf])
def test_nan_and_black_are_gaps_of_the_region_or_of_one_cell(fill, cells):
    gapped = cells.clone()
    gapped[..., 80:95], gapped[4, 3, :, 20:60], gapped[0, 0] = fill, fill, fill
    found = F.measure_traces(gapped.requires_grad_(), fps=15)
    assert (found.bpm.round(), found.reliable) == (BPM, True)
    assert not found.pulse[82:93].any()
    [gradient] = torch.autograd.grad(found.bpm + found.pulse.square().sum(), gapped)
    assert gradient.isfinite().all()
    assert not gradient[..., 80:95].any()
    assert gradient[4, 4, :, :80].abs().min() > 0


def test_an_absent_box_is_a_gap_and_an_empty_item_spoils_no_other(cells):
    boxes = torch.tensor(BOX).float().repeat(180, 1)
    boxes[80:95] = math.nan
    assert not F.measure_traces(cells, fps=15, boxes=boxes).pulse[82:93].any()
    found = F.measure_traces(torch.stack([cells, cells * math.nan]), fps=15)
    assert (found.bpm[0].round(), found.bpm[1].isnan()) == (BPM, True)
    assert found.reliable.tolist() == [True, False]


def test_a_scans_regions_can_be_measured_alone_or_stacked(video):
    regions = scan(video, fps=15, rois=["face", BOX]).regions
    cells, boxes = (torch.stack([getattr(x, name) for x in regions]) for name in ("cells", "boxes"))
    together = F.measure_traces(cells, fps=15, boxes=boxes)
    assert together.bpm.round().tolist() == [BPM, BPM]
    alone = F.measure_traces(regions[0].cells, fps=15, boxes=regions[0].boxes)
    torch.testing.assert_close(alone.pulse, together.pulse[0])


@pytest.mark.parametrize("grid", [(1, 1), (2, 3)])
def test_any_patch_of_background_cancels_a_lamp(grid):
    lamp = {"flicker": (0.01, 0.03, 0.015), "flicker_hz": 100 / 60}
    scene = Video(Face(bpm=66), duration_s=12, fps=15, size=(120, 160), **lamp)
    video = torch.from_numpy(scene.to_numpy()).permute(0, 3, 1, 2)
    traces = F.pool(video, boxes=torch.tensor(scene.boxes), grid=(1, 1)).traces  # with no hair
    wall = F.pool(video[..., :40], grid=grid).traces.requires_grad_()
    found = F.measure_traces(traces, fps=15, background=wall)
    assert (found.bpm.round(), found.reliable) == (66, True)
    assert F.measure_traces(traces, fps=15).bpm.round() == 100
    assert torch.autograd.grad(found.pulse.square().sum(), wall)[0].abs().max() > 0


@pytest.mark.parametrize("method", ["auto", "poh", "wedekind"])
def test_an_uneven_batch_is_each_item_alone(method):
    items = [F.pool(clip(*x, seed), grid=(2, 2)).traces[0] for seed, x in enumerate(CLOCKS)]
    items[0][..., 100:130] = math.nan
    padded = torch.nn.utils.rnn.pad_sequence([x.movedim(-1, 0) for x in items], True, 7.0)
    fps = torch.tensor([fps for fps, _ in CLOCKS], dtype=torch.float64)
    lengths, padded = [item.shape[-1] for item in items], padded.movedim(1, -1)
    found = F.measure_traces(
        padded, fps=fps, lengths=lengths, background=padded.flip(-2), method=method
    )
    for k, item in enumerate(items):
        alone = F.measure_traces(item, fps=CLOCKS[k][0], background=item.flip(-2), method=method)
        torch.testing.assert_close(found.pulse[k, : lengths[k]], alone.pulse)
        torch.testing.assert_close(found.confidence[k], alone.confidence)
        assert not found.pulse[k, lengths[k] :].any()


CELLS = torch.full((2, 4, 4, 3, 50), 0.5)


@pytest.mark.parametrize(
    ("traces", "options", "message"),
    [
        (CELLS, {"method": "bousefsaf"}, "give the video to measure"),
        (CELLS * 255, {}, "divide by 255"),
        (CELLS[0, 0, 0], {}, r"rows, cols, 3, T\), got \(3, 50\)"),
        (CELLS, {"boxes": torch.ones(50, 3, 4)}, r"\(50, 2, 4\).*got \(50, 3, 4\)"),
        (CELLS, {"background": CELLS[..., :9]}, r"3, 50\), got \(2, 4, 4, 3, 9\)"),
        (CELLS[0], {"background": CELLS}, "expected background of shape"),
        (CELLS, {"frame_size": (48, 64)}, "give both"),
    ],
)
def test_what_cannot_be_measured_is_named(traces, options, message):
    with pytest.raises(ValueError, match=message):
        F.measure_traces(traces, fps=30, **options)


def test_an_unknown_kind_of_region_is_refused(video):
    with pytest.raises(ValueError, match="region must be one of face, as_given"):
        F.measure(video, fps=15, region="chest")
