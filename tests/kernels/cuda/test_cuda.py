"""The Triton kernels, checked in the three ways that need no GPU."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from rppg_torch._kernels import gpu_check

triton = pytest.importorskip("triton")
POINTERS = ("boxes", "bounds", "upstream", "out", "out_bounds", "signals", "slopes")
POINTERS += ("values", "polygons")


def test_their_values_agree_with_torch_in_the_interpreter():
    program = Path(__file__).with_name("interpreted.py")
    subprocess.run(
        [sys.executable, program], env=os.environ | {"TRITON_INTERPRET": "1"}, check=True
    )


@pytest.mark.parametrize(
    ("name", "pixels", "modes"),
    [
        ("pool_kernel", "*u8", (True, True, False)),
        ("pool_kernel", "*u16", (False, False, False)),
        ("pool_kernel", "*fp32", (True, True, True)),
        ("gradient_kernel", "*fp32", (True, True, True)),
        ("gradient_kernel", "*fp32", (False, False, False)),
        ("label_sums_kernel", "*u8", (True,)),
        ("label_spread_kernel", None, ()),
        ("polygon_sums_kernel", "*fp32", (True,)),
        ("polygon_spread_kernel", None, ()),
        ("means_kernel", "*u8", ()),
        ("means_kernel", "*u16", ()),
        ("runs_kernel", None, ()),
    ],
)
def test_they_compile_for_sm_80(name, pixels, modes):
    from triton.backends.compiler import GPUTarget

    from rppg_torch._kernels.cuda import labels, planes, polygons, pool, sequences

    kernel = (vars(pool) | vars(planes) | vars(sequences) | vars(labels) | vars(polygons))[name]
    constants = {
        "PEAK": 255.0,
        "MASK": all(modes),
        "TILE_H": 8,
        "TILE_W": 64,
        **planes.TILE,
        **dict(zip(("LUV", "SKIN", "SOFT"), modes)),
    }
    constants = {key: value for key, value in constants.items() if key in kernel.arg_names}
    kinds = dict.fromkeys(POINTERS, "*fp32") | dict.fromkeys(constants, "constexpr")
    kinds |= {"frames": pixels, "ends": "*i1", "sharpness": "fp32", "change": "fp32"}
    kinds |= {"masks": "*u8", "labels": "*i64", "extents": "*i32"}
    signature = {
        key: kinds.get(key, "i64" if "stride" in key else "i32") for key in kernel.arg_names
    }
    source = triton.compiler.ASTSource(kernel, signature, constants)
    assert triton.compile(source, target=GPUTarget("cuda", 80, 32)).asm["cubin"]


def test_videos_of_other_sizes_compile_no_kernel_again(monkeypatch):
    from triton.backends.compiler import GPUTarget
    from triton.compiler import make_backend

    from rppg_torch._kernels.cuda import labels, planes, pool

    if "do_not_specialize_on_alignment" not in vars(planes.means_kernel):
        pytest.skip("this Triton tells its variants apart in another way")
    backend, variants = make_backend(GPUTarget("cuda", 80, 32)), set()

    def launch(kernel, *arguments, grid, warmup, **options):
        bind = triton.runtime.jit.create_function_from_signature(
            kernel.signature, kernel.params, backend
        )
        variants.add((kernel.__name__, str(bind(*arguments, **options)[1])))

    monkeypatch.setattr(triton.JITFunction, "run", launch)
    for count, height, width in ((1, 480, 640), (16, 270, 481), (7, 96, 130)):
        frames = torch.zeros(count, 3, height + 1, width, dtype=torch.uint8)[..., 1:, :]
        boxes = torch.zeros(count, count, 4)
        planes.means(frames[:, 1], boxes, (count, 16))
        pool.sums(frames, boxes, None, (count, 1), False, 0)
        labels.sums(frames, frames[:, 0], count, False)
    assert len(variants) == 3


@pytest.mark.parametrize("offset", [0, 0.1])
def test_first_use_trusts_a_match_and_falls_back_on_a_mismatch(offset, monkeypatch, recwarn):
    probes = []

    def probe():
        probes.append(offset)
        return torch.ones(3) + offset, torch.ones(3)

    monkeypatch.setattr(gpu_check, "_trusted", {})
    for _ in range(2):
        assert gpu_check.checked("variant", torch.device("cpu"), probe, lambda: "ran") == (
            None if offset else "ran"
        )
    assert len(probes) == 1
    assert sum("a slower way" in str(each.message) for each in recwarn) == bool(offset)
