"""The choice between the plain torch definitions and their fast paths."""

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_transformed() -> bool:
    """Say whether a compiler, a tracer, `vmap` or `func.grad` is following the computation."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    return torch._C._are_functorch_transforms_active()


def takes_operators(*values: Tensor | None) -> bool:
    """Say whether our own operators serve: they have no forward derivative, JIT trace or ONNX."""
    if torch.compiler.is_compiling():
        return not torch.onnx.is_in_onnx_export()
    stack = torch._C._functorch.get_interpreter_stack() or ()
    if torch.jit.is_tracing() or any(each.key().name == "Jvp" for each in stack):
        return False
    return bool(stack) or all(
        x is None or forward_ad.unpack_dual(x).tangent is None for x in values
    )


def is_free_to_read(values: Tensor) -> bool:
    """Say whether `values` are real bytes on the CPU, so that a look at them stalls nothing."""
    return not is_transformed() and type(values) in (Tensor, torch.nn.Parameter) and values.is_cpu


def is_plain_cpu(values: Tensor) -> bool:
    """Say whether `values` are real bytes on the CPU whose use nothing records."""
    return is_free_to_read(values) and not values.requires_grad


def is_recorded(values: Tensor) -> bool:
    """Say whether a derivative may be asked of what is made from `values`."""
    dual = forward_ad.unpack_dual
    return values.requires_grad or is_transformed() or dual(values).tangent is not None


def large_empty(shape: tuple[int, ...], other: Tensor) -> Tensor:
    """Allocate through NumPy, which asks for huge pages: a large result faults far less."""
    return torch.from_numpy(np.empty(shape, other.new_empty(0).numpy().dtype))


def takes_kernel(*values: Tensor) -> bool:
    """Say whether all are float32 on the CPU, of which no derivative can be asked."""
    return all(is_plain_cpu(x) and x.dtype == torch.float32 and not is_recorded(x) for x in values)
