"""Breathing and variability, from drawn people and from real ones."""

import math
from itertools import product

import numpy as np
import pytest
import torch

import rppg_torch.functional as F
from benchmarks.accuracy import fingertip, vitals
from benchmarks.accuracy.breathing import patient_minutes
from benchmarks.accuracy.signals import noise
from rppg_torch import Live, analyze, analyze_traces
from rppg_torch.functional.vitals.shifts import shift_moments
from rppg_torch.synthetic import Face, Video
from rppg_torch.synthetic.encoding import encode
from tests.helpers import BPM, small

FPS, CHEST = 10, (40, 85, 120, 118)


def person(duration_s=32, **face):
    face = {"breaths_per_min": 18, "center": (0.5, 0.33), "size": 0.4} | face
    return small(duration_s, FPS, **face)


@pytest.fixture(scope="module")
def breathing():
    return person().to_numpy()


@pytest.mark.parametrize("per_min", [6, 40])
def test_slow_and_fast_breathing_are_found_through_h264(per_min, tmp_path):
    video = person(45, breaths_per_min=per_min)
    found = analyze(video.write(tmp_path / "a.mp4")).breathing()
    assert found.per_min == pytest.approx(per_min, abs=1)
    assert (found.windows.per_min - per_min).abs().max() < 1
    assert np.corrcoef(found.waveform, video.breath[0])[0, 1] > 0.8


def test_a_shift_of_posture_does_not_hide_it(breathing):
    lean = np.interp(np.arange(len(breathing)), [150, 160], [0, 10]).round().astype(int)
    shifted = np.stack([np.roll(frame, rows, 0) for frame, rows in zip(breathing, lean)])
    assert analyze(shifted, fps=FPS).breathing().per_min == pytest.approx(18, abs=1)


def test_a_box_on_a_chest_needs_no_face_and_no_pulse():
    headless = person(amplitude=0).to_numpy()
    headless[:, :75] = 90
    found = analyze(headless, fps=FPS, roi=CHEST)
    assert not found.reliable
    assert found.breathing().per_min == pytest.approx(18, abs=1)


def test_with_no_shoulders_the_skin_and_the_beats_show_it():
    found = analyze(person(shoulders=False).to_numpy(), fps=FPS).breathing()
    assert found.per_min == pytest.approx(18, abs=1)


def test_the_tensor_function_agrees_with_analyze(breathing):
    video, found = torch.from_numpy(breathing).permute(0, 3, 1, 2), analyze(breathing, fps=FPS)
    face = torch.from_numpy(person().boxes).float()
    by_face = F.measure_breathing(video, fps=FPS, boxes=face)
    by_chest = F.measure_breathing(video, fps=FPS, boxes=torch.tensor([[CHEST]]), region="chest")
    for rate in (by_face, by_chest):
        assert rate.reliable.item()
        assert rate.per_min.item() == pytest.approx(found.breathing().per_min, abs=0.2)
        assert np.corrcoef(rate.waveform[0], found.breathing().waveform)[0, 1] > 0.9


def test_the_motion_kernel_equals_its_definition():
    small = (128 + 12 * noise(2, 4, 20, 30)).float()
    boxes = torch.tensor([[2.2, 3.6, 17.0, 15.4], [-4, -4, 50, 50], [5, 5, 5, 5]]).expand(
        2, 3, -1, -1
    )
    expected = shift_moments(small.double(), boxes.double())
    torch.testing.assert_close(
        shift_moments(small, boxes), expected, atol=1e-6, rtol=0, check_dtype=False
    )


@pytest.mark.parametrize("camera", vitals.CAMERAS)
def test_a_photograph_does_not_breathe_however_it_is_filmed(camera, breathing, tmp_path):
    picture = np.pad(breathing[0], ((16, 16), (16, 16), (0, 0)), "reflect")
    encode(tmp_path / "a.mp4", vitals.filmed(picture, vitals.CAMERAS[camera], FPS, 0), fps=FPS)
    found = analyze(tmp_path / "a.mp4").breathing()
    assert (found.reliable, math.isnan(found.per_min)) == (False, True)


def test_a_living_person_who_only_sways_does_not_breathe():
    video = person(breaths_per_min=None, shoulders=True, motion=0.1)
    assert "no steady breathing" in analyze(video.to_numpy(), fps=FPS).breathing().reason


@pytest.mark.parametrize("sums", [0, 1, 2], ids=["white", "drift", "smooth drift"])
def test_noise_is_seldom_taken_for_breathing(sums):
    signals = noise(200, 600).float()
    for _ in range(sums):
        signals = signals.cumsum(-1)
    for count in (300, 600):
        assert F.track_breathing(signals[:, :count], fps=10).reliable.float().mean() <= 0.02


def test_a_changing_rate_is_followed():
    per_min = torch.linspace(10, 25, 1200)
    found = F.track_breathing(torch.sin(2 * torch.pi * per_min.cumsum(0) / 600), fps=10).windows
    assert (found.per_min - per_min[(10 * found.time_s).long()]).abs().max() < 1


def test_a_short_clip_gives_reasons_and_no_numbers(clip):
    found = analyze(clip)
    assert "needs 30 s" in found.breathing().reason
    assert "needs 10 s" in found.variability().reasons["mean_interval_ms"]
    assert np.isnan([found.breathing().per_min, found.variability().mean_interval_ms]).all()


