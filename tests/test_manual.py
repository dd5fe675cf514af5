"""Every code block in the manual runs, and so does every example."""

import glob
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

from tests.helpers import BPM, printed_rates, small, ubfc_subject

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)


@pytest.fixture(scope="module")
def files(tmp_path_factory, clip):
    """The files that the manual's examples name."""
    folder = tmp_path_factory.mktemp("manual")
    (folder / "videos").mkdir()
    for name in ("clip.mp4", "videos/a.mp4", "videos/b.mp4"):
        shutil.copy(clip, folder / name)
    np.savetxt(
        folder / "traces.csv",
        np.c_[small().time_s, small().pulse[0]],
        header="time ppg",
        comments="",
    )
    (folder / "study.csv").write_text("video,start_s,stop_s\nclip.mp4,0,4\nclip.mp4,4,\n")
    ubfc_subject(folder / "ubfc/subject1", small(11, 15))
    return folder


def run_line(line, command):
    program, *arguments = shlex.split(line, comments=True)
    if program == "make":  # `make test` is what runs this, so it is only planned
        subprocess.run(["make", "--dry-run", "-C", ROOT, *arguments], check=True)
    if program == "make" and arguments[0] == "demo":
        video = [a.removeprefix("VIDEO=") for a in arguments[1:]]
        program, arguments = "rppg-torch", ["run", *video] if video else ["demo"]
    if program != "make":
        assert program == "rppg-torch"
        status, out, err = command(*(part for a in arguments for part in glob.glob(a) or [a]))
        assert (status, bool(out)) == (0, True), err
        if arguments[0] in ("run", "demo") and "--json" not in arguments:
            truth = BPM if arguments[0] == "run" else float(re.search(r"True rate: +(\S+)", out)[1])
            assert printed_rates(out)[:1] == pytest.approx([truth], abs=2), line


def check_the_tutorial(names):
    """Its text and its pictures' captions say what its code finds."""
    found, losses = names["found"], names["losses"]
    assert (found.answer, round(found.breathing().per_min)) == ("rate", 15)
    assert found.bpm == pytest.approx(80, abs=2)
    assert names["score"].mae < 1
    assert losses[-1] < losses[0] / 3
    drawn, shown = (
        sorted(x.name for x in y.glob("*.png")) for y in (Path(), ROOT / "docs/pictures")
    )
    assert drawn == shown
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(
    page, files, tmp_path, monkeypatch, command
):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "work"))
    text, names = page.read_text(), {}
    for language, code in FENCE.findall(text):
        assert language in ("python", "sh", "text")
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for line in code.splitlines() if language == "sh" else ():
            run_line(line, command)
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()
    if page.name == "tutorial.md":
        check_the_tutorial(names)


@pytest.fixture
def example(capsys, monkeypatch, tmp_path):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        monkeypatch.syspath_prepend(ROOT / "examples")
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return [
            [float(n) for n in re.findall(r"[\d.]+", line)]
            for line in capsys.readouterr().out.splitlines()
        ]

    assert {path.name for path in ROOT.glob("examples/*.py")} == {
        "landmark_map.py",
        "many_regions.py",
        "region_coherence.py",
        "train.py",
        "train_network.py",
        "train_on_cells.py",
        "train_unlabelled.py",
    }
    return run


def test_the_regions_example_finds_every_rate(example):
    lines = example("many_regions.py")
    assert len(lines) == 4
    assert all(found == pytest.approx([truth] * 3, abs=2) for truth, *found in lines)


def test_the_landmarks_example_draws_a_map_that_holds_the_pulse(example, tmp_path):
    assert example("landmark_map.py") == [[48, pytest.approx(72, abs=1)]]
    assert (tmp_path / "landmark_map.png").read_bytes().startswith(b"\x89PNG")


def test_the_coherence_example_finds_the_patch(example):
    [forehead], [right], [left], [chin] = example("region_coherence.py")
    assert left < 0.3 < 0.8 < min(forehead, right, chin)


@pytest.mark.parametrize("name", ["train.py", "train_on_cells.py"])
def test_a_training_example_lowers_the_held_out_error(name, example):
    [before], [after] = example(name)
    assert after < min(2, before / 5)


def test_the_networks_learn_from_real_recordings_with_and_without_labels(example, data, tmp_path):
    *_, network, auto, pos = example("train_network.py", data / "ubfc", tmp_path / "cache", 100)
    assert auto[0] < 2
    assert network[0] < pos[0]
    *_, untrained, trained = example("train_unlabelled.py", data / "ubfc", tmp_path / "cache", 60)
    assert trained[0] < 1.5
    assert trained[-1] > untrained[-1] + 30  # percent of reliable windows
