import csv
import json
import re
import subprocess
import sys

import cv2
import pytest

from rppg_torch import Measurement
from tests.helpers import BPM, printed_rates, small


def test_run_says_the_rate_and_writes_every_file(long_clip, command, tmp_path):
    flags = [
        part
        for flag in ("csv", "signals", "report", "save")
        for part in (f"--{flag}", tmp_path / flag)
    ]
    status, out, err = command("run", long_clip, *flags)
    assert (status, err) == (0, "")
    assert printed_rates(out) == pytest.approx([BPM], abs=1)
    assert re.search(r"Breathing: +1[45]\.\d a minute", out)
    assert re.search(r"mean interval 7[78]\d ± \d ms, SDNN 1\d ± \d ms", out)
    with (tmp_path / "csv").open() as windows, (tmp_path / "signals").open() as signals:
        rates = [float(row["bpm"]) for row in csv.DictReader(windows)]
        assert len([float(row["breathing"]) for row in csv.DictReader(signals)]) == 1080
    assert rates == pytest.approx(Measurement.load(tmp_path / "save").windows.bpm.tolist())
    assert "Where the pulse shows" in (tmp_path / "report").read_text()


def test_json_and_the_summary_of_a_batch_have_the_vital_signs(long_clip, command, tmp_path):
    [found] = json.loads(command("run", long_clip, "--json")[1])["measurements"]
    assert found["breathing"]["windows"]["per_min"] == pytest.approx([15] * 7, abs=1)
    command("batch", long_clip, "--out", tmp_path)
    [row] = csv.DictReader((tmp_path / "summary.csv").read_text().splitlines())
    assert float(row["breaths_per_min"]) == round(found["breathing"]["per_min"], 1)
    assert float(row["sdnn_ms"]) == round(found["variability"]["sdnn_ms"], 1)


def test_no_pulse_is_said_in_words_with_no_number(command, tmp_path):
    status, out, _ = command("run", small(amplitude=0).write(tmp_path / "a.mp4"))
    assert status == 0
    assert "no reliable pulse" in out
    assert "bpm" not in out


def test_json_has_null_for_nan_and_a_measurement_per_region(command, tmp_path):
    path = small(20, 10, absent_s=(12, 99)).write(tmp_path / "a.mp4")
    status, out, _ = command("run", path, "--json", "--roi", "face", "--roi", "0,0,20,20")
    face, wall = json.loads(out, parse_constant=pytest.fail)["measurements"]
    assert (status, round(face["bpm"]), face["reliable"], wall["reliable"]) == (0, BPM, True, False)
    assert face["windows"]["bpm"][-1] is None


@pytest.mark.parametrize(
    "arguments",
    [
        "",
        "run",
        "run a.mp4 --method magic",
        "run a.mp4 --roi 1,2,3",
        "run a.mp4 --fps 0",
        "run a.mp4 --csv a.mp4",
        "batch a --out b --shard 2/2",
        "batch a --out b --address c",
    ],
)
def test_bad_usage_exits_with_two(arguments, command):
    assert command(*arguments.split())[:2] == (2, "")


def test_an_unwritable_output_loses_no_result(clip, command, tmp_path):
    status, out, err = command("run", clip, "--csv", tmp_path / "absent/a.csv")
    assert (status, err.count("\n")) == (1, 1)
    assert printed_rates(out) == pytest.approx([BPM], abs=1)
    assert "absent/a.csv" in err


def test_a_name_cannot_steer_the_terminal(command):
    assert (
        command("run", "\x1b[2J\n.mp4")[2]
        == "rppg-torch: \\x1b[2J\\n.mp4 does not exist; check the path\n"
    )


def test_a_terminal_gets_a_progress_bar(clip, command, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "Seconds read" in command("run", clip)[2]


def test_live_reads_a_file_or_a_camera(clip, command, monkeypatch):
    lines = [json.loads(line) for line in command("live", clip, "--json")[1].splitlines()]
    assert [round(line["time_s"]) for line in lines] == [5, 6, 7]
    assert [line["bpm"] for line in lines] == pytest.approx([BPM] * 3, abs=1)
    capture = cv2.VideoCapture
    monkeypatch.setattr(
        cv2, "VideoCapture", lambda index: capture(str(clip)) if index == 0 else capture()
    )
    status, out, err = command("live")
    assert (status, out.count("\n"), "stopped giving frames" in err) == (1, 3, True)
    assert float(re.findall(r"([\d.]+) bpm", out)[-1]) == pytest.approx(BPM, abs=1)
    assert "camera 3 cannot be opened" in command("live", 3)[2]


def test_help_loads_no_torch_and_functional_loads_no_decoder():
    script = """
import sys
from rppg_torch.cli import make_parser
make_parser().format_help()
assert "torch" not in sys.modules
import rppg_torch.functional, rppg_torch.nn
assert not {"av", "cv2", "matplotlib", "numba", "scipy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
