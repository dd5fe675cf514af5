"""What is not blood is withheld, and the true signals that look most like it are not."""

import cv2
import numpy as np
import pytest
import torch

import rppg_torch.functional as F
from benchmarks.accuracy import lights, rhythms, vitals
from benchmarks.accuracy.ordinary import looped, pictures, with_blood
from rppg_torch import analyze, analyze_traces
from rppg_torch.functional.estimator.artefacts import mains
from rppg_torch.functional.estimator.artefacts.form import Findings
from rppg_torch.pipeline.settings import Settings
from rppg_torch.pipeline.sources import read_source
from rppg_torch.report import words
from rppg_torch.synthetic import Face, Video
from tests.helpers import BPM, small

FPS = 15


@pytest.fixture(scope="module")
def photograph():
    return small(20, FPS, amplitude=0).to_numpy()


@pytest.mark.parametrize("seed", range(4))
def test_a_light_that_misses_the_background_is_no_pulse(photograph, seed):
    lit = lights.lit(photograph, FPS, lights.person_in(photograph[0]), seed)
    found = analyze(np.array([*lit]), fps=FPS)
    assert (found.reliable, found.windows.reliable.any()) == (False, False)


def test_the_pulse_under_such_a_light_is_found():
    frames = small(20, FPS, amplitude=0.004).to_numpy()
    swing = 0.02 * np.sin(2 * np.pi * 58 / 60 * np.arange(len(frames)) / FPS)
    lit = frames * (1 + swing[:, None, None, None] * lights.person_in(frames[0]))
    found = analyze(lit.clip(0, 255).astype(np.float32) / 255, fps=FPS)
    assert (found.reliable, found.bpm) == (True, pytest.approx(BPM, abs=1))


@pytest.mark.parametrize("name", ["clips/face2.mp4", "clips/beard.mp4"])
def test_dark_skin_and_a_beard_are_not_taken_for_hair_that_pulses(name, data):
    assert analyze(data / name).reliable


def test_a_strong_pulse_in_a_shadowed_chin_is_not_taken_for_light(data):
    picture = next(pictures(data / "webcam/source.mp4"))[60:380, 160:480]
    skin = cv2.inRange(cv2.cvtColor(picture, cv2.COLOR_RGB2YCrCb), *vitals.BLUISH_SKIN_YCRCB)
    skin = cv2.blur(skin, (5, 5))[..., None] / np.float32(255)
    skin[:, :60] = skin[:, -60:] = 0
    wave = 0.01 * np.sin(2 * np.pi * 1.5 * np.arange(180) / 15)
    frames = [with_blood(each, skin, x) for each, x in zip(looped(picture, 180, 0), wave)]
    found = analyze(np.array(frames), fps=15)
    assert (round(found.bpm), found.reliable) == (90, True)


@pytest.mark.parametrize("seed", [0, 3])
def test_magnified_noise_is_no_pulse(photograph, seed):
    found = analyze(lights.magnified(photograph[0], 450, seed), fps=30)
    assert (found.reliable, found.windows.reliable.any()) == (False, False)


@pytest.mark.parametrize("gap_frames", [1, 10, 20])
def test_gaps_under_a_drifting_light_make_no_rhythm(gap_frames):
    count, seeded = 900, torch.Generator().manual_seed(0)
    drift = 1 + 0.1 * torch.sin(torch.arange(count) / 150)
    cells = torch.tensor([[0.7], [0.5], [0.4]]) * drift + 2e-4 * torch.randn(
        4, 4, 3, count, generator=seeded
    )
    cells[..., torch.arange(count) % 65 < gap_frames] = torch.nan
    assert F.measure_traces(cells, fps=30).confidence < 2 / 3


def test_an_animation_behind_the_person_stays_out_of_the_trace(frames):
    swing = 1 + 0.1 * np.sin(2 * np.pi * 1.6 * np.arange(len(frames)) / 30)[:, None, None, None]
    animated = (frames * swing).astype(np.uint8)
    animated[:, :, 40:120] = frames[:, :, 40:120]
    found = analyze(animated, fps=30)
    assert abs(np.polyfit(swing.ravel(), found.trace[1].log(), 1)[0]) < 0.02
    assert found.bpm == pytest.approx(BPM, abs=1)


