"""Every step earns its place, and can be switched off."""

import re
from pathlib import Path

import pytest
import torch

from benchmarks.accuracy import calibration, cases, hard
from rppg_torch.functional import estimator
from rppg_torch.functional.estimator.steps import all_steps
from rppg_torch.functional.estimator.whitening import whiten
from tests.functional.estimator import scenes
from tests.functional.estimator.scenes import SCENES
from tests.helpers import BPM


def test_every_step_has_a_scene_and_a_row_in_the_manual():
    manual = (Path(__file__).parents[3] / "docs/steps.md").read_text()
    table = manual.partition("\n## ")[0]
    assert list(SCENES) == all_steps() == re.findall(r"^\| `([\w.]+)` \|", table, re.M)


@pytest.mark.parametrize("step", SCENES)
def test_a_scene_is_got_right_only_with_its_step(step):
    traces, is_right = SCENES[step].draw(), SCENES[step].is_right
    assert is_right(estimator.track(traces))
    assert not is_right(estimator.track(traces, without=[step]))


@pytest.mark.parametrize("without", [*([step] for step in SCENES), list(SCENES)], ids="+".join)
def test_a_clean_pulse_needs_none_of_them(without):
    assert scenes.is_sure(estimator.track(scenes.region(scenes.blood()), without=without))


def test_an_unknown_step_is_refused():
    with pytest.raises(ValueError, match=r"a step must be one of skin, .*got 'lamp'"):
        estimator.track(scenes.waveform(scenes.tone(72)), without=["lamp"])


def test_a_disturbed_moment_is_turned_down():
    def jolt_over_rest(*without):
        steadied = whiten(scenes.a_jolt(), (39, 240), without)[0].steadied[0]
        return steadied[420:480].std() / steadied[30:180].std()

    assert jolt_over_rest() < jolt_over_rest("steadiness") / 5


def test_the_pre_emphasis_follows_the_root_of_the_rate_and_is_undone():
    traces = scenes.region(scenes.blood(1e-2, 70) + scenes.blood(1e-2, 120))
    waveforms, _ = whiten(traces, (39, 240), without=["chromatic_pulse"])
    for signal, ratio in ((waveforms.steadied, (120 / 70) ** 0.5), (waveforms.pulse, 1)):
        amplitudes = torch.fft.rfft(signal[0]).abs()  # 2 bpm apart
        assert amplitudes[60] / amplitudes[35] == pytest.approx(ratio, rel=0.03)


def test_the_table_of_ablations_switches_off_one_step_in_each_row(clip, monkeypatch):
    case, asked, track = cases.constant("original", "drawn", clip, BPM), [], estimator.track
    empty = cases.Case("no pulse", "drawn", "", case.traces, 0 * case.truth)
    real = cases.Case("other", "real", "", case.traces, case.truth)

    def spy(traces, band_bpm, without):
        asked.append(tuple(without))
        return track(traces, band_bpm, without)

    def in_turn(each, without):
        return [calibration.track(case, without) for case in each]

    monkeypatch.setattr(estimator, "track", spy)
    monkeypatch.setattr(hard, "all_steps", lambda: ["skin", "codec.comb"])
    rows = list(hard.ablation_rows([case, empty, real], in_turn))
    assert [row[0] for row in rows] == ["Nothing", "`skin`", "`codec.comb`"]
    assert asked == 3 * [()] + 3 * [("skin",)] + 3 * [("codec.comb",)]
