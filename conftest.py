"""What the tests, the doctests and the benchmarks share."""

import ctypes
import os
import platform
from pathlib import Path

import pytest
import torch

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available()

if "PYTEST_XDIST_WORKER" in os.environ:  # the cores are already taken, one by each worker
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"
    if platform.libc_ver()[0] == "glibc":  # keep freed memory: faulting it in again is slow
        for option, size in ((M_MMAP_THRESHOLD, 2**25), (M_TRIM_THRESHOLD, 2**29)):
            ctypes.CDLL(None).mallopt(option, size)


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
