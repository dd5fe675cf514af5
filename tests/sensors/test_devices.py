"""Tables in the layouts that devices write."""

import contextlib
import json
import warnings
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rppg_torch import RppgError, VideoWarning, analyze_traces
from rppg_torch.collection import evaluate, score_waveforms
from rppg_torch.sensors.references.files import read_reference
from rppg_torch.sensors.references.rates import window_rates
from rppg_torch.sensors.tables.sensor_table import Request
from rppg_torch.sensors.traces import read_traces
from tests.helpers import printed_rates

START = datetime(2026, 3, 9, 23, 59, 31, tzinfo=UTC).timestamp()  # so that midnight is crossed
DURATION_S, GAP_S = 80, (35, 50)
CENTERS_S = np.arange(6, DURATION_S - 5.0)


def true_bpm(time_s):
    """It falls fast, so that a wrong clock shows."""
    return 150 - 0.8 * time_s


def cycles(time_s):
    return (150 * time_s - 0.4 * time_s**2) / 60


def pulse(time_s):
    return np.sin(2 * np.pi * cycles(time_s)) + 0.3 * np.sin(4 * np.pi * cycles(time_s))


FINE_S = np.linspace(0, DURATION_S, 80_001)
BEAT_S = np.interp(np.arange(1, cycles(DURATION_S)), cycles(FINE_S), FINE_S)


def write(path, header, *columns, above="", delimiter=","):
    rows = [header] * bool(header) + [*zip(*columns)]
    path.write_text(above + "".join(delimiter.join(map(str, row)) + "\n" for row in rows))
    return path


def check(reference, has_gap=False, most_bpm=2.5):
    found = window_rates(reference.during(None), CENTERS_S, 10)
    in_gap = has_gap & (GAP_S[0] - 1 < CENTERS_S) & (GAP_S[1] + 1 > CENTERS_S)
    near_gap = has_gap & (GAP_S[0] - 8 < CENTERS_S) & (GAP_S[1] + 8 > CENTERS_S)
    assert np.isnan(found[in_gap]).all()
    assert np.isfinite(found[~near_gap]).mean() > 0.9
    assert np.nanmax(np.abs(found - true_bpm(CENTERS_S))) < most_bpm


def stamped(form, cut=None):
    return lambda s: [datetime.fromtimestamp(START + t, UTC).strftime(form)[:cut] for t in s]


