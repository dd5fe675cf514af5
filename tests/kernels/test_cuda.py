"""The Triton kernel, checked in the three ways that need no GPU."""

import os
import subprocess
import sys

import pytest
import torch

from rppg_torch._kernels import dispatch
from rppg_torch.functional._pool import plain_sums

triton = pytest.importorskip("triton")

INTERPRETED = """
import itertools, torch
from rppg_torch._kernels import cuda
from rppg_torch.functional._pool import plain_sums
torch.manual_seed(0)
boxes = torch.tensor([[[-3.5, 1.25, 17.5, 40.75], [0, 0, 0, 0], [5, 50, 9, 60], [-9, -9, -1, -1]]])
boxes = boxes.repeat(2, 1, 1)
boxes[1, 0] += 2.5
for dtype, luv, skin in itertools.product([torch.uint8, torch.uint16], [0, 1], [0, 1]):
    values = torch.randint(256, (2, 36, 20, 3)) * (torch.iinfo(dtype).max // 255)
    frames, grid = values.to(dtype).permute(0, 3, 1, 2), (1, 2) if luv else (2, 1)
    expected = plain_sums(frames, boxes, None, grid=grid, luv=luv, skin=skin)
    found = cuda.sums(frames, boxes, grid, luv, skin)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)
"""


def test_its_values_agree_with_torch_in_the_interpreter():
    subprocess.run(
        [sys.executable, "-c", INTERPRETED], env=os.environ | {"TRITON_INTERPRET": "1"}, check=True
    )


@pytest.mark.parametrize(("pixels", "on"), [("*u8", True), ("*u16", False)])
def test_it_compiles_for_sm_80(pixels, on):
    from triton.backends.compiler import GPUTarget

    from rppg_torch._kernels.cuda import pool_kernel

    constants = {"PEAK": 255.0, "LUV": on, "SKIN": on, "TILE_H": 8, "TILE_W": 64}
    signature = {name: "i64" if "stride" in name else "i32" for name in pool_kernel.arg_names}
    signature |= {"frames": pixels, "boxes": "*fp32", "out": "*fp32"} | dict.fromkeys(
        constants, "constexpr"
    )
    source = triton.compiler.ASTSource(pool_kernel, signature, constants)
    assert triton.compile(source, target=GPUTarget("cuda", 80, 32)).asm["cubin"]


@pytest.mark.parametrize("offset", [0, 0.1])
def test_first_use_trusts_a_match_and_falls_back_on_a_mismatch(offset, monkeypatch, recwarn):
    def definition(*inputs):
        return plain_sums(*inputs, grid=(1, 1), luv=True, skin=True)

    monkeypatch.setattr(dispatch, "_trusted", {})
    monkeypatch.setattr(
        "rppg_torch._kernels.cuda.sums", lambda f, b, *_: definition(f, b, None) + offset
    )
    frames, boxes = torch.zeros(1, 3, 4, 4, dtype=torch.uint8), torch.tensor([[[0.0, 0, 4, 4]]])
    for _ in range(2):
        found = dispatch.checked_gpu_sums(frames, boxes, (1, 1), True, True, definition)
        assert (found is None) == bool(offset)
    assert sum("plain torch" in str(each.message) for each in recwarn) == bool(offset)
