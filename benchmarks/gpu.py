"""A GPU's tests and speed, as a report to send to the project: make gpu

It needs no recording. `python -m benchmarks.gpu cpu` makes the same report of the CPU.
"""

import os
import platform
import re
import subprocess
import sys
from importlib import metadata

import torch

import rppg_torch
from rppg_torch.video.files import hardware

NO_GPU = (
    "There is no GPU that torch can use, so nothing was run. If this machine has an NVIDIA GPU, "
    "see docs/installing.md."
)
# These need no long video, and between them use every kernel and the decoder.
FILE_RACES = ("test_analyze", "test_batch", "test_the_tensor_functions", "test_track_boxes")
RACES = (
    *(f"benchmarks/test_files.py::{name}" for name in FILE_RACES),
    "benchmarks/test_pixels.py",
    "benchmarks/test_signals.py",
)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def machine(device: str) -> dict[str, str]:
    facts = {
        "rppg-torch": rppg_torch.__version__,
        "System": f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores",
        "Python": platform.python_version(),
        **{package: _version(package) for package in ("torch", "triton", "av", "numba")},
    }
    if device == "cuda":
        facts["GPU"] = f"{torch.cuda.get_device_name()}, CUDA {torch.version.cuda}"
        facts["Its decoder"] = hardware.fault(0) or "matches software"
    return facts


def _pytest(device: str, *arguments: str) -> tuple[bool, list[str]]:
    """Return whether all passed, and the lines that it printed."""
    command = [sys.executable, "-m", "pytest", "-q", "--tb=no", "-rfE", "--only-device", device]
    environment = os.environ | {"RPPG_TEST_DATA": "", "COLUMNS": "200"}
    done = subprocess.run([*command, *arguments], env=environment, capture_output=True, text=True)
    return not done.returncode, (done.stderr + done.stdout).splitlines()


def main(device: str = "cuda") -> int:
    if device == "cuda" and not torch.cuda.is_available():
        print(NO_GPU)
        return 1
    print("Testing, and then timing. That takes a few minutes.", file=sys.stderr)
    tests_pass, tests = _pytest(device, "-n", "2", "tests")
    races_pass, races = _pytest(device, "--drawn", *RACES)
    facts = machine(device) | {"Tests": tests[-1], "Benchmarks": races[-1]}
    print("| What | Found |\n|---|---|", *(f"| {k} | {x} |" for k, x in facts.items()), sep="\n")
    print("", *(line for line in races if line.startswith("|")), "", sep="\n")
    for line in dict.fromkeys(tests + races):
        if re.match("FAILED|ERROR", line) or "a slower way is used" in line:
            print(line.strip())
    return 0 if tests_pass and races_pass else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:2]))
