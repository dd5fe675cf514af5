"""What an Apple GPU lacks is not asked of it. The CPU stands in, since none is at hand."""

import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import rppg_torch.functional as F
from rppg_torch import read_video
from rppg_torch._core import precision
from tests.table import CASES, cast, label

MISSING = {"nanmedian", "cummax", "_cummax_helper", "take", "_linalg_eigh"}  # in torch 2.5
GATHERS = {"gather", "index_select", "scatter", "scatter_add"}


class Watch(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        name, result = operation.overloadpacket.__name__, operation(*arguments, **options or {})
        assert name not in MISSING
        assert name not in GATHERS or not arguments[0].is_complex()
        dtypes = [getattr(each, "dtype", None) for each in tree_leaves(result)]
        assert torch.float64 not in dtypes or name == "lift_fresh"  # NumPy's data, on the host
        return result


def as_on_apple(monkeypatch):
    original = precision.is_apple
    for name, module in [*sys.modules.items()]:
        if name.startswith("rppg_torch.") and getattr(module, "is_apple", None) is original:
            monkeypatch.setattr(module, "is_apple", lambda value: True)
        if name.startswith("rppg_torch.functional") and hasattr(module, "is_plain_cpu"):
            monkeypatch.setattr(module, "is_plain_cpu", lambda value: False)


@pytest.mark.parametrize("case", CASES, ids=label)
def test_every_function_gives_the_same_without_them(case, monkeypatch):
    inputs = cast(case.inputs, torch.float32)
    expected = case(*inputs)
    as_on_apple(monkeypatch)
    with Watch():
        found = case(*inputs)
    torch.testing.assert_close(found, expected, atol=0.02, rtol=0.01, equal_nan=True)


def test_unix_times_in_float64_keep_their_precision(monkeypatch):
    time_s, signal = 1.7e9 + torch.arange(90, dtype=torch.float64) / 30, torch.arange(90.0)
    as_on_apple(monkeypatch)
    assert precision.beside(time_s, signal).dtype == torch.float32
    torch.testing.assert_close(F.resample(signal, time_s, fps=15), signal[::2], atol=1e-3, rtol=0)


def test_deep_video_is_given_as_floats(monkeypatch):
    video = torch.randint(65536, (5, 3, 8, 8)).to(torch.uint16)
    as_on_apple(monkeypatch)
    torch.testing.assert_close(read_video(video, fps=30).video, video.float() / 65535)
