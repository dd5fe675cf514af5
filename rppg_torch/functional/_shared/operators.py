"""Registering a kernel as an operator whose tensors all start with one batch dimension."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

# `torch.library.custom_op` would import the compiler on first use, which takes a second.
_LIBRARY = torch.library.Library("rppg_torch", "DEF")


def define(schema: str, kernel: Callable[..., Any], empty_result: Callable[..., Any]) -> Any:
    name = _LIBRARY.define(schema)
    _LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
    operator = getattr(torch.ops.rppg_torch, name).default

    def mapped(info: Any, dims: Any, *arguments: Any) -> tuple[Any, Any]:
        def joined(value: Any, dim: int | None) -> Any:
            if not isinstance(value, Tensor):
                return value
            each = (
                value.expand(info.batch_size, *value.shape)
                if dim is None
                else value.movedim(dim, 0)
            )
            return each.flatten(0, 1)

        found = operator(*map(joined, arguments, dims))
        parted = tree_map(
            lambda x: x.unflatten(0, (info.batch_size, len(x) // info.batch_size)), found
        )
        return parted, tree_map(lambda _: 0, found)

    torch.library.register_fake(operator, empty_result, lib=_LIBRARY)
    torch.library.register_vmap(operator, mapped, lib=_LIBRARY)
    return operator
