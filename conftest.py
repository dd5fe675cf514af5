"""What the tests, the doctests and the benchmarks share."""

import gc
import os
from pathlib import Path

import pytest
import torch

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available()

if "PYTEST_XDIST_WORKER" in os.environ:  # the cores are already taken, one by each worker
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENCV_FOR_THREADS_NUM"] = "1"


def pytest_addoption(parser):
    parser.addoption("--only-device", help="run only what takes the `device` fixture, on this one")
    parser.addoption("--drawn", action="store_true", help="time drawn faces, not real recordings")


def pytest_collection_modifyitems(config, items):
    def device_of(item):
        return item.callspec.params.get("device") if hasattr(item, "callspec") else None

    if wanted := config.getoption("only_device"):
        items[:] = [item for item in items if device_of(item) == wanted]


def pytest_collection_finish():
    """Spare the garbage collector the million objects of torch, its compiler and the tests."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace["torch"] = torch


@pytest.fixture(params=DEVICES)
def device(request):
    """The CPU, and the GPU when there is one."""
    return torch.device(request.param)


@pytest.fixture(scope="session")
def data():
    """The real recordings. Without them a test skips; with them, a missing file fails."""
    if not os.environ.get("RPPG_TEST_DATA"):
        pytest.skip("RPPG_TEST_DATA is not set")
    folder = Path(os.environ["RPPG_TEST_DATA"]).resolve()
    assert (folder / "ubfc").is_dir(), f"{folder} does not hold the recordings"
    return folder
