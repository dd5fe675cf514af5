"""No kernel has run on a GPU, so each is compared with its definition there on first use."""

import warnings
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch

T = TypeVar("T")

COMPARISON: dict[str, Any] = {
    "atol": 1e-3,
    "rtol": 1e-3,
    "check_device": False,
    "check_dtype": False,
}
_trusted: dict[Hashable, bool] = {}


def apart(function: Callable[[], T], device: torch.device) -> T:
    """Call it on a thread of its own, in the present stream.

    Autocast, a compiler's dispatch mode and hooks for saved tensors all belong to a thread, and
    each would change a definition's result or break its derivative.
    """
    stream = torch.cuda.current_stream(device) if device.type == "cuda" else None

    def call() -> T:
        # The device's own thread for derivatives may be the one that waits for this.
        with torch.cuda.stream(stream), torch.autograd.set_multithreading_enabled(False):
            return function()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()


def exact(values: torch.Tensor) -> torch.Tensor:
    """Return it as a definition takes it in a check: no setting lowers float64's precision."""
    return values.cpu().double()


def checked(
    variant: Hashable,
    device: torch.device,
    probe: Callable[[], tuple[object, object]],
    run: Callable[[], T],
) -> T | None:
    """Return `run()` if the two results of `probe` agree for this `variant`, and otherwise None."""
    variant = (variant, device)
    if _trusted.get(variant) is False:
        return None
    try:
        if variant not in _trusted:
            torch.testing.assert_close(*apart(probe, device), **COMPARISON)
            _trusted[variant] = True
        return run()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # no Triton, no compiler, an old GPU, or a mismatch
        _trusted[variant] = False
        cause = str(error).partition("\n")[0]
        warnings.warn(f"a CUDA kernel failed ({cause}); a slower way is used", stacklevel=2)
        return None
