"""No kernel has run on a GPU, so each is compared with its definition there on first use."""

import warnings
from collections.abc import Callable, Hashable
from typing import TypeVar

import torch

T = TypeVar("T")

TOLERANCE = 1e-3
_trusted: dict[Hashable, bool] = {}


def checked(
    variant: Hashable, probe: Callable[[], tuple[object, object]], run: Callable[[], T]
) -> T | None:
    """Return `run()` if the two results of `probe` agree for this `variant`, and otherwise None."""
    if _trusted.get(variant) is False:
        return None
    try:
        if variant not in _trusted:
            torch.testing.assert_close(*probe(), atol=TOLERANCE, rtol=TOLERANCE)
            _trusted[variant] = True
        return run()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # no Triton, no compiler, an old GPU, or a mismatch
        _trusted[variant] = False
        cause = str(error).partition("\n")[0]
        warnings.warn(f"a CUDA kernel failed ({cause}); a slower way is used", stacklevel=2)
        return None
