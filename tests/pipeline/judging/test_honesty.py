"""Never sure and wrong, and an answer wherever there is one."""

from dataclasses import replace
from itertools import islice

import cv2
import numpy as np
import pytest
import torch

import rppg_torch.functional as F
from benchmarks.accuracy import calibration, cases, everyday, ordinary
from rppg_torch import Measurement, analyze, analyze_traces
from rppg_torch.report import exports, words, write_html
from rppg_torch.synthetic import Face, Video
from rppg_torch.synthetic.encoding import encode
from tests.helpers import small


def drawn(bpm, path, duration_s=20):
    return Video(Face(bpm=bpm, size=0.6), duration_s=duration_s, size=(160, 200)).write(path)


@pytest.mark.parametrize(("interval", "fps"), [(15, 30), (12, 25)])
def test_key_frames_in_a_looped_picture_are_no_pulse_even_as_an_array(
    interval, fps, data, tmp_path
):
    picture = next(islice(ordinary.pictures(data / "ubfc/subject5/vid.mp4"), 30, None))
    frames = ordinary.looped(np.ascontiguousarray(picture[52:340, 192:480]), 20 * fps, 0)
    encode(tmp_path / "a.mp4", frames, fps=fps, crf=23, keyframe_interval=interval, preset="medium")
    found = analyze(np.stack(list(ordinary.pictures(tmp_path / "a.mp4"))), fps=fps)
    assert (found.answer, found.windows.reliable.any()) == ("none", False)
    assert any("key frames leave a rhythm" in text for text in found.advice)


@pytest.mark.parametrize("bpm", [60, 120, 150])
def test_a_heart_that_beats_every_so_many_frames_stays_reliable(bpm, tmp_path):
    found = analyze(np.stack(list(ordinary.pictures(drawn(bpm, tmp_path / "a.mp4")))), fps=30)
    assert (round(found.bpm), found.answer) == (bpm, "rate")


@pytest.mark.parametrize("bpm", [28, 33, 250])
def test_a_heart_outside_the_band_is_named_and_a_wider_band_finds_it(bpm, tmp_path):
    path = drawn(bpm, tmp_path / "a.mp4")
    found, wider = analyze(path), analyze(path, band_bpm=(24, 300))
    assert (found.reliable, found.windows.reliable.any()) == (False, False)
    assert f"about {bpm} a minute is outside the band" in found.advice[0]
    assert (round(wider.bpm), wider.reliable, wider.band_bpm) == (bpm, True, (24, 300))


@pytest.mark.parametrize("method", ["auto", "pos", "green"])
def test_a_fast_heart_has_its_rate_and_its_beats(method):
    found = analyze(small(12, bpm=270).to_numpy(), fps=30, band_bpm=(90, 330), method=method)
    assert (round(found.bpm), found.reliable) == (270, True)
    assert 60 / found.beats().diff().nanmedian() == pytest.approx(270, rel=0.03)


@pytest.mark.parametrize("band", [(100, 90), (5, 100), (60, 65), 70, (60, float("nan"))])
def test_a_wrong_band_is_refused(band):
    with pytest.raises(ValueError, match="band_bpm must be"):
        F.track_rate(torch.zeros(300), fps=30, band_bpm=band)


def test_a_heart_that_swings_with_the_breath_has_its_mean_beat_rate():
    time_s = np.arange(1800) / 30
    bpm = 62 + 9 * np.sin(2 * np.pi * 0.15 * time_s)
    noise = np.random.default_rng(0).normal(0, 0.3, 1800)
    found = analyze_traces(np.sin(2 * np.pi * bpm.cumsum() / 1800) + noise, fps=30)
    means = [bpm[np.abs(time_s - center) <= 5].mean() for center in found.windows.time_s.numpy()]
    assert np.abs(found.windows.bpm.numpy() - means).max() < 5
    assert found.reliable


def test_a_second_labs_traces_are_answered_often_and_rightly(data):
    judged = [calibration.judge(calibration.track(c)) for c in cases.trace_cases(data, "face")]
    right = np.concatenate([each.error for each in judged]) <= 5
    reliable = np.concatenate([each.confidence for each in judged]) >= 0.9
    assert right[reliable].mean() >= 0.97
    assert (right & reliable).mean() >= 0.42
    whole_errors = [each.whole_error for each in judged if each.whole_confidence >= 0.9]
    assert len(whole_errors) >= 4
    assert max(whole_errors) <= 5


@pytest.mark.parametrize(
    ("name", "bpm"),
    [("webcam/source.mp4", 71), ("webcam/video_ZIP_H264.avi", 71), ("clips/beard.mp4", 76)],
)
def test_resting_faces_are_reliable_and_right(name, bpm, data):
    found = analyze(data / name)
    assert found.reliable
    assert found.bpm == pytest.approx(bpm, abs=3)


