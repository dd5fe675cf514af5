"""What `make gpu` prints."""

import pytest
import torch

from benchmarks import gpu


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_with_no_gpu_it_says_so_and_fails(capsys):
    assert gpu.main() == 1
    assert capsys.readouterr().out.startswith("There is no GPU")


def test_the_report_has_the_machine_the_ratios_and_each_failure(capsys, monkeypatch):
    printed = iter(
        [
            (False, ["..F", "FAILED tests/a.py::test_b[cuda] - boom", "1 failed, 2 passed"]),
            (True, ["....", "| CWT | PyWavelets | 1 ms | 4 ms | 4.00 | 3 |", "4 passed"]),
        ]
    )
    monkeypatch.setattr(gpu, "_pytest", lambda *_: next(printed))
    assert gpu.main("cpu") == 1
    out = capsys.readouterr().out
    for part in (
        "| torch | 2.",
        "| Tests | 1 failed, 2 passed |",
        "| CWT |",
        "test_b[cuda] - boom",
    ):
        assert part in out
