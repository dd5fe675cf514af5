"""`analyze_traces`, and tables of traces."""

import json

import numpy as np
import pytest
import torch
from scipy import signal

from rppg_torch import RppgError, TooShortError, analyze_traces
from rppg_torch.sensors.traces import read_traces

RNG = np.random.default_rng(0)
TIME_S = np.cumsum(RNG.uniform(0.02, 0.05, 1200))
WAVE = np.sin(2 * np.pi * 1.4 * TIME_S) + 0.3 * np.sin(2 * np.pi * 2.8 * TIME_S)
RGB = (
    np.array([[180], [130], [110]])
    - np.outer((0.4, 0.7, 0.4), WAVE)
    + RNG.normal(0, 0.1, (3, 1200))
)


@pytest.mark.parametrize(
    "traces",
    [RGB, RGB / 255, torch.tensor(RGB * 1e4), RGB.tolist(), WAVE, 1e9 + WAVE],
    ids=["bytes", "unit", "tensor", "list", "waveform", "offset"],
)
def test_any_scale_on_an_uneven_clock_gives_the_rate(traces):
    found = analyze_traces(traces, time_s=1.7e9 + TIME_S)
    assert (round(found.bpm), found.reliable) == (84, True)
    even = np.interp(np.arange(len(found.pulse)) / found.fps, TIME_S - TIME_S[0], WAVE)
    assert np.corrcoef(found.pulse, even)[0, 1] > 0.9


@pytest.mark.parametrize("traces", [RGB, WAVE], ids=["rgb", "waveform"])
def test_nan_and_missing_rows_are_the_same_gap(traces):
    kept = (np.abs(TIME_S - 20) > 4) & (np.arange(1200) % 50 != 7)
    marked = analyze_traces(np.where(kept, traces, np.nan), time_s=TIME_S)
    dropped = analyze_traces(traces[..., kept], time_s=TIME_S[kept])
    for found in (marked, dropped):
        assert found.windows.bpm[(found.windows.time_s - 20).abs() < 2].isnan().all()
        assert (round(found.bpm), found.reliable) == (84, True)


def test_another_method_takes_rgb_means():
    assert round(analyze_traces(RGB, time_s=TIME_S, method="pos").bpm) == 84


@pytest.mark.parametrize(
    ("traces", "options", "error", "message"),
    [
        (RGB.T, {"fps": 30}, ValueError, r"\(3, T\) or \(T,\), got \(1200, 3\)"),
        (RGB, {}, ValueError, "give its fps"),
        (RGB, {"time_s": TIME_S[1:]}, ValueError, r"\(1200,\), got \(1199,\)"),
        (RGB, {"time_s": TIME_S[::-1]}, ValueError, "never fall"),
        (RGB - RGB.mean(1, keepdims=True), {"fps": 30}, ValueError, "mean removed"),
        (RGB, {"fps": 30, "method": "wedekind"}, ValueError, "must be auto or"),
        (WAVE[:60], {"fps": 30}, TooShortError, r"2\.0 s long"),
        (WAVE[:0], {"fps": 30}, TooShortError, r"0\.0 s long"),
        (WAVE * np.nan, {"fps": 30}, TooShortError, "of numbers"),
    ],
)
def test_bad_traces_are_named(traces, options, error, message):
    with pytest.raises(error, match=message):
        analyze_traces(traces, **options)


def test_the_command_reads_a_table_in_milliseconds(command, tmp_path):
    path = tmp_path / "traces.csv"
    np.savetxt(path, np.c_[1000 * TIME_S, RGB.T], "%.3f", ",", header="time,R,G,B", comments="")
    outputs = [f"--{name}={tmp_path / name}" for name in ("csv", "signals", "report", "save")]
    status, out, _ = command("run", path, "--json", "--start", 10, "--stop", 30.5, *outputs)
    [found] = json.loads(out)["measurements"]
    assert (status, round(found["bpm"]), len(found["windows"]["bpm"])) == (0, 84, 11)
    assert command("run", path, "--roi", "frame")[0] == 2


def test_lost_samples_keep_their_places_in_a_table_with_no_times(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("r,g,b\n1,2,3\n,,\nNaN,5,\n\n7,8,9\n")
    np.testing.assert_equal(read_traces(path)[0][1], [2, np.nan, 5, 8])
    path.write_text("time,x,y\n1,2,3\n")
    with pytest.raises(RppgError, match="name its columns"):
        read_traces(path)


def test_a_real_finger_sensor_agrees_with_its_own_beats(data, command):
    time_s, ppg = np.loadtxt(data / "webcam/BVP.csv", delimiter=",", skiprows=1).T
    beats = time_s[signal.find_peaks(ppg, prominence=ppg.std())[0]]
    [found] = json.loads(command("run", data / "webcam/BVP.csv", "--json")[1])["measurements"]
    assert found["reliable"]
    assert found["bpm"] == pytest.approx(60 / np.diff(beats).mean(), abs=1.5)