def test_real_noise_is_not_reliable_whole_or_in_pieces(data):
    paths = sorted(data.glob("noise/*.avi"))
    whole = [cases.constant("noise", "field", path, 0, roi="frame") for path in paths]
    clips = [*whole, *(p for case in whole for s in (10, 20) for p in cases.pieces(case, s))]
    judged = [calibration.judge(calibration.track(case)) for case in clips]
    assert np.mean(np.concatenate([each.confidence for each in judged]) >= 0.9) <= 0.01
    assert np.mean([each.whole_confidence >= 0.9 for each in judged]) <= 0.02


@pytest.mark.parametrize(
    ("confidence", "answer", "said"),
    [
        (0.97, "rate", "97% sure"),
        (0.899, "guess", "77 bpm (89% likely)"),
        (0.49, "none", "no reliable pulse"),
    ],
)
def test_there_are_three_kinds_of_answer(confidence, answer, said, measurement, tmp_path):
    found = replace(measurement, confidence=confidence, reliable=confidence >= 0.9)
    found.save(tmp_path / "a.npz")
    write_html(found, tmp_path / "a.html")
    summary = "\n".join(words.summary([found]))
    assert Measurement.load(tmp_path / "a.npz").answer == answer
    assert exports.describe([found])["measurements"][0]["answer"] == answer
    assert said in summary
    assert said in (tmp_path / "a.html").read_text()
    assert ("bpm" in summary) == (answer != "none")


def test_a_real_face_in_a_loose_hand_is_answered(data):
    video = data / "ubfc/subject5/vid.mp4"
    frames, fps = everyday.opening(video)
    found = analyze(np.array([*everyday.held(frames, fps, 0)]), fps=fps)
    truth = cases.reference_rates(*cases.ubfc_reference(video), found.windows.time_s.numpy(), 10)
    assert found.reliable
    assert found.windows.reliable.float().mean() > 0.75
    assert np.nanmax(np.abs(found.windows.bpm.numpy() - truth)) < 5


def test_a_compressed_photograph_in_a_hand_is_no_pulse(frames, tmp_path):
    picture = cv2.resize(frames[0], None, fx=2, fy=2)
    encode(tmp_path / "a.mp4", everyday.held([picture] * 600, 30, 1), fps=30, crf=23)
    assert not analyze(tmp_path / "a.mp4").windows.reliable.any()


@pytest.mark.parametrize("mains", everyday.MAINS[:5], ids=str)
@pytest.mark.parametrize("amplitude", [0, 0.004])
def test_under_mains_bands_a_face_has_its_own_rate_or_none(mains, amplitude):
    fps = mains[1]
    frames = small(20, fps, bpm=54, amplitude=amplitude).to_numpy()
    found = analyze(np.array([*everyday.banded(frames, mains, 0.02, sideways=fps > 30)]), fps=fps)
    assert not found.reliable or (amplitude and found.bpm == pytest.approx(54, abs=2))
    assert found.reliable or any("lamp" in text for text in found.advice)


def test_mains_bands_are_told_by_the_skin_alone():
    skin = np.full((600, 80, 64, 3), (200, 150, 120), np.uint8)
    bands = everyday.banded(skin, (120, 29.6, 0.004, everyday.GREENISH), 0.02)
    found = analyze(np.array([*bands]), fps=29.6, roi="frame")
    assert not found.reliable
    assert "flickers with the mains" in found.advice[0]


@pytest.mark.parametrize(
    ("bpm", "early", "size"), [(96, 0.38, 0.6), (80, 0.4, 0.9), (70, 0.35, 0.7)]
)
def test_beats_in_uneven_pairs_are_withheld_and_named(bpm, early, size):
    since_s = (np.arange(1200) / 30 - np.array([[0], [early * 120 / bpm]])) % (120 / bpm)
    wave = (1, size) @ (since_s**2 * np.exp(-since_s / 0.09))
    noise = np.random.default_rng(0).normal(0, 0.03 * wave.std(), len(wave))
    found = analyze_traces(wave + noise, fps=30)
    assert (found.answer, found.windows.reliable.any()) == ("none", False)
    assert np.isnan(found.variability().sdnn_ms)
    assert "beats are uneven" in found.advice[0]


def test_a_fingers_dicrotic_wave_is_no_second_beat(data):
    for path in sorted(data.glob("ubfc/*/ground_truth.txt")):
        assert analyze_traces(np.loadtxt(path)[0], fps=29.5).reliable


def test_slow_swells_are_no_pulse(data):
    assert not analyze_traces(
        np.load(data / "traces/fingertip_without_pulse.npy").T, fps=30
    ).reliable


def test_frames_that_are_left_out_do_not_double_a_rate(data):
    assert analyze(data / "exports/pq.mp4").bpm == pytest.approx(72, abs=2)


def test_a_face_in_grey_is_answered(data):
    grey = [
        cv2.cvtColor(x, cv2.COLOR_RGB2GRAY) for x in ordinary.pictures(data / "webcam/source.mp4")
    ]
    found = analyze(np.array(grey), fps=30)
    assert found.reliable
    assert found.bpm == pytest.approx(71, abs=3)