def test_a_hunting_focus_is_not_blamed_on_the_mains(photograph):
    sigmas = 1 + 0.5 * np.sin(2 * np.pi * 1.3 * np.arange(len(photograph)) / FPS)
    blocks = np.kron(np.random.default_rng(0).integers(0, 60, (10, 10)), np.ones((12, 16)))
    textured = cv2.add(photograph[0], np.dstack([blocks] * 3), dtype=cv2.CV_8U)
    grain = photograph.astype(np.int16) - photograph[0]
    blurred = np.array([cv2.GaussianBlur(textured, (0, 0), sigma) for sigma in sigmas])
    frames = (blurred + grain).clip(0, 255).astype(np.uint8)
    traces = read_source(frames, Settings(fps=FPS)).regions[0].traces
    assert mains.advise(Findings({}, traces, (39, 240), None, ())) is None


@pytest.mark.parametrize("bpm", [40, 42, 44])
def test_a_slow_heart_is_not_doubled(bpm):
    found = analyze_traces(rhythms.slow(bpm, np.random.default_rng(bpm), 0.5), fps=rhythms.FPS)
    assert (found.reliable, found.bpm) == (True, pytest.approx(bpm, abs=1))


@pytest.mark.parametrize("make", [rhythms.alternans, rhythms.bigeminy, rhythms.dicrotic])
@pytest.mark.parametrize("bpm", [82, 93, 104])
def test_no_half_or_double_is_reliable(make, bpm):
    found = analyze_traces(make(bpm, np.random.default_rng(bpm)), fps=rhythms.FPS)
    assert not found.reliable or found.bpm == pytest.approx(bpm, abs=5)


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_change_in_whole_numbers_is_no_pulse_and_a_pulse_in_them_is(seed):
    assert analyze_traces(rhythms.staircase(np.random.default_rng(seed)), fps=30).answer == "none"
    coarse = np.round((1.5 + seed) * np.sin(2 * np.pi * 0.9 * rhythms.TIME_S + seed))
    found = analyze_traces(coarse, fps=30)
    assert (found.reliable, round(found.bpm)) == (True, 54)


@pytest.mark.parametrize("bpm", [70, 110])
def test_uneven_beats_are_counted_and_named(bpm):
    wave, times_s = rhythms.irregular(bpm, np.random.default_rng(1))
    found = analyze_traces(wave, fps=30)
    assert found.answer == "guess"
    assert found.bpm == pytest.approx(60 / np.diff(times_s).mean(), abs=6)
    assert found.advice[0].startswith("The beats are uneven: about")


def test_beats_in_pairs_are_not_called_no_pulse():
    found = analyze_traces(rhythms.alternans(110, np.random.default_rng(0)), fps=30)
    assert words.headline(found) == "no single rate, since the beats are uneven"


def test_patients_uneven_beats_are_named_and_even_ones_are_measured(data):
    pieces = np.load(data / "patients/rhythms.npz")
    even, uneven = (
        [analyze_traces(x, fps=30) for x in pieces[name][:20]] for name in ("sinus", "fibrillation")
    )
    assert all(each.reliable for each in even)
    assert sum(each.answer == "none" for each in uneven) <= 3


def test_a_camera_that_turns_grey_keeps_the_pulse():
    frames = Video(Face(bpm=BPM, size=0.55), duration_s=16, fps=FPS, size=(120, 160)).to_numpy()
    frames[120:] = (frames[120:] @ [0.299, 0.587, 0.114]).round()[..., None]
    found = analyze(frames, fps=FPS)
    assert found.windows.reliable.all()
    assert (found.windows.bpm - BPM).abs().max() < 1
    assert 0.65 < found.pulse[130:].std() / found.pulse[:110].std() < 1.35


@pytest.mark.parametrize(
    ("name", "bpm"),
    [
        *((name, 71) for name in ("black_frames", "day_then_night", "upside_down")),
        *((name, 72) for name in ("bystander", "pulsed_infrared")),
        ("backdrop", 71),
        ("screen_photo", None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*black or unlit")
def test_ordinary_scenes_give_their_truth(name, bpm, data):
    found = analyze(data / f"scenes/{name}.mp4")
    if bpm is None:
        assert found.answer == "none"
    else:
        assert found.bpm == pytest.approx(bpm, abs=3)
        assert found.reliable or name == "backdrop"
