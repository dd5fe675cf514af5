"""The choice between the plain torch definitions and their fast paths."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

TOLERANCE = 1e-3  # between a kernel and the definition
_trusted: dict[tuple[object, ...], bool] = {}  # whether each GPU variant matched on first use


def is_transformed() -> bool:
    """Say whether a compiler, a tracer, `vmap` or `func.grad` is following the computation."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    return torch._C._are_functorch_transforms_active()


def is_free_to_read(values: Tensor) -> bool:
    """Say whether `values` are real bytes on the CPU, so that a look at them stalls nothing."""
    return not is_transformed() and type(values) in (Tensor, torch.nn.Parameter) and values.is_cpu


def is_plain_cpu(values: Tensor) -> bool:
    """Say whether `values` are real bytes on the CPU whose use nothing records."""
    return is_free_to_read(values) and not values.requires_grad


def large_empty(shape: tuple[int, ...], other: Tensor) -> Tensor:
    """Allocate through NumPy, which asks for huge pages: a large result faults far less."""
    return torch.from_numpy(np.empty(shape, other.new_empty(0).numpy().dtype))


def fused_sums(
    frames: Tensor,
    boxes: Tensor,
    grid: tuple[int, int],
    luv: bool,
    skin: bool,
    definition: Callable[..., Tensor],
) -> Tensor | None:
    """Return `definition(frames, boxes, None)` from a kernel, or None if none applies."""
    is_real = type(frames) is Tensor and type(boxes) is Tensor  # a fake tensor has no bytes
    if frames.is_floating_point() or not is_real or not len(frames):
        return None
    if frames.device.type == "cpu":
        from rppg_torch._kernels import cpu

        return cpu.sums(frames, boxes, grid, luv, skin)
    if frames.device.type == "cuda":
        return checked_gpu_sums(frames, boxes, grid, luv, skin, definition)
    return None


def checked_gpu_sums(
    frames: Tensor,
    boxes: Tensor,
    grid: tuple[int, int],
    luv: bool,
    skin: bool,
    definition: Callable[..., Tensor],
) -> Tensor | None:
    """Run the Triton kernel, once it has matched the definition on this device."""
    variant = (frames.device, frames.dtype, grid, luv, skin)
    if _trusted.get(variant) is False:
        return None
    try:
        from rppg_torch._kernels import cuda

        if variant not in _trusted:
            # Random colours, since the user's first frames may be black and prove nothing.
            seeded, peak = torch.Generator().manual_seed(0), torch.iinfo(frames.dtype).max
            probe = torch.randint(peak + 1, (2, 3, 48, 64), generator=seeded, device="cpu")
            probe = probe.to(frames)
            box = boxes.new_tensor([[[-1.5, 2.25, 60.5, 45.75]]] * 2)
            found, wanted = cuda.sums(probe, box, grid, luv, skin), definition(probe, box, None)
            torch.testing.assert_close(found, wanted, atol=TOLERANCE, rtol=TOLERANCE)
            _trusted[variant] = True
        return cuda.sums(frames, boxes, grid, luv, skin)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # no Triton, no compiler, an old GPU, or a mismatch
        _trusted[variant] = False
        cause = str(error).partition("\n")[0]
        warnings.warn(f"the CUDA kernel failed ({cause}); pool uses plain torch", stacklevel=2)
        return None