def in_packets(time_s):
    """Each packet of 0.4 s arrives a little late."""
    packet = (time_s // 0.4).astype(int)
    late_s = np.random.default_rng(0).exponential(0.02, packet[-1] + 1)
    return (1000 * (START + 0.4 * (packet + 1) + late_s[packet])).astype(int)


# Each gives its columns' names, and their cells at some times.
CLOCKS = {
    "seconds": {"Time (s)": lambda s: s.round(4)},
    "minutes": {"min": lambda s: (s / 60).round(7)},
    "a counter of ms": {"millis": lambda s: (1000 * s).astype(int) + 152_311},
    "unix ns": {"sensor timestamp [ns]": lambda s: (1e9 * (START + s)).astype(int)},
    "whole seconds": {"timestamp": lambda s: (START + s).astype(int)},
    "packets": {"Dev_Timestamp_Unix_CAL": in_packets},
    "bursts": {"timeStamp": lambda s: in_packets(s) + (s % 0.4).round(3)},
    "iso": {"Phone timestamp": stamped("%Y-%m-%dT%H:%M:%S.%f", -3)},
    "time of day": {"time": stamped("%H:%M:%S.%f")},
    "stopwatch": {"Elapsed time": stamped("%M:%S.%f", -3)},
    "month's name": {"Time": stamped("%I:%M:%S%p %b %d %Y")},
    "day first": {"Date": stamped("%d/%m/%Y"), "Time": stamped("%H:%M:%S")},
    "month first": {"Date": stamped("%m/%d/%Y"), "Time": stamped("%I:%M:%S %p")},
    "two clocks": {"Time": stamped("%H:%M:%S"), "timestamp [ms]": lambda s: (1000 * s).round(1)},
}
PREAMBLES = ["", "Name,Test 4\nHeart rate,resting\n\n", '# Device "A\n# Mains 50 Hz\n', "sep={}\n"]
NOTES = ["", '"sat down', 'stood up"', '"pulse lost,\nat that time"', '5" away', '"a ""b"""']
WAVES = ["PPG (mV)", "PulseWaveform", "Dev_PPG_A13_CAL", '" Pleth "', "hr", "pulse", "IR", "value"]
RATES = ["Pulse Rate(bpm)", "PR(bpm)", "HR [bpm]", "heartRate", "hr", "PULSE", "Beats/min"]
INTERVALS = ["RR-interval [ms]", "IBI", "rr", "PP-interval [ms]"]


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("kind", ["ppg", "rate", "intervals"])
@pytest.mark.parametrize("seed", range(3))
def test_any_mix_of_preamble_names_clock_and_gap_gives_the_truth(clock, kind, seed, tmp_path):
    random = np.random.default_rng([seed, *(clock + kind).encode()])
    if kind == "ppg":
        time_s = np.arange(0, DURATION_S, 1 / random.choice([25, 50, 64, 130]))
        name, values = random.choice(WAVES), (random.choice([60, 512]) + 30 * pulse(time_s)).round()
    elif kind == "rate":
        time_s = np.arange(0, DURATION_S, random.choice([1 / 30, 1, 2]))
        name, values = random.choice(RATES), true_bpm(time_s).round().astype(int)
    else:
        time_s, name = BEAT_S, random.choice(INTERVALS)
        values = (1000 * np.diff(BEAT_S, prepend=0)).round().astype(int)
    has_gap, delimiter = random.random() < 0.6, random.choice([",", ";", "\t"])
    kept = ~(has_gap & (time_s >= GAP_S[0]) & (time_s < GAP_S[1]))
    columns = {key: cells(time_s[kept]) for key, cells in CLOCKS[clock].items()}
    columns |= {"SpO2(%)": [97] * kept.sum(), name: values[kept]}
    above = random.choice(PREAMBLES).format(delimiter)
    columns["note"] = [""] * kept.sum()
    for row in (0, *random.integers(kept.sum(), size=2)):
        columns["note"][row] = random.choice(NOTES)
    if random.random() < 0.3:
        totals = {name: values[kept].sum(), "note": "Total"}
        columns = {key: [*cells, totals.get(key, "")] for key, cells in columns.items()}
    path = write(
        tmp_path / "a.csv", [*columns], *columns.values(), above=above, delimiter=delimiter
    )
    found = read_reference(path)
    assert found.kind == {"intervals": "beats"}.get(kind, kind)
    check(found, has_gap)


TIME_S = np.arange(0, DURATION_S, 1 / 50)
WAVE, SLOW = pulse(TIME_S).round(4), np.sin(TIME_S).round(4)
SECONDS = np.arange(DURATION_S)
CHANNELS = {"sensor": ["BVP", "EDA"], "column": ["nSeq", "A1", "A2"], "label": ["A1", "A2"]}
LAYOUTS = {
    "bare numbers": ("BVP.csv", f"{START}\n50.000000\n", [], [WAVE]),
    "a bare date": ("BVP.csv", "2026-03-09 14:20:05\n50.0\n", [], [WAVE]),
    "bare numbers over rates": ("HR.csv", f"{START}\n1.000000\n", [], [true_bpm(SECONDS)]),
    "a start as a name": ("IBI.csv", f"{START}, IBI\n", [], [BEAT_S[1:], np.diff(BEAT_S)]),
    "times by any name": (
        "a.csv",
        "",
        ["onset", "ibi"],
        [np.delete(x, 50) for x in (BEAT_S[1:], np.diff(BEAT_S))],
    ),
    "stamps with no header": ("a.csv", "", [], [stamped("%Y-%m-%d %H:%M:%S.%f")(TIME_S), WAVE]),
    "stamps by any name": ("a.csv", "", ["Zeit", "Pleth"], [stamped("%H:%M:%S")(TIME_S), WAVE]),
    "json just above": ("a.csv", '# {"fs": 50, "channels": ["resp", "ppg"]}\n', [], [SLOW, WAVE]),
    "a step as a unit": (
        "a.csv",
        "sample interval,PLETH\n0.02 sec,-\n",
        [],
        [range(len(WAVE)), WAVE],
    ),
    "a plain line": ("a.csv", "Subject: 4\nSampling rate (Hz): 50\n", ["ppg"], [WAVE]),
    "a step": ("a.txt", "Interval=\t0.02 s\nChannelTitle=\tBelt\tPulse\n", [], [SLOW, WAVE]),
    "json": (
        "a.txt",
        f"# {json.dumps({'device': CHANNELS | {'sampling rate': 50}})}\n# End\n",
        [],
        [np.arange(len(WAVE)) % 16, WAVE, SLOW],
    ),
    "channels and counts": (
        "a.txt",
        f"a.acq\n20 msec/sample\n2 channels\nPPG100C\nVolts\nRSP\nVolts\nCH1,CH2,\n{len(WAVE)},"
        f"{len(WAVE)},\n",
        [],
        [WAVE, SLOW],
    ),
    "units": ("a.csv", "'Elapsed time','PLETH'\n'seconds','mV'\n", [], [TIME_S, WAVE]),
    "a summary": (
        "a.csv",
        "Name,Date,Start time,Average heart rate (bpm)\nA,09-03-2026,14:20:05,118\n",
        ["Sample rate", "Time", "HR (bpm)"],
        [[1] + [""] * 79, stamped("%H:%M:%S")(SECONDS), true_bpm(SECONDS)],
    ),
    "a rate beside a wave": (
        "a.csv",
        "",
        ["time", "pulse", "wave"],
        [TIME_S, true_bpm(TIME_S).round(), (50 + 20 * WAVE).round()],
    ),
    "channels that agree": ("a.csv", "", ["t", "PPG 1", "PPG 2"], [TIME_S, WAVE, 3 - 2 * WAVE]),
    "newest first": ("a.csv", "", ["time", "bpm"], [SECONDS[::-1], true_bpm(SECONDS)[::-1]]),
    "a sum under the times": ("a.csv", "", ["t", "ppg"], [[*x, x.sum()] for x in (TIME_S, WAVE)]),
    "a sum of rates": (
        "a.csv",
        "fs: 1\n",
        ["bpm"],
        [[*true_bpm(SECONDS), true_bpm(SECONDS).sum()]],
    ),
    "a label for a time": (
        "a.csv",
        "",
        ["time", "ppg"],
        [[*TIME_S, "Mean", "Max:"], [*WAVE, 0, 1.2]],
    ),
    "microseconds": ("a.csv", "", ["time", "ppg"], [(1e6 * TIME_S).astype(int), WAVE]),
    "no header": ("a.csv", "", [], [TIME_S, WAVE]),
    "marks": (
        "a.csv",
        "",
        ["time", "Beat"],
        [TIME_S, np.diff(cycles(TIME_S) // 1, prepend=0).astype(int)],
    ),
}


@pytest.mark.parametrize(("name", "above", "header", "columns"), LAYOUTS.values(), ids=LAYOUTS)
def test_a_table_is_found_with_its_clock_and_its_names(name, above, header, columns, tmp_path):
    check(read_reference(write(tmp_path / name, header, *columns, above=above)))


def test_markers_are_lost_samples_and_the_band_decides(tmp_path):
    bpm = true_bpm(SECONDS)
    bpm[35:45], bpm[45:50] = 255, 2
    path = write(tmp_path / "a.csv", ["time", "hr"], SECONDS, bpm)
    check(found := read_reference(path), has_gap=True)
    assert "15 of 80 rates are lost" in found.warnings[0]
    assert np.nanmax(read_reference(path, band_bpm=(60, 300)).values) == 255


def test_a_colour_of_zeros_is_a_gap():
    rgb = np.array([[180], [130], [110]]) - np.outer((0.3, 0.7, 0.4), np.sin(7.54 * TIME_S))
    rgb[:, 500:520] = rgb[:, 2000:2100] = 0
    with pytest.warns(VideoWarning, match="120 of 4000 samples are 0, 0, 0"):
        found = analyze_traces(rgb, fps=50)
    assert (round(found.bpm), found.reliable) == (72, True)


@pytest.mark.parametrize(
    ("header", "columns", "message", "remedy"),
    [
        (
            ["time", "PPG A", "PPG B"],
            [TIME_S, SLOW, WAVE],
            "A and PPG B.*--column",
            {"column": "3"},
        ),
        (["time", "x", "y"], [TIME_S, SLOW, WAVE], "time, x, y.*--column", {"column": "Y"}),
        (
            ["time", "device time", "ppg"],
            [TIME_S, 2 * TIME_S, WAVE],
            "two clocks.*--time-column",
            {"time_column": "time"},
        ),
        (["r_peaks"], [(700 * BEAT_S).astype(int)], "sample numbers", {"rate_hz": 700}),
        (["beats"], [(250 * BEAT_S).astype(int)], "sample numbers", {"rate_hz": 250}),
        (["time", "ppg"], [stamped("%d/%m/%Y %H:%M")(TIME_S), WAVE], "--fps", {"rate_hz": 50}),
        (
            ["time", "bpm"],
            [stamped("%d/%m/%Y %H:%M")(SECONDS), true_bpm(SECONDS)],
            "2 different stamps.*reference_hz",
            {"rate_hz": 1},
        ),
        (["time", "ppg"], [(90_000 * TIME_S).round(), WAVE], "1800, in a unit", {"rate_hz": 50}),
        (["pleth"], [WAVE], "reference_hz", {"rate_hz": 50}),
        (["pulse"], [true_bpm(SECONDS).round()], "reference_hz", {"rate_hz": 1}),
        ([], [(1000 * np.diff(BEAT_S)).round()], "name their column rr_ms", ["rr_ms"]),
        (["time", "bpm"], [TIME_S, 512 + 200 * WAVE], "name it ppg", ["time", "ppg"]),
        (["time", "bpm"], [TIME_S, 100 + 40 * WAVE], "name it ppg", ["time", "ppg"]),
        (["time", "ppg"], [TIME_S, true_bpm(TIME_S).round()], "name it bpm", ["time", "bpm"]),
        (["time", "hr"], [TIME_S, 128 + 3 * WAVE], "heart rates or a PPG", ["time", "ppg"]),
    ],
)
def test_following_a_refusals_advice_gives_the_truth(header, columns, message, remedy, tmp_path):
    path = write(tmp_path / "a.csv", header, *columns)
    with pytest.raises(RppgError, match=message):
        read_reference(path).during(np.arange(2400) / 30)
    if isinstance(remedy, list):
        write(path, remedy, *columns)
    check(read_reference(path, **remedy if isinstance(remedy, dict) else {}))


@pytest.mark.parametrize("seed", range(12))
def test_stamps_of_whole_minutes_give_the_rate_or_ask_for_it(seed, tmp_path):
    random = np.random.default_rng(seed)
    hz, start_s = random.choice([10, 25]), random.uniform(0, 60)
    time_s = start_s + np.arange(0, 20 + 25 * seed, 1 / hz)
    stamps = stamped("%Y-%m-%d %H:%M")(time_s)
    path = write(tmp_path / "a.csv", ["time", "ppg"], stamps, np.sin(7 * time_s).round(3))
    is_told = len(set(stamps)) >= 4
    if not is_told:
        with pytest.raises(RppgError, match="--fps"):
            read_traces(path)
    found = read_traces(path, Request(hz=None if is_told else hz))
    assert np.diff(found.time_s) == pytest.approx(1 / hz, rel=0.01)
    assert not found.warnings


@pytest.mark.parametrize("fps", [12, 15, 24, 25, 29.97, 30, 50, 60])
@pytest.mark.parametrize("ticks", [1e3, 90_000, 1e6, 1e7, 1e9])
def test_a_unit_is_guessed_rightly_or_asked_for(fps, ticks, tmp_path):
    time_s = np.arange(300) / fps
    columns = (ticks * time_s).round().astype(int), np.sin(7 * time_s).round(3)
    path = write(tmp_path / "a.csv", ["time", "ppg"], *columns)
    if is_odd := ticks in (90_000, 1e7):
        with pytest.raises(RppgError, match="--fps"):
            read_traces(path)
    found = read_traces(path, Request(hz=fps if is_odd else None))
    assert found.time_s == pytest.approx(time_s, abs=2e-3)


@pytest.mark.parametrize("form", ["%H:%M:%S.%f", "%M:%S.%f", "%H:%M:%S"])
def test_times_that_were_sorted_across_midnight_are_put_back(form, tmp_path):
    rows = sorted(zip(stamped(form)(TIME_S), WAVE), key=lambda row: row[0])
    check(found := read_reference(write(tmp_path / "a.csv", ["time", "ppg"], *zip(*rows))))
    assert "sorted across midnight" in found.warnings[0]


def test_a_long_pause_within_one_day_is_kept(tmp_path):
    time_s = 8 * 3600 + TIME_S + 43_100 * (TIME_S > 40)
    path = write(tmp_path / "a.csv", ["time", "ppg"], stamped("%H:%M:%S.%f")(time_s), WAVE)
    assert np.diff(read_traces(path).time_s) == pytest.approx(np.diff(time_s), abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_beats_whose_packets_came_late_are_put_back(seed, tmp_path):
    random = np.random.default_rng(seed)
    late_s = (random.uniform(1, 4, 20) * (np.arange(20) % 3 == 1))[(BEAT_S // 5).astype(int)]
    kept = (GAP_S[0] > BEAT_S) | (GAP_S[1] <= BEAT_S)
    late_s[(BEAT_S > 30) & (BEAT_S < 35)] = 0  # lateness just before a loss cannot be told from it
    stamps = stamped("%Y-%m-%dT%H:%M:%S.%f")((BEAT_S + late_s)[kept])
    interval_ms = (1000 * np.diff(BEAT_S, prepend=0)).round()[kept]
    check(read_reference(write(tmp_path / "a.csv", ["time", "ppi"], stamps, interval_ms)), True)


def test_channels_of_one_kind_are_chosen_by_their_labels(tmp_path):
    above = json.dumps(CHANNELS | {"sensor": ["RAW", "RAW"], "sampling rate": 50})
    path = write(tmp_path / "a.log", [], TIME_S * 0, SLOW, WAVE, above=f"# {above}\n")
    check(read_reference(path, column="A2"))


def test_series_along_lines_may_be_of_any_length(tmp_path):
    time_s = np.arange(30 * 900) / 30
    np.savetxt(tmp_path / "ground_truth.txt", [np.sin(7 * time_s), time_s * 0 + 67, time_s], "%.7e")
    found = read_reference(tmp_path / "ground_truth.txt")
    assert found.values == pytest.approx(np.sin(7 * time_s), abs=1e-6)
    assert found.time_s == pytest.approx(time_s, abs=1e-4)


def test_a_given_rate_keeps_gaps_and_never_overrides_silently(tmp_path):
    kept = (GAP_S[0] > TIME_S) | (GAP_S[1] <= TIME_S)
    path = write(tmp_path / "a.csv", ["time", "ppg"], TIME_S[kept], WAVE[kept])
    check(found := read_reference(path, 50), has_gap=True)
    assert not found.warnings
    write(path, ["time", "ppg"], 1.2 * TIME_S[kept], WAVE[kept])
    check(found := read_reference(path, 50), has_gap=True)
    assert "overrides" in found.warnings[0]
    check(found := read_reference(write(path, ["time", "hr"], SECONDS, true_bpm(SECONDS)), 30))
    assert "not used" in found.warnings[0]


@pytest.mark.parametrize(
    "pattern", [(0.42, 0.83), (0.7, 0.38, 1.02), (0.7, 0.7, 0.38, 1.02), (0.4, 0.8)], ids=str
)
def test_beats_that_are_uneven_as_a_rule_are_counted(pattern, tmp_path):
    path = write(tmp_path / "a.csv", ["rr_s"], np.tile(pattern, 70))
    found = window_rates(read_reference(path).during(None), CENTERS_S, 10)
    beat_s = np.append(0, np.tile(pattern, 70).cumsum())
    before, after = (np.interp(CENTERS_S + r, beat_s, range(len(beat_s))) for r in (-5, 5))
    assert found == pytest.approx(6 * (after - before))


def test_the_commands_say_what_they_took_and_take_what_they_are_told(command, tmp_path):
    steady = np.sin(7.54 * TIME_S).round(4)
    write(tmp_path / "face.csv", ["time", "ppg"], TIME_S, steady)
    path = write(tmp_path / "a.csv", ["tick", "left", "right"], 20 * TIME_S * 50, SLOW, steady)
    status, out, err = command("run", path, "--column", "right", "--time-column", "tick")
    assert (status, printed_rates(out)) == (0, [72])
    assert "'right' as a PPG, timed by 'tick' in ms" in err
    pairs = tmp_path / "pairs.csv"
    pairs.write_text("video,reference,column,time_column\nface.csv,a.csv,right,tick\n")
    assert evaluate(pairs).pooled["auto"].mae < 0.5
    assert "'right' as a PPG, timed by 'tick' in ms" in command("evaluate", pairs)[2]
    write(path, ["time", "bpm"], SECONDS, true_bpm(SECONDS))
    assert "give the file to evaluate" in command("run", path)[2]


FAST = ["packets_20.csv", "seconds.csv", "oximeter.csv", "heartpy.csv", "BVP.csv", "units.csv"]
FAST += ["opensignals.txt", "biopac.txt", "midnight.csv", "open_quote.csv", "serial.log"]
FAST += ["whole_minutes.csv", "opensignals_raw.txt"]
TOLD = {
    "whole_minutes.csv": ["--fps", 60],
    "ticks_90khz.csv": ["--fps", 30],
    "opensignals_raw.txt": ["--column", "A2"],
}


@pytest.mark.parametrize("name", [*FAST, "zeros.csv", "ticks_90khz.csv"])
def test_real_waves_give_their_rates(name, data, command):
    path, told = data / "exports" / name, TOLD.get(name, [])
    if "--fps" in told:
        assert "--fps" in command("run", path)[2]
    status, out, _ = command("run", path, *told)
    assert status == 0
    assert printed_rates(out) == [pytest.approx(125.5 if name in FAST else 62, abs=2)]


def test_a_real_table_is_read_past_its_open_quote(data):
    assert read_traces(data / "exports/open_quote.csv").time_s[-1] == pytest.approx(68.4, abs=0.1)


@pytest.mark.parametrize(
    "name", ["IBI.csv", "Polar_RR.txt", "Polar_Sense_PPI.txt", "finger_out.csv"]
)
def test_real_rates_and_intervals_follow_the_ecg(name, data):
    beat_s, bpm = np.loadtxt(data / "traces/face/P1H1.ref.csv", delimiter=",", skiprows=1).T
    perfect = np.sin(
        2 * np.pi * np.interp(np.arange(3600) / 30, beat_s - beat_s[0], bpm).cumsum() / 1800
    )
    with warnings.catch_warnings(action="ignore"):
        [found] = score_waveforms([perfect], [data / "exports" / name], fps=30).recordings
    assert found.windows > 70
    assert np.abs(found.comparison.bpm - found.comparison.reference_bpm).max() < 5


WORDS = [
    "time",
    "Date",
    "ppg",
    "hr",
    "pulse",
    "rr",
    "beats",
    "ecg",
    "r",
    "g",
    "b",
    "value",
    "ms",
    "CH1",
]
CELLS = ["", "0", "1", "72", "255", "0.5", "800", "-1", "1e300", "1e-300", "nan", "x", str(START)]
CELLS += ["10:15:52", "23:59:59.9", "9:99 pm", "3/9/2026", "31/31/99 1:00", '"', "{", "1,5"]
LINES = ["fs=0", "Sample rate: 1e-99", "2 channels", '{"a": ["ppg"]}', "Channels: hr", "sep=;"]


@given(st.integers(0, 2**32))
def test_any_table_gives_a_result_or_our_error(tmp_path_factory, seed):
    random, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "fuzz.csv"
    for _ in range(10):
        width, count = random.integers(1, 5), random.choice([0, 1, 2, 7, 200])
        steps = random.choice([0, 1, 0.02, 700, -1], (width, 1)) * (
            np.arange(count) // random.integers(1, 9)
        )
        columns = [
            own if random.random() < 0.5 else random.choice(random.choice(CELLS, 2), count)
            for own in steps
        ]
        above = "".join(line + "\n" for line in random.choice(LINES + CELLS, random.integers(3)))
        write(path, [*random.choice(WORDS, width)][: random.integers(9)], *columns, above=above)
        with warnings.catch_warnings(action="error"):
            with contextlib.suppress(RppgError):
                found = read_reference(path, random.choice([None, 30])).during(np.arange(200) / 30)
                assert (np.diff(found.time_s) >= 0).all()
            with contextlib.suppress(RppgError):
                assert read_traces(path).values.ndim
