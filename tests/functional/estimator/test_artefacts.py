"""Each guard by itself, and the form in which the causes answer."""

import pytest
import torch

from rppg_torch import analyze_traces
from rppg_torch._core.options import PULSE_BAND_BPM
from rppg_torch._core.results import map_result
from rppg_torch.functional import estimator
from rppg_torch.functional.estimator import artefacts
from rppg_torch.functional.estimator.artefacts import ARTEFACTS, CAUSES, STAGES, guards
from rppg_torch.functional.estimator.artefacts.form import Answer, Artefact
from tests.functional.estimator import scenes
from tests.functional.estimator.scenes import SCENES

GUARDS = {
    step: (stage, guard)
    for cause in CAUSES
    for stage in STAGES
    for step, guard in guards(cause, stage).items()
}


def views_of(traces):
    """Return what the guards are shown at each stage."""
    views, ask = {}, artefacts.ask

    def recording(stage, view, without):
        views[stage] = view
        return ask(stage, view, without)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(artefacts, "ask", recording)
        estimator.track(traces)
    return views


@pytest.fixture(scope="module")
def clean_views():
    return views_of(scenes.region(scenes.blood(), background=False))


def strength(answer, view):
    """Return an answer's size, in the unit at which it begins to count."""
    if answer.nuisance is not None:
        return answer.nuisance.std()
    if answer.line_bound is not None:
        return (answer.line_bound / view.power * view.is_line).max()
    if answer.noise is not None:
        return (answer.noise / view.floor).max()
    if answer.suspicion.ndim == 3:  # at the strongest rate
        return answer.suspicion.gather(-1, view.power.argmax(-1, keepdim=True)).median()
    return answer.suspicion.median()


@pytest.mark.parametrize("step", GUARDS)
def test_a_guard_answers_its_own_artefact_and_not_a_clean_pulse(step, clean_views):
    stage, guard = GUARDS[step]
    view = views_of(SCENES[step].draw())[stage]
    assert strength(guard(view), view) > 1
    assert strength(guard(clean_views[stage]), clean_views[stage]) < 0.1


def advice_on(traces):
    signs = map_result(lambda _, values: values[0], estimator.track(traces).signs)
    return estimator.advise(signs, traces, PULSE_BAND_BPM)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("notch_residue", {"mains": "bands drift"}),
        ("beats.alternation", {"beats": "in pairs, 60 a minute. The rate is 120"}),
        ("beats.second_upstroke", {"beats": "in pairs, 50 a minute. The rate is 100"}),
        ("counting", {"beats": "were counted"}),
        ("band.skirt", {"band": "about 34 a minute"}),
        ("band.subharmonic", {"band": "about 28 a minute"}),
        ("band.faster", {"band": "about 270 a minute"}),
        ("motion.residue", {"motion": "too much motion"}),
        ("lamp.shared_with_hair", {"lamp": "hair and the clothes"}),
        ("parts.disagreement", {"parts": "do not agree"}),
        ("sloping_floor", {}),
    ],
)
def test_only_the_cause_that_was_seen_gives_advice(step, words):
    advice = advice_on(SCENES[step].draw())
    assert advice.keys() == words.keys()
    assert all(words[cause] in text for cause, text in advice.items())


def test_a_new_cause_needs_only_its_entry(monkeypatch):
    def at_90(rhythm):
        is_fan = (rhythm.bpm - 90).abs() < 2
        return Answer(suspicion=3.0 * is_fan, signs={"is_fan": is_fan})

    def advise(findings):
        return "Switch off the fan." if findings.signs["is_fan"] > 0.5 else None

    fan = Artefact(in_rhythm=(at_90,), advise=advise)
    monkeypatch.setitem(ARTEFACTS, "fan", fan)
    found = analyze_traces(scenes.tone(90), fps=30)
    assert found.confidence == pytest.approx(1 / (1 + 3**2), abs=0.005)
    assert found.advice == ("Switch off the fan.",)
    assert analyze_traces(scenes.tone(72), fps=30).reliable
    switched_off = estimator.track(scenes.waveform(scenes.tone(90)), without=["fan.at_90"])
    assert switched_off.whole_confidence > 0.99


def test_an_answer_that_comes_too_late_is_refused(monkeypatch):
    def late(rhythm):
        return Answer(noise=torch.ones(1))

    monkeypatch.setitem(ARTEFACTS, "fan", Artefact(in_rhythm=(late,), advise=lambda _: None))
    with pytest.raises(TypeError, match=r"fan\.late answers with noise"):
        estimator.track(scenes.waveform(scenes.tone(72)))
