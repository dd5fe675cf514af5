"""Hours with no frame cost almost nothing, and every result keeps its true time."""

import numpy as np
import pytest
import torch

from rppg_torch import CustomMethod, analyze, analyze_traces, scan
from rppg_torch.functional.estimator import TimedClock, pauses
from rppg_torch.pipeline.settings import Settings
from rppg_torch.pipeline.sources import read_source
from tests.helpers import small, write

HOURS_S = 11 * 3600 + 0.4


def paused_wave(pause_s, first_s=40.0, last_s=35.0):
    time_s = np.concatenate(
        [np.arange(0, first_s, 0.04), first_s + pause_s + np.arange(0, last_s, 0.04)]
    )
    bpm, noise = (
        np.where(time_s < first_s, 66, 108),
        np.random.default_rng(0).normal(size=len(time_s)),
    )
    return np.sin(2 * np.pi * bpm / 60 * time_s) + 0.1 * noise, time_s


@pytest.mark.parametrize("options", [{}, {"hop_s": 0.7}, {"window_s": 25, "hop_s": 7}], ids=str)
def test_cutting_a_pause_short_changes_no_time_and_no_rate(options, monkeypatch):
    wave, time_s = paused_wave(200.3)
    found = analyze_traces(wave, time_s=time_s, **options)
    monkeypatch.setattr(pauses, "KEPT_PAUSE_S", 1e6)
    uncut = analyze_traces(wave, time_s=time_s, **options)
    for name, tolerance in (("time_s", 1e-4), ("bpm", 0.1), ("confidence", 0.01), ("reliable", 0)):
        ours, expected = getattr(found.windows, name), getattr(uncut.windows, name)
        torch.testing.assert_close(ours, expected, atol=tolerance, rtol=0, equal_nan=True)
    torch.testing.assert_close(found.pulse, uncut.pulse, atol=0.02, rtol=0)
    assert found.boxes.isnan().equal(uncut.boxes.isnan())
    breaths, expected = found.breathing().windows, uncut.breathing().windows
    torch.testing.assert_close(breaths.time_s, expected.time_s)
    assert breaths.per_min.isnan().equal(expected.per_min.isnan())


@pytest.mark.parametrize("seed", range(10))
def test_any_pauses_are_cut_by_whole_hops_and_restored(seed):
    rng = np.random.default_rng(seed)
    time_s = np.where(rng.random(900) < 0.01, rng.uniform(1, 3000, 900), 1 / 30).cumsum()
    time_s, hop_s = time_s - time_s[0], rng.integers(1, 90) / 30
    clock = TimedClock(time_s, hop_s=hop_s)
    shortened_s = clock.pauses.shortened(time_s)
    assert 60 <= np.diff(shortened_s).max() < 60 + 30 * hop_s
    assert clock.pauses.restored(shortened_s) == pytest.approx(time_s)
    hops = (time_s - shortened_s) / hop_s
    assert hops == pytest.approx(hops.round(), abs=1e-6)


def test_beats_and_amplitude_keep_their_times_after_hours():
    found = analyze_traces(paused_wave(3600)[0], time_s=paused_wave(3600)[1])
    beats = found.beats()[found.beats().isfinite()]
    before, after = beats[beats < 41], beats[beats > 3639]
    assert len(before) + len(after) == len(beats)
    # A sine is steepest where it starts each turn.
    for times, bpm in ((before, 66), (after, 108)):
        turns = times[1:-1].double() * bpm / 60
        assert len(times) > 35
        assert (turns - turns.round()).abs().mean() < 0.05
    amplitude = found.amplitude()
    assert amplitude[round(3660 * found.fps)] == pytest.approx(1, abs=0.1)
    assert amplitude[round(1800 * found.fps)].isnan()
    assert found.bands().pulse.shape == found.components()[0].shape == found.pulse.shape


@pytest.fixture(scope="module")
def paused(tmp_path_factory):
    frames = np.concatenate([small(12, 15, bpm=bpm).to_numpy() for bpm in (66, 108)])
    time_s = np.arange(len(frames)) / 15
    path = tmp_path_factory.mktemp("paused") / "a.mkv"
    return write(path, frames, fps=15, time_s=time_s + HOURS_S * (time_s >= 12))


def test_the_estimator_gets_a_minute_of_an_eleven_hour_pause(paused):
    [region] = read_source(paused, Settings()).regions
    assert region.traces.samples < 30 * (24 + 61)
    assert len(scan(paused).time_s) <= 24 * 15


GREEN = CustomMethod(lambda faces: -faces[:, :, 1].mean((-2, -1)), name="mean", size=8, fps=14.7)


@pytest.mark.parametrize("method", ["auto", "pos", GREEN], ids=["auto", "pos", "custom"])
def test_each_side_of_it_has_its_own_rate(method, paused):
    found = analyze(paused, method=method, map_cell_px=16)
    windows = found.windows
    assert len(found.map.pulse) / found.fps == pytest.approx(HOURS_S + 24, abs=0.1)
    assert windows.time_s.equal(torch.arange(5.0, 5 + len(windows.time_s)))
    first, last = (windows.bpm[(windows.time_s - s).abs() <= 1] for s in (6, HOURS_S + 18))
    assert first.tolist() == pytest.approx([66] * 3, abs=1)
    assert last.tolist() == pytest.approx([108] * 2, abs=1)
    assert windows.bpm.isfinite().sum() <= 16
