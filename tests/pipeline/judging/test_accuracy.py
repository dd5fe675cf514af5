import numpy as np
import pytest
import torch

from benchmarks.accuracy import vitals
from rppg_torch import analyze
from rppg_torch.collection import evaluate
from rppg_torch.synthetic import Face, Video
from tests.helpers import small

WHITE, COLORED = (0.03, 0.03, 0.03), (0.01, 0.03, 0.015)


@pytest.fixture
def measure(tmp_path, device):
    def through_h264(face, duration_s=14, keyframe_interval=250, **scene):
        video = Video(Face(size=0.6, **face), duration_s=duration_s, size=(160, 200), **scene)
        path = video.write(tmp_path / "a.mp4", keyframe_interval=keyframe_interval)
        found = analyze(path, device=device)
        return found, np.abs(
            found.windows.bpm.numpy() - np.interp(found.windows.time_s, video.time_s, video.bpm[0])
        )

    return through_h264


def test_real_recordings_agree_with_the_contact_sensor(data):
    found = evaluate(data / "ubfc")
    pooled, scored = found.pooled["auto"], found.pooled["auto"].comparison
    right = np.abs(scored.bpm - scored.reference_bpm) <= 5
    assert len(found.recordings) == 8
    assert max(score.mae for score in found.recordings) <= 2
    assert pooled.mae <= 0.9
    assert right.mean() >= 0.98
    assert pooled.reliable >= 0.85
    assert right[scored.reliable].mean() >= 0.99


def test_real_breathing_and_variability_agree_with_their_references(data):
    given = 0
    for subject, per_min in vitals.UBFC_BREATHS.items():
        found = analyze(data / f"ubfc/subject{subject}/vid.mp4")
        assert found.breathing().per_min == pytest.approx(per_min, abs=2)
        beats, finger = found.variability(), vitals.finger_figures(data / f"ubfc/subject{subject}")
        errors = np.array([beats.mean_interval_ms, beats.sdnn_ms, beats.rmssd_ms]) - finger
        assert not (np.abs(errors) > (10, 15, 10)).any()
        given += np.isfinite(errors[:2]).all()
    assert given >= 5


@pytest.mark.parametrize(
    ("face", "scene"),
    [
        *(
            ({"bpm": bpm, "skin_tone": tone}, {})
            for tone, bpm in enumerate((180, 45, 150, 60, 120, 90), 1)
        ),
        ({"bpm": 62, "harmonic": 1.5}, {}),
        ({"bpm": 50, "harmonic": 1.5}, {}),
        ({"bpm": 66}, {"flicker": WHITE}),
        ({"bpm": 66}, {"flicker": COLORED}),
        ({"bpm": 66, "nod": 0.04, "motion_hz": 100 / 60}, {}),
        ({"bpm": 61}, {"keyframe_interval": 30}),
    ],
    ids=str,
)
def test_synthetic_faces_are_within_two_bpm(face, scene, measure):
    found, error = measure(face, **scene)
    assert error.max() <= 2
    assert found.reliable


def test_a_ramp_is_within_three_bpm(measure):
    assert measure({"bpm": 70, "end_bpm": 150}, 60)[1].max() <= 3


@pytest.mark.parametrize(
    ("face", "scene"),
    [
        ({}, {}),
        ({"motion": 0.05, "motion_hz": 0.4}, {}),
        ({"motion": 0.05, "motion_hz": 1.2}, {}),
        ({}, {"flicker": WHITE}),
        ({}, {"flicker": COLORED}),
        ({}, {"keyframe_interval": 15}),
        ({}, {"keyframe_interval": 30}),
    ],
    ids=str,
)
def test_no_pulse_is_never_reliable(face, scene, measure):
    found, _ = measure({"amplitude": 0, **face}, 20, **scene)
    assert not found.windows.reliable.any()
    assert found.windows.bpm.isfinite().all()
    assert not found.variability().reliable


def patch(*rhythms, color=(0.43, 1, 0.69), duration_s=20):
    time_s = np.arange(30 * duration_s) / 30
    wave = sum(np.sin(2 * np.pi * bpm / 60 * time_s) for bpm in rhythms)[:, None, None, None]
    noise = np.random.default_rng(0).normal(0, 0.01, (len(time_s), 20, 16, 3))
    return np.array([0.8, 0.6, 0.5]) * (1 + 0.005 * wave * color) + noise


def test_confidence_falls_when_a_second_ridge_is_as_good():
    one, two = (analyze(patch(*rates), fps=30, roi="frame").windows for rates in ((70,), (70, 110)))
    assert one.confidence.min() > 0.95
    assert two.confidence.max() < 0.85


def test_with_no_background_white_flicker_is_told_from_a_pulse_by_its_colour():
    assert not analyze(patch(90, color=(1, 1, 1)), fps=30, roi="frame").reliable


def test_a_fingertip_that_is_only_red_is_measured():
    found = analyze((patch(70, color=(1, 0, 0)) * (1, 0, 0)), fps=30, roi="frame")
    assert (round(found.bpm), found.reliable) == (70, True)


def test_a_long_video_has_no_seam_between_its_pieces():
    found = analyze(patch(70, duration_s=203), fps=30, roi="frame")
    assert found.windows.time_s.tolist() == list(range(5, 199))
    assert (found.windows.bpm - 70).abs().max() < 0.5
    assert (
        np.corrcoef(found.pulse, -torch.sin(2 * torch.pi * 70 / 1800 * torch.arange(6090)))[0, 1]
        > 0.98
    )


def test_grid_is_accurate_in_seven_seconds_at_ten_fps(tmp_path):
    errors = [
        analyze(small(7, 10, bpm=bpm).write(tmp_path / "a.mp4"), method="grid").bpm - bpm
        for bpm in (52, 75, 98, 130, 165)
    ]
    assert np.sqrt(np.mean(np.square(errors))) <= 2.2
