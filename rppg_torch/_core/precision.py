"""Keeping tensors on their device, and in enough precision."""

from typing import Any

import torch
from torch import Tensor

TINY = 1e-18  # guards divisions; its square is still a normal float32


def like(values: Any, other: Tensor) -> Tensor:
    """Return `values` on `other`'s device, in its real dtype."""
    dtype = other.real.dtype if other.is_complex() else other.dtype
    if isinstance(values, Tensor):
        return values.to(other.device, dtype)
    return torch.tensor(values, dtype=dtype, device="cpu").to(other.device, non_blocking=True)


def is_apple(value: Tensor) -> bool:
    """Say whether it is on an Apple GPU, which has no float64 and lacks some operations."""
    return value.device.type == "mps"


def beside(values: Tensor, other: Tensor) -> Tensor:
    """Return `values` on `other`'s device, in their own dtype if that has it."""
    narrow = values.dtype == torch.float64 and is_apple(other)
    return (values.float() if narrow else values).to(other.device, non_blocking=values.is_cpu)


def precise(value: Tensor) -> Tensor:
    """Return `value` in the widest float that its device has."""
    return value.float() if is_apple(value) else value.double()