@pytest.mark.parametrize(("bpm", "sdnn_ms"), [(58, 70), (75, 40), (100, 20)])
def test_known_variability_is_found_and_noise_costs_only_rmssd(bpm, sdnn_ms):
    video = Video(Face(bpm=bpm, sdnn_ms=sdnn_ms), duration_s=60, seed=bpm)
    mean, sdnn, rmssd = vitals.figures_of(1000 * np.diff(video.beats_s[0]))
    assert sdnn == pytest.approx(sdnn_ms, rel=0.2)
    clean, noisy = (
        analyze_traces(video.pulse[0] + level * noise(1800).numpy(), fps=30).variability()
        for level in (0, 0.4)
    )
    assert clean.reliable
    assert clean.rmssd_ms == pytest.approx(rmssd, abs=5)
    for found in (clean, noisy):
        assert found.mean_interval_ms == pytest.approx(mean, abs=5)
        assert found.sdnn_ms == pytest.approx(sdnn, abs=2 * found.sdnn_error_ms)
    assert (noisy.reliable, math.isnan(noisy.rmssd_ms)) == (False, True)
    assert "too noisy" in noisy.reason == noisy.reasons["rmssd_ms"]


def test_rmssd_agrees_with_a_chest_strap_wherever_it_is_given(data):
    given = 0
    for pulse, strap in fingertip.load(data):
        wave = torch.from_numpy(fingertip.without_drift(pulse))
        noisy = wave + torch.tensor([[0], [0.15], [0.5]]) * noise(len(wave)).float()
        found, truth = F.track_variability(noisy, fps=30), vitals.figures_of(strap)[2]
        errors = (found.rmssd_ms - truth)[found.rmssd_reliable]
        assert (errors.abs() <= max(10, 0.2 * truth)).all()
        given += len(errors)
    assert given >= 5


def test_live_gives_them_from_half_a_minute_on(breathing):
    live = Live()
    found = list(filter(None, (live.update(frame, k / FPS) for k, frame in enumerate(breathing))))
    assert np.isnan([found[20].breaths_per_min, found[20].sdnn_ms]).all()
    assert found[-1].breaths_per_min == pytest.approx(18, abs=1)
    assert found[-1].mean_interval_ms == pytest.approx(60_000 / BPM, abs=5)
    assert found[-1].sdnn_ms == pytest.approx(0.03 / 2**0.5 * 60_000 / BPM, abs=8)


def breathing_finger(bpm, baseline=0, amplitude=0, intervals=0, seed=0):
    """A minute of a PPG. Each of the three is a wave, or 0."""
    turns = np.cumsum(np.full(1800, bpm / 1800) * (1 + intervals))
    beat = np.sin(2 * np.pi * turns) + 0.3 * np.sin(4 * np.pi * turns)
    wave = baseline + (1 - amplitude) * beat + 0.03 * noise(1800, seed=seed).numpy()
    return analyze_traces(wave, fps=30).breathing()


def breath(per_min, phase=0):
    return np.sin(2 * np.pi * per_min * np.arange(1800) / 1800 + phase)


@pytest.mark.parametrize(("bpm", "per_min"), [(60, 10), (72, 16), (110, 32), (150, 45)])
@pytest.mark.parametrize("moved", ["baseline", "amplitude intervals", "baseline amplitude"])
def test_a_ppg_breathes_by_its_baseline_or_by_any_two_signals(moved, bpm, per_min):
    waves = dict.fromkeys(moved.split(), 0.06 * breath(per_min))
    assert breathing_finger(bpm, **waves).per_min == pytest.approx(per_min, abs=1)


def test_a_slow_hearts_beats_stay_out_of_the_breathing_waveform():
    found = breathing_finger(55, baseline=0.2 * breath(15))
    assert np.corrcoef(found.waveform, breath(15))[0, 1] > 0.95


def test_the_amplitude_and_the_intervals_count_for_less_alone_than_in_agreement():
    def sureness(*moved):
        waves = dict.fromkeys(moved, 0.06 * breath(18))
        return np.mean([breathing_finger(80, seed=k, **waves).confidence for k in range(4)])

    assert max(sureness("amplitude"), sureness("intervals")) < 0.9
    assert sureness("amplitude", "intervals") > 0.99


def test_breaths_that_drift_hides_are_seldom_read_as_their_harmonic(monkeypatch):
    def doubled():
        count = 0
        for per_min, seed in product((10, 12, 14), range(9, 14)):
            shape = 0.1 * (breath(per_min) + 0.6 * breath(2 * per_min))
            drift = np.cumsum(noise(1800, seed=seed).numpy()) / 45
            count += breathing_finger(90, shape + drift, shape + drift / 8).per_min > 1.5 * per_min
        return count

    assert doubled() <= 1
    monkeypatch.setattr("rppg_torch.functional.vitals.breathing._fundamental_share", lambda *_: 1)
    assert doubled() >= 4


def test_fast_breaths_are_found_beside_deeper_waves_of_blood_pressure():
    both = 0.05 * breath(24) + 0.15 * breath(6, np.cumsum(noise(1800).numpy()) / 15)
    assert breathing_finger(90, both, both, both / 2).per_min == pytest.approx(24, abs=1)


def test_patients_reliable_rates_agree_with_their_marked_breaths(data):
    minutes = [*patient_minutes(data)]
    _, ppg, truth = map(np.array, zip(*minutes))
    found = np.array([analyze_traces(each, fps=30).breathing().per_min for each in ppg])
    right = (np.abs(found - truth) <= 2).sum()
    assert right >= 0.4 * len(minutes)
    assert right >= 0.95 * np.isfinite(found).sum()
