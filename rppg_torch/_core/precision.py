"""Keeping tensors on their device, and in enough precision."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

TINY = 1e-18  # guards divisions; its square is still a normal float32
_constants: dict[tuple[Any, ...], Tensor] = {}


def like(values: Any, other: Tensor) -> Tensor:
    """Return `values` on `other`'s device, in its real dtype."""
    dtype = other.real.dtype if other.is_complex() else other.dtype
    if isinstance(values, Tensor):
        return values.to(other.device, dtype)
    if isinstance(values, np.ndarray) and torch.compiler.is_compiling():  # a tensor already
        return torch.as_tensor(values).to(other.device, dtype)
    return sent(torch.tensor(values, dtype=dtype, device="cpu"), other.device)


def constant(values: Any, other: Tensor) -> Tensor:
    """`like`, for numbers that no data decide. A device gets them once, and keeps them for good.

    A CUDA graph can hold no upload, and goes on reading the same memory. Never write to it.
    """
    is_kept = type(other) is Tensor and not (other.is_cpu or torch.compiler.is_compiling())
    if isinstance(values, Tensor) or not is_kept:
        return like(values, other)
    table = np.asarray(values, float)
    key = (table.tobytes(), table.shape, other.dtype, other.device)
    if key not in _constants:
        with torch.inference_mode(False):  # a later caller may want a gradient
            found = like(table, other.new_empty(0, device="cpu")).to(other.device)
        if type(found) is not Tensor:  # a tracer's stand-in, which is of no use later
            return found
        _constants[key] = found
    return _constants[key]


def sent(values: Tensor, device: torch.device) -> Tensor:
    """Upload without waiting where that is safe. Another GPU could read `values` once freed."""
    return values.to(device, non_blocking=values.is_cpu and device.type in ("cuda", "meta"))


def is_apple(value: Tensor) -> bool:
    """Say whether it is on an Apple GPU, which has no float64 and lacks some operations."""
    return value.device.type == "mps"


def beside(values: Tensor, other: Tensor) -> Tensor:
    """Return `values` on `other`'s device, in their own dtype if that has it."""
    narrow = values.dtype == torch.float64 and is_apple(other)
    return sent(values.float() if narrow else values, other.device)


def precise(value: Tensor) -> Tensor:
    """Return `value` in the widest float that its device has."""
    return value.float() if is_apple(value) else value.double()


def without_autocast(value: Tensor) -> AbstractContextManager[object]:
    return nullcontext() if value.is_meta else torch.autocast(value.device.type, enabled=False)


def _rounds_products(value: Tensor) -> bool:
    """Say whether torch was told that it may multiply float32 matrices as TF32 or bfloat16."""
    if value.dtype != torch.float32 or is_apple(value):
        return False
    if torch.compiler.is_compiling():  # It cannot read the setting. A CPU seldom makes use of it.
        return value.is_cuda
    backend = torch.backends.cuda if value.is_cuda else torch.backends.mkldnn
    setting = getattr(getattr(backend, "matmul", None), "fp32_precision", None)  # from torch 2.9
    return (setting or torch.get_float32_matmul_precision()) not in ("none", "ieee", "highest")


def exact_product(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right` for pixels and their means, whose pulse TF32 would round away."""
    if _rounds_products(left):
        return (left.double() @ right.double()).float()
    return left @ right


def exact_einsum(equation: str, left: Tensor, right: Tensor) -> Tensor:
    """The same for `torch.einsum`."""
    if _rounds_products(left):
        return torch.einsum(equation, left.double(), right.double()).float()
    return torch.einsum(equation, left, right)
