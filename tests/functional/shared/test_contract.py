import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import rppg_torch.functional as F
from tests.table import CASES, cast, label, total

every = pytest.mark.parametrize("case", CASES, ids=label)
smooth = pytest.mark.parametrize("case", [case for case in CASES if case.smooth], ids=label)


def test_the_table_has_every_function():
    assert {case.name for case in CASES} == set(F.__all__)


@pytest.mark.parametrize("case", [case for case in CASES if case.batched], ids=label)
def test_a_batch_equals_a_loop(case, device):
    inputs = cast(case.inputs, torch.float64, device)
    looped = [torch.stack(parts) for parts in zip(*(case(*item) for item in zip(*inputs)))]
    torch.testing.assert_close(list(case(*inputs)), looped, equal_nan=True)
    nested = [x[0] for x in case(*(x.unsqueeze(0) for x in inputs))]
    torch.testing.assert_close(nested, looped, equal_nan=True)


@every
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16], ids=str)
def test_dtype_and_device_are_kept(case, dtype, device):
    inputs = cast(case.inputs, dtype, device)
    expected = inputs[0].real.dtype
    if case.name == "track_boxes":  # half precision cannot hold a fraction of a pixel
        expected = torch.promote_types(expected, torch.float32)
    for output in case(*inputs):
        assert output.device == inputs[0].device
        assert not output.is_floating_point() or output.dtype == expected


@every
def test_autocast_changes_nothing(case, device):
    inputs = cast(case.inputs, torch.float32, device)
    with torch.autocast(device.type, torch.bfloat16):
        inside = case(*inputs)
    torch.testing.assert_close(inside, case(*inputs), equal_nan=True)


@every
def test_fake_cuda_tensors_meet_no_cpu_tensor_and_no_synchronisation(case, fake_cuda):
    expected = [(x.shape, "cuda") for x in case()]
    with fake_cuda:
        inputs = [torch.empty(x.shape, dtype=x.dtype, device="cuda") for x in case.inputs]
        assert [(x.shape, x.device.type) for x in case(*inputs)] == expected


class NoUpload(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **options or {})
        if operation.overloadpacket.__name__ in ("_to_copy", "copy_"):
            assert not any(getattr(each, "is_cpu", False) for each in arguments)
        return result


@smooth
def test_both_passes_run_on_meta_and_upload_nothing_a_second_time(case):
    first, *rest = cast(case.inputs, torch.float32, "meta")
    boxes = {"boxes": case.options["boxes"].to("meta")} if "boxes" in case.options else {}
    case(first.requires_grad_(), *rest, **boxes)
    with NoUpload():
        sum(x.real.sum() for x in case(first, *rest, **boxes) if x.requires_grad).backward()
    assert first.grad.shape == first.shape


@smooth
def test_gradcheck(case, device):
    first, *rest = cast(case.inputs, torch.float64, device)
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(
        lambda x: total(case(x, *rest)),
        first.clone().requires_grad_(),
        eps=1e-8,
        atol=1e-4,
        fast_mode=True,
        nondet_tol=1e-9,
    )


@smooth
@pytest.mark.parametrize("level", [0.0, 0.5])
def test_a_flat_item_has_a_finite_gradient_and_spoils_no_other(case, level, device):
    first, *rest = cast(case.inputs, torch.float32, device)
    gradients = []
    for other in (first[1], torch.full_like(first[1], level)):
        both = torch.stack([first[0], other]).requires_grad_()
        outputs = case(both, *rest)
        gradients.append(torch.autograd.grad(total(outputs), both)[0])
    assert gradients[1].isfinite().all()
    assert gradients[1][0].abs().max() > 0
    torch.testing.assert_close(gradients[1][0], gradients[0][0])
    # These find nothing in a flat item, or take a black one for a gap.
    may_be_nan = ("beat_times", "track_boxes", *["measure_traces"] * (level == 0))
    assert case.name in may_be_nan or all(x.isfinite().all() for x in outputs)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: F.pool(torch.zeros(9, 8, 8, 3)), ValueError, r"T, 3, H, W\), got \(9, 8, 8, 3"),
        (lambda: F.pool(torch.zeros(9, 3, 8, 8).int()), TypeError, "uint8, uint16 or float"),
        (lambda: F.pool(torch.zeros(9, 3, 8, 8), boxes=torch.zeros(5, 1, 4)), ValueError, "fit"),
        (lambda: F.pool(torch.zeros(9, 3, 8, 8), grid=(4096, 4096)), ValueError, "cells"),
        (lambda: F.heart_rate([1.0], fps=30), TypeError, "Tensor"),
        (lambda: F.heart_rate(torch.zeros(9), fps=0), ValueError, "fps must be positive"),
        (lambda: F.heart_rate(torch.zeros(9), fps=1), ValueError, "below fps / 2"),
        (lambda: F.extract_pulse(torch.zeros(9, 3, 8, 8), fps=30, method="x"), ValueError, "pos"),
    ],
)
def test_wrong_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
