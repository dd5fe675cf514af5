import csv
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from rppg_torch import analyze_traces, report
from rppg_torch._system.files import write_csv
from rppg_torch.report import plots, write_html


@pytest.mark.parametrize(
    "name", [n for n in report.__all__ if n.startswith("plot") and "bland" not in n]
)
def test_a_plot_draws_on_the_axes_that_it_is_given(name, measurement):
    ax = Figure().subplots()
    assert getattr(report, name)(measurement, ax) is ax
    assert ax.lines or ax.images


def test_doubtful_stretches_are_shaded(measurement):
    windows = measurement.windows
    doubtful = replace(
        measurement, windows=replace(windows, reliable=(windows.time_s - 15).abs() > 2)
    )
    [shade] = report.plot_spectrogram(doubtful, Figure().subplots()).patches
    corners = shade.get_patch_transform().transform(shade.get_path().vertices)
    assert set(corners[:, 0]) == {12.5, 17.5}


def test_bland_altman_draws_the_bias_and_the_limits():
    ax = report.plot_bland_altman(
        torch.tensor([61, 73, 85, np.nan]), [60, 70, 80, 90], Figure().subplots()
    )
    assert [line.get_ydata()[0] for line in ax.lines[1:]] == pytest.approx([3, 3 - 3.92, 3 + 3.92])


def test_the_page_is_self_contained_and_a_name_stays_text(measurement, tmp_path):
    # A file's name cannot hold a slash, so this one lies in a folder named "<b>x<".
    report.write_html(
        replace(measurement, source="<b>x</b>.mp4", warnings=("<i>",)), tmp_path / "a.html"
    )
    page = (tmp_path / "a.html").read_text()
    assert "<h1>Pulse in &lt;b&gt;x&lt;/b&gt;.mp4</h1>" in page
    assert "<b>" not in page
    assert "<i>" not in page
    assert page.count("src=") == page.count('src="data:image/png') == 9
    assert "not a medical device" in page


def test_text_is_no_formula_and_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "a.csv", ["a"], [["=1", "+1", "-x", "@x", " =1", -1.5, np.nan, "a,\n"]])
    with (tmp_path / "a.csv").open(newline="") as file:
        assert list(csv.reader(file))[1] == ["'=1", "'+1", "'-x", "'@x", "' =1", "-1.5", "", "a,\n"]


@pytest.mark.parametrize("end_bpm", [62, 120])
def test_a_long_recording_leads_with_its_rate_over_time_and_shows_single_beats(
    end_bpm, tmp_path, monkeypatch
):
    turns = np.linspace(60, end_bpm, 3000).cumsum() / 600
    found, shown_s = analyze_traces(np.sin(2 * np.pi * turns), fps=10), {}

    def png(draw, size):
        draw(ax := Figure(size).subplots())
        shown_s[ax.get_ylabel()] = np.ptp(ax.get_xlim())
        return b""

    monkeypatch.setattr(plots, "png", png)
    write_html(found, tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    head = re.search(r'class="answer">(.*?) beats', page)[1]
    expected = [61] if end_bpm == 62 else [64, 116]
    assert [*map(int, head.split(" to "))] == pytest.approx(expected, abs=1)
    assert page.index("Heart rate over time") < page.index("<table>")
    assert [shown_s["Pulse"], shown_s["Beats a minute"]] == pytest.approx([10, 300])
