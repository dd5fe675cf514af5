"""`live` with a camera that waits for nobody, and on a terminal."""

import re
import sys
import threading
import time
from itertools import pairwise

import cv2
import numpy as np
import pytest

from rppg_torch import VideoError
from rppg_torch.cli import live
from rppg_torch.pipeline.live import Estimate
from rppg_torch.report.monitor import Monitor
from rppg_torch.video import camera
from tests.helpers import BPM


class Capture:
    """Stands for OpenCV's, with 50 numbered frames."""

    def __init__(self, index):
        self.count, self.has_ended, self.released = 0, threading.Event(), False

    def isOpened(self):
        return True

    def read(self):
        if self.count == 50:
            self.has_ended.set()
            return False, None
        self.count += 1
        return True, np.full((4, 4, 3), self.count, np.uint8)

    def get(self, _):
        return 40 * self.count

    def release(self):
        self.released = True


@pytest.mark.parametrize("room", [100, 10])
def test_frames_are_fetched_while_the_caller_is_busy_up_to_a_bound(room, monkeypatch):
    monkeypatch.setattr(cv2, "VideoCapture", Capture)
    monkeypatch.setattr(camera, "WAITING_BYTES", room * 48)
    times_s = []
    with camera.CameraReader(0) as reader, pytest.raises(VideoError, match="stopped giving"):
        for frame in reader.frames():
            assert reader._capture.has_ended.wait(10)
            times_s.append(frame.time_s[0])
    kept = min(room, 49)
    assert times_s[-kept:] == pytest.approx(0.04 * np.arange(50 - kept, 50))
    assert reader._capture.released
    assert [int(text.split()[0]) for text in reader.warnings] == [50 - len(times_s)] * (room < 50)


def test_closing_stops_a_camera_that_would_go_on(monkeypatch):
    monkeypatch.setattr(cv2, "VideoCapture", Capture)
    monkeypatch.setattr(
        Capture, "read", lambda _: (time.sleep(0.001) or True, np.zeros((4, 4, 3), np.uint8))
    )
    with camera.CameraReader(0) as reader:
        next(reader.frames())
    assert not [each for each in threading.enumerate() if "camera" in each.name]


@pytest.mark.parametrize("platform", ["darwin", "linux"])
def test_on_a_mac_the_error_names_the_permission(platform, monkeypatch):
    monkeypatch.setattr(cv2, "VideoCapture", Capture)
    monkeypatch.setattr(Capture, "isOpened", lambda _: False)
    monkeypatch.setattr(sys, "platform", platform)
    with pytest.raises(VideoError, match="cannot be opened") as caught:
        camera.CameraReader(0)
    assert ("Privacy & Security > Camera" in str(caught.value)) == (platform == "darwin")


def test_a_terminal_gets_one_picture_that_is_drawn_over(clip, command, monkeypatch):
    waits = []
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(live.terminal, "can_redraw", lambda: True)
    monkeypatch.setattr(live.time, "sleep", waits.append)
    status, out, _ = command("live", clip)
    screens = re.split(r"\r\x1b\[2K", out)[1:]
    assert (status, len(waits), out.endswith("\x1b[?25h")) == (0, 240, True)  # shows the cursor
    for earlier, later in pairwise(screens):
        assert later.count("\x1b[1A") == earlier.count("\n")  # goes up a line
    assert float(re.search(r"(\d+) bpm +█", screens[-1])[1]) == pytest.approx(BPM, abs=1)
    assert "\x1b" not in command("live", clip, "--json")[1]


def sine_at_10_s(has_unicode=True, **found):
    monitor = Monitor(has_unicode)
    found = {"time_s": 10, "bpm": 60, "confidence": 0.95, "reliable": True} | found
    monitor.update(Estimate(**found), np.cos(2 * np.pi * (np.arange(300) + 1) / 30), 30)
    return monitor


def test_the_wave_has_a_crest_for_each_beat_and_runs_between_estimates():
    def crests(now_s):
        top = sine_at_10_s(has_unicode=False).lines(now_s, 121, 24)[1]
        return [np.mean(run.span()) for run in re.finditer(r"\*+", top)]

    assert crests(10.5) == pytest.approx([10, 30, 50, 70, 90, 110], abs=1)
    assert crests(10.75) == pytest.approx([5, 25, 45, 65, 85, 105], abs=1)


@pytest.mark.parametrize(("columns", "rows"), [(80, 24), (30, 8), (200, 60), (5, 2), (0, 0)])
def test_advice_comes_with_no_number_and_fits_any_terminal(columns, rows):
    monitor = sine_at_10_s(confidence=0.2, reliable=False, advice=("Add light from the front.",))
    lines = monitor.lines(10, columns, rows)
    assert len(lines) < max(rows, 2)
    assert max(map(len, lines)) < max(columns, 2)
    assert "60" not in "".join(lines)
    assert ("Add light from the front." in lines) == (columns >= 30)
