"""Maps, amplitudes and delays, against pulses that were planted."""

import tracemalloc

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rppg_torch import Measurement, VideoError, analyze, analyze_each, analyze_traces, scan
from rppg_torch.functional.perfusion.significance import discoveries, student_tail
from rppg_torch.pipeline.frames import maps
from rppg_torch.synthetic.scene import BLOOD_RGB
from tests.helpers import BPM

FPS, SIDE, AMPLITUDE, LATE_S = 30, 48, 0.006, 0.05
WHOLE, LEFT, RIGHT = (0, 0, 48, 48), (0, 0, 24, 32), (24, 0, 48, 32)


def patch(amplitude=AMPLITUDE, exposure=1.0, noise=1.5, duration_s=20):
    """Skin whose right half is in shadow and late, and whose lowest third has no pulse."""
    time_s = np.arange(duration_s * FPS)[:, None, None] / FPS
    y, x = np.indices((SIDE, SIDE))
    blood = amplitude * np.sin(2 * np.pi * BPM / 60 * (time_s - LATE_S * (x >= 24))) * (y < 32)
    color = exposure * np.where(x >= 24, 0.6, 1)[..., None] * np.array([200, 150, 125])
    frames = color * (1 - blood[..., None] * BLOOD_RGB)
    frames += np.random.default_rng(0).normal(0, noise, frames.shape)
    return frames.round().astype(np.uint8)


@pytest.fixture(scope="module")
def living():
    return patch()


@pytest.fixture(scope="module")
def halves(living):
    return analyze_each(living, fps=FPS, rois=[LEFT, RIGHT])


@pytest.mark.parametrize("method", ["auto", "pos"])
def test_a_map_gives_each_cells_amplitude_and_delay(living, method):
    found = analyze(living, fps=FPS, roi=WHOLE, map_cell_px=4, method=method).map
    assert found.perfused[:8].all()
    assert not found.perfused[9:].any()
    assert (found.level > 0).equal(found.perfused)
    lit, shaded = np.s_[:6, :4], np.s_[:6, 8:]
    for side in (lit, shaded):
        distance = (found.amplitude[side] - AMPLITUDE).abs() / found.amplitude_error[side]
        assert distance.median() < 1.5
        assert found.amplitude_error[side].median() < 0.05 * AMPLITUDE
    late_s = found.delay_s[shaded].median() - found.delay_s[lit].median()
    assert late_s == pytest.approx(LATE_S, abs=0.004)
    torch.testing.assert_close(
        found.phase[lit], 2 * np.pi * BPM / 60 * found.delay_s[lit], atol=0.01, rtol=0
    )


def test_a_maps_pulse_is_the_measurements(measurement):
    assert measurement.map.pulse.equal(measurement.pulse)


def test_with_no_pulse_nothing_is_perfused_and_nothing_has_an_amplitude():
    found = analyze(patch(amplitude=0), fps=FPS, roi=WHOLE, map_cell_px=4)
    assert not found.map.perfused.any()
    assert not found.map.level.any()
    assert found.map.amplitude.isnan().all()
    assert found.perfusion().amplitude.isnan().all()


def test_a_map_keeps_to_its_mask(living):
    mask = np.zeros((SIDE, SIDE), bool)
    mask[:32, :16] = mask[:16] = True
    found = analyze(living, fps=FPS, roi=mask, map_cell_px=4).map
    inside = torch.from_numpy(mask[:32:4, ::4].copy())
    assert found.perfused.equal(inside)
    assert found.amplitude.isfinite().equal(inside)


def test_the_cells_and_the_picture_follow_a_tilt(living):
    degrees = np.linspace(-30, 30, len(living))
    wide = np.pad(living, ((0, 0), (16, 16), (16, 16), (0, 0)), "edge")
    turns = (cv2.getRotationMatrix2D((39.5, 39.5), each, 1) for each in degrees)
    frames = np.stack([cv2.warpAffine(x, turn, (80, 80)) for x, turn in zip(wide, turns)])
    boxes = np.column_stack([np.tile([16, 16, 64, 64], (len(frames), 1)), degrees])
    found = analyze(frames, fps=FPS, roi=boxes, map_cell_px=4).map
    assert found.perfused[:7, [0, 1, 2, 3, 8, 9, 10, 11]].all()
    assert not found.perfused[9:].any()
    green = found.picture[1].float()
    assert (green[:, :22] - 150).abs().max() < 3
    assert (green[:, 26:] - 90).abs().max() < 3


def test_one_region_relative_to_another(halves):
    left, right = halves
    lag = right.relative_to(left)
    assert abs(lag.delay_s - LATE_S) < 3 * lag.delay_error_s < 0.006
    assert lag.amplitude == pytest.approx(AMPLITUDE, rel=0.05)
    assert left.relative_to(right).delay_s == pytest.approx(-LATE_S, abs=0.004)
    by_window = right.relative_to(left, window_s=10).delay_s
    assert by_window.tolist() == pytest.approx([LATE_S] * 11, abs=0.006)


def test_regions_of_two_videos_cannot_be_compared(halves, measurement):
    with pytest.raises(ValueError, match="two regions of one video"):
        halves[0].relative_to(measurement)


@pytest.mark.parametrize(
    ("changed", "method"), [({}, "chrom"), ({"exposure": 0.5}, "auto"), ({"noise": 12}, "auto")]
)
def test_perfusion_depends_on_no_method_exposure_or_noise(changed, method):
    found = analyze(patch(**changed), fps=FPS, roi=LEFT, method=method)
    perfusion = found.perfusion()
    assert perfusion.time_s.tolist() == pytest.approx([*range(5, 16)])
    assert perfusion.amplitude.mean() == pytest.approx(AMPLITUDE, rel=0.08)


def test_a_waveform_has_no_level_and_so_no_perfusion(tmp_path):
    found = analyze_traces(np.sin(2 * np.pi * 1.2 * np.arange(450) / FPS), fps=FPS)
    found.save(tmp_path / "a")
    assert found.reliable
    assert Measurement.load(tmp_path / "a").perfusion().amplitude.isnan().all()


def test_a_map_is_held_once(living, monkeypatch):
    monkeypatch.setattr(maps, "POOLED_AT_ONCE", 2**14)
    frames = np.tile(living, (1, 3, 3, 1))
    tracemalloc.start()
    found = scan(frames, fps=FPS, rois=["frame"], methods="auto", map_cell_px=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    size = found.regions[0]._map.greens.nbytes
    assert size < peak < 1.6 * size


def test_a_faces_map_that_is_too_large_is_refused_before_it_is_read(long_clip, monkeypatch):
    added, add = [], maps.MapRecorder.add
    monkeypatch.setattr(maps, "MAX_MAP_VALUES", 500_000)
    monkeypatch.setattr(maps.MapRecorder, "add", lambda *x: added.append(len(x[1])) or add(*x))
    with pytest.raises(VideoError, match="use larger cells or a shorter clip"):
        analyze(long_clip, map_cell_px=2)
    assert 0 < sum(added) <= 128


@given(st.floats(-6, 6), st.integers(6, 60))
def test_students_tail_is_scipys(t, degrees):
    assert student_tail(torch.tensor(t).double(), degrees) == pytest.approx(
        stats.t.sf(t, degrees), rel=0.05
    )


@given(st.integers(0, 1000))
def test_discoveries_are_scipys(seed):
    chances = np.random.default_rng(seed).random(40) ** (1 + seed % 7)
    expected = stats.false_discovery_control(chances) <= 0.05
    assert discoveries(torch.from_numpy(chances), 0.05).tolist() == expected.tolist()
