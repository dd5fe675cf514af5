"""The cache of compiled kernels, in a copy of the package that holds one small kernel."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rppg_torch import _kernels

HELPER = "from rppg_torch._kernels.cpu.jit import inline\n@inline\ndef answer():\n    return {}\n"
KERNEL = """
from rppg_torch._kernels import notice
from rppg_torch._kernels.cpu.jit import kernel
from rppg_torch._kernels.cpu.helper import answer
@kernel
def run():
    return answer()
notice.wanted = True
print(run())
"""


@pytest.fixture
def kernels(tmp_path):
    (folder := tmp_path / "rppg_torch/_kernels/cpu").mkdir(parents=True)
    for name in ("__init__.py", "notice.py", "cpu/__init__.py", "cpu/jit.py"):
        shutil.copy(Path(_kernels.__file__).parent / name, folder.parent / name)
    (folder.parents[1] / "__init__.py").touch()
    (folder / "helper.py").write_text(HELPER.format(1))
    (folder / "small.py").write_text(KERNEL)
    return folder


def run(kernels):
    """Return the kernel's result, and whether it had to be compiled."""
    command = [sys.executable, "-B", "-c", "import rppg_torch._kernels.cpu.small"]
    done = subprocess.run(command, cwd=kernels.parents[2], capture_output=True, check=True)
    return int(done.stdout), b"compiling" in done.stderr


def test_a_kernel_is_compiled_again_when_its_helper_changes(kernels):
    assert [run(kernels), run(kernels)] == [(1, True), (1, False)]
    (kernels / "helper.py").write_text(HELPER.format(2))
    assert run(kernels) == (2, True)


def test_an_empty_index_is_replaced_and_one_that_cannot_be_is_passed_over(kernels):
    run(kernels)
    [index] = kernels.glob("*/*.nbi")
    index.write_bytes(b"")
    assert [run(kernels), run(kernels)] == [(1, True), (1, False)]
    index.unlink()
    (index / "in the way").mkdir(parents=True)
    assert run(kernels) == (1, True)


@pytest.mark.parametrize(
    "change",
    [
        "caching.FunctionCache.__init__ = lambda self, function, locator: None",
        "caching.IndexDataCacheFile.__init__ = lambda self, **options: None",
        "caching.FunctionCache.load_overload = caching.FunctionCache.flush = None",
    ],
)
def test_a_numba_whose_cache_has_changed_still_runs_the_kernels(change, kernels):
    preamble = f"from numba.core import caching\n{change}\n"
    (kernels / "small.py").write_text(preamble + KERNEL)
    assert run(kernels) == (1, True)
