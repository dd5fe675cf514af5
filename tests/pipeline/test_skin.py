"""roi="skin" finds tissue by its pulse alone."""

import numpy as np
import pytest
import torch

from rppg_torch import Live, Scan, TooShortError, analyze, analyze_each, scan
from rppg_torch.functional.perfusion import search
from rppg_torch.pipeline.frames import skin
from rppg_torch.synthetic.scene import BLOOD_RGB
from tests.helpers import BPM, printed_rates, write

FPS, SIZE, PALM = 15, (48, 64), np.s_[24:44, 44:64]


def tissue(duration_s=14, amplitude=0.01, from_s=0.0, sway_px=0.0):
    """A mottled picture with skin's colour all over, of which only `PALM` lives."""
    rng, time_s = np.random.default_rng(0), np.arange(duration_s * FPS) / FPS
    wave = np.sin(2 * np.pi * BPM / 60 * time_s)
    y, x = np.indices(SIZE)
    x = x + sway_px * wave[:, None, None]
    mottle = 1 + 0.1 * np.sin(x / 3 + 2 * np.sin(y / 5)) * np.cos(y / 4)
    frames = mottle[..., None] * np.array([190, 140, 120])
    frames[:, *PALM] *= 1 - (amplitude * wave * (time_s >= from_s))[:, None, None, None] * BLOOD_RGB
    return (frames + rng.normal(0, 2, frames.shape)).round().astype(np.uint8)


@pytest.fixture(scope="module")
def palm():
    return tissue()


def test_the_living_part_is_found_measured_and_stored(palm, tmp_path):
    scan(palm, fps=FPS, rois=["skin", "frame"], map_cell_px=4).save(tmp_path / "a.scan.npz")
    assert [x.name for x in Scan.load(tmp_path / "a.scan.npz").regions] == ["skin", "frame"]
    [found] = analyze_each(tmp_path / "a.scan.npz", rois=["skin"])
    assert (found.reliable, found.bpm) == (True, pytest.approx(BPM, abs=0.5))
    assert found.boxes[0].tolist() == pytest.approx([44, 24, 64, 44], abs=4)
    assert found.map.amplitude[found.map.perfused].median() == pytest.approx(0.01, rel=0.2)


@pytest.mark.parametrize("sway_px", [0, 0.3])
def test_a_picture_has_no_skin_even_if_it_sways_at_a_hearts_rate(sway_px):
    found = analyze(tissue(amplitude=0, sway_px=sway_px), fps=FPS, roi="skin")
    assert (found.answer, found.windows.reliable.any()) == ("none", False)
    assert any("No place has a sure pulse" in text for text in found.advice)


def test_a_place_that_was_searched_for_needs_more_evidence_than_a_given_one(palm, monkeypatch):
    monkeypatch.setattr(search, "SEARCH_ODDS", 1e9)
    searched, given = analyze_each(palm, fps=FPS, rois=["skin", (44, 24, 64, 44)])
    assert (searched.reliable, searched.windows.reliable.any()) == (False, False)
    assert (given.reliable, given.windows.reliable.all()) == (True, True)


def test_skin_that_comes_late_is_found_in_a_later_stretch(monkeypatch):
    monkeypatch.setattr(skin, "STRETCH_S", 8)
    found = analyze(tissue(duration_s=24, from_s=9), fps=FPS, roi="skin")
    assert found.boxes[0].tolist() == pytest.approx([44, 24, 64, 44], abs=4)


def test_a_missing_face_points_to_it_and_the_command_takes_it(palm, command, tmp_path):
    path = write(tmp_path / "palm.mp4", palm, fps=FPS, encoder={"crf": "0"})
    assert "--roi skin" in command("run", path)[2]
    assert printed_rates(command("run", path, "--roi", "skin")[1]) == [pytest.approx(BPM, abs=0.5)]


@pytest.mark.parametrize("size", [(1, 1), (3, 200), (200, 3)])
def test_a_frame_of_any_shape_can_be_searched(size):
    wave = 0.5 + 0.005 * torch.sin(2 * torch.pi * BPM / 60 * torch.arange(90) / FPS)
    found = analyze(wave.view(-1, 1, 1, 1).expand(-1, 3, *size), fps=FPS, roi="skin")
    assert found.bpm == pytest.approx(BPM, abs=2)


def test_what_cannot_be_searched_is_refused(palm):
    with pytest.raises(TooShortError, match=r"2\.0 s long"):
        analyze(palm[:30], fps=FPS, roi="skin")
    with pytest.raises(ValueError, match="cannot be live"):
        Live(roi="skin")
