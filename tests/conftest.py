import os

import pytest
import torch
from hypothesis import HealthCheck, settings
from torch._subclasses.fake_tensor import FakeTensorMode

from rppg_torch import analyze
from rppg_torch.cli import main
from rppg_torch.synthetic import Face, Video
from tests.helpers import BPM, small

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def frames():
    """8 s of a face at `BPM`, `(240, 120, 160, 3)`."""
    return small().to_numpy()


@pytest.fixture(scope="session")
def clip(tmp_path_factory):
    """The same as an H.264 file."""
    return small().write(tmp_path_factory.mktemp("clip") / "clip.mp4")


@pytest.fixture(scope="session")
def long_clip(tmp_path_factory):
    video = Video(Face(bpm=BPM, breaths_per_min=15, amplitude=0.02), duration_s=36, size=(120, 160))
    return video.write(tmp_path_factory.mktemp("clip") / "long.mp4", crf=0)


@pytest.fixture(scope="session")
def measurement(long_clip):
    return analyze(long_clip, map_cell_px=4)


@pytest.fixture
def fake_cuda():
    """A mode in which CUDA tensors have shapes and no bytes."""
    try:
        with FakeTensorMode():
            (torch.empty(2, device="cuda")[..., :1].isfinite() + 1).sum()
    except (RuntimeError, AssertionError):
        assert not os.environ.get("CI"), "CI's torch must be able to fake a GPU"
        pytest.skip("this torch cannot fake a GPU with no driver")
    return FakeTensorMode(allow_non_fake_inputs=True)


@pytest.fixture
def command(capsys):
    """Run the command in this process; return its status, output and errors."""

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
