"""The built package, used from another folder with no extra."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import cv2
import pytest
import torch

import rppg_torch.functional as F
from rppg_torch import RppgError, analyze
from rppg_torch._system import extras
from rppg_torch.collection import batch
from rppg_torch.faces import viola_jones
from tests.helpers import BPM, printed_rates

ROOT = Path(__file__).parents[1]
EXTRAS = ("torchaudio", "decord", "ray", "h5py", "huggingface_hub")
EXTRAS += ("sklearn", "skimage", "pywt", "pytest")


def test_the_wheel_runs_the_main_job_with_no_extras(clip, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "rppg_torch", source / "rppg_torch", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source], check=True)
    subprocess.run(
        [*pip, "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl")], check=True
    )
    for name in EXTRAS:
        (site / f"{name}.py").write_text("raise ImportError('not installed')")
    command, environment = (
        [site / "bin/rppg-torch", "run", clip],
        os.environ | {"PYTHONPATH": str(site)},
    )
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert printed_rates(printed) == pytest.approx([BPM], abs=1)
    assert list(site.glob("rppg_torch/_kernels/cpu/__pycache__/*.nbi")), (
        "the installed copy did not run"
    )
    assert (site / "rppg_torch/py.typed").exists()


@pytest.mark.parametrize("failure", [ImportError, OSError])
@pytest.mark.parametrize(
    ("extra", "use"),
    [
        ("torchaudio", lambda clip, out: F.bandpass(torch.zeros(9), fps=30, causal=True)),
        ("decord", lambda clip, out: analyze(clip, decoder="decord")),
        ("ray", lambda clip, out: batch(clip, out, engine="ray")),
        ("yunet", lambda clip, out: analyze(clip, face_model="yunet")),
        ("hdf5", lambda clip, out: analyze(shutil.copy(clip, out / "data.hdf5"))),
    ],
)
def test_a_missing_or_broken_extra_says_what_to_install(
    extra, use, failure, clip, tmp_path, monkeypatch
):
    def fail(name):
        raise failure(name)

    monkeypatch.setattr(extras, "import_module", fail)
    with pytest.raises(RppgError, match=rf'pip install "\.\[{extra}\]"'):
        use(clip, tmp_path)


def test_an_opencv_with_no_cascades_is_one_line_before_any_decoding(clip, command, monkeypatch):
    monkeypatch.delattr(cv2, "CascadeClassifier")
    monkeypatch.setattr("rppg_torch.video.files.decoding.Decoding.pictures", None)
    status, _, err = command("run", clip)
    assert (status, err.count("\n"), "pip install" in err) == (1, 1, True)


def test_a_cascade_is_loaded_without_giving_opencv_its_path(tmp_path, monkeypatch):
    folder = tmp_path / os.fsdecode(b"Jos\xe9")  # which OpenCV cannot take on any system
    folder.mkdir()
    shutil.copy(viola_jones._file_of("eye"), folder)
    monkeypatch.setattr(cv2.data, "haarcascades", str(folder))
    assert not viola_jones._load("eye").empty()
