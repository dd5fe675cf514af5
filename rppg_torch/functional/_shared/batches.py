"""Batches as a DataLoader makes them: each item with its own frame rate and length."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.options import Fps, Lengths
from rppg_torch._core.results import map_result
from rppg_torch._core.timing import Timing, even
from rppg_torch._kernels.dispatch import is_free_to_read

STAND_IN_FPS = 30


def per_item(name: str, values: Tensor, batch: Sequence[int]) -> Tensor:
    """Expand to `batch`, aligned with its first dimensions: `(B,)` serves `(B, R)`."""
    if values.ndim > len(batch) or any(a not in (1, b) for a, b in zip(values.shape, batch)):
        expected = f"shape {tuple(batch[:1])}" + f" or {tuple(batch)}" * (len(batch) > 1)
        raise ValueError(
            f"expected {name} with a value per item, of {expected}; got {tuple(values.shape)}"
        )
    return values.reshape((*values.shape, *[1] * (len(batch) - values.ndim))).expand(*[batch])


def item_fps(fps: Tensor, batch: Sequence[int]) -> Tensor:
    if is_free_to_read(fps) and not all(0 < x < math.inf for x in np.ravel(fps.tolist())):
        raise ValueError(f"fps must be positive, got {fps.tolist()}")
    return per_item("fps", fps.detach(), batch)


def item_lengths(lengths: Lengths, batch: Sequence[int], count: int) -> Tensor:
    if not isinstance(lengths, Tensor):
        lengths = torch.tensor(lengths, device="cpu")
    if lengths.is_floating_point() or lengths.dtype == torch.bool:
        raise TypeError(f"lengths must be integers that count samples, got {lengths.dtype}")
    if is_free_to_read(lengths) and not all(0 < x <= count for x in np.ravel(lengths.tolist())):
        raise ValueError(f"lengths must be 1 to {count}, got {lengths.tolist()}")
    return per_item("lengths", lengths.long(), batch)


def within(lengths: Tensor, count: int) -> Tensor:
    """Mark the samples, `(..., count)`, that are not padding."""
    return torch.arange(count, device=lengths.device) < lengths.unsqueeze(-1)


def in_shape(result: Any, batch: Sequence[int]) -> Any:
    """Give the result of a flat batch its leading dimensions back."""
    return map_result(lambda _, values: values.reshape((*batch, *values.shape[1:])), result)


def _padded_along(values: Tensor, dim: int, missing: int, fill: float) -> Tensor:
    extra = values.new_full((*values.shape[:dim], missing, *values.shape[dim + 1 :]), fill)
    return torch.cat([values, extra], dim)


def _padded(values: Tensor, shape: Sequence[int], fill: float) -> Tensor:
    for dim, size in enumerate(shape, 1):
        if missing := size - values.shape[dim]:
            values = _padded_along(values, dim, missing, fill)
    return values


def _clocks(
    fps: Fps, lengths: Lengths | None, batch: Sequence[int], count: int
) -> list[tuple[float, int]]:
    """Return each item's rate and length."""
    size = math.prod(batch)
    rates = [fps] * size
    if isinstance(fps, Tensor):
        rates = item_fps(fps.cpu(), batch).flatten().tolist()
    counts = [count] * size
    if lengths is not None:
        on_host = lengths.cpu() if isinstance(lengths, Tensor) else lengths
        counts = item_lengths(on_host, batch, count).flatten().tolist()
    return [(float(rate), own) for rate, own in zip(rates, counts)]


def timing_of(
    fps: Fps, lengths: Lengths | None, values: Tensor, dims: int = 1, time_dim: int = -1
) -> Timing:
    """Read the clocks of items that have so many `dims` each."""
    count = values.shape[time_dim]
    if lengths is None and not isinstance(fps, Tensor):
        return even(float(fps), count)
    batch = values.shape[:-dims]
    return Timing(_clocks(fps, lengths, batch, count), count, batch)


def video_timing(fps: Fps, lengths: Lengths | None, video: Tensor) -> Timing:
    return timing_of(fps, lengths, video, 4, -4)


def clock_options(timing: Timing, values: Tensor) -> dict[str, Any]:
    """Return the `fps` and `lengths` that a `timing` stands for, to give to an `operation`."""
    if timing.is_even:
        return {"fps": timing.fps}
    batch = values.shape[: len(timing.batch)] if len(timing.clocks) > 1 else ()
    rates, counts = zip(*timing.clocks)
    return {
        "fps": torch.tensor(rates, dtype=torch.float64, device="cpu").view(batch),
        "lengths": torch.tensor(counts, device="cpu").view(batch),
    }


def of_no_items(function: Callable[..., Any], given: dict[str, Any], batch: Sequence[int]) -> Any:
    """Return the result of an empty batch, which an FFT refuses, from that of a stand-in item."""
    empty = [dim for dim, size in enumerate(batch) if not size]

    def with_one(name: str, value: Any) -> Any:
        if isinstance(value, Tensor):
            for dim in (dim for dim, size in enumerate(value.shape) if not size):
                value = _padded_along(value, dim, 1, STAND_IN_FPS if name == "fps" else 1)
        return None if name == "lengths" else value

    def without_it(_: str, values: Tensor) -> Tensor:
        if any(dim >= values.ndim or values.shape[dim] != 1 for dim in empty):
            raise ValueError(f"expected at least one item, got a batch of shape {tuple(batch)}")
        return values[tuple(slice(size) for size in batch[: empty[-1] + 1])]

    return map_result(without_it, function({k: with_one(k, x) for k, x in given.items()}))


def by_clock(
    function: Callable[..., Any],
    given: dict[str, Any],
    item_dims: Mapping[str, Sequence[str | int]],
    is_wave: bool,
) -> Any:
    """Call `function` once for each frame rate and length in a batch, and join the results.

    This serves whatever cannot take an uneven batch in one pass, and nothing else loops over one.
    `item_dims` names the trailing dimensions of each batched argument, the main one first. A result
    that `is_wave` keeps the input's samples, and is padded with zeros.
    """
    tensors = {name: given[name] for name in item_dims if given.get(name) is not None}
    splits = {name: max(x.ndim - len(item_dims[name]), 0) for name, x in tensors.items()}
    batch = torch.broadcast_shapes(*(x.shape[: splits[name]] for name, x in tensors.items()))
    main = next(iter(tensors))
    count = tensors[main].shape[splits[main] + item_dims[main].index("T")]
    groups = defaultdict(list)
    for place, clock in enumerate(_clocks(given["fps"], given.get("lengths"), batch, count)):
        groups[clock].append(place)
    options = {name: value for name, value in given.items() if name != "lengths"}
    if len(groups) == 1 and (clock := next(iter(groups)))[1] == count:
        return function(**options | {"fps": clock[0]})

    def items(name: str, index: list[int], length: int) -> Tensor:
        values, shape = tensors[name], tensors[name].shape[splits[name] :]
        time = item_dims[name].index("T") - len(item_dims[name])
        if values.ndim >= -time and values.shape[time] == count:
            values = values.narrow(time, 0, length)
            shape = values.shape[splits[name] :]
        flat = values.expand(*batch, *shape).reshape(-1, *shape)
        return torch.stack([flat[k] for k in index])

    results = [
        function(**options | {name: items(name, index, length) for name in tensors} | {"fps": fps})
        for (fps, length), index in groups.items()
    ]
    order = torch.tensor([k for index in groups.values() for k in index], device="cpu").argsort()

    def join(_: str, *parts: Tensor) -> Tensor:
        shape = [max(sizes) for sizes in zip(*(part.shape[1:] for part in parts))]
        inexact = parts[0].is_floating_point() or parts[0].is_complex()
        fill = math.nan if inexact and not is_wave else 0
        shape = [*shape[:-1], count] if is_wave else shape
        joined = torch.cat([_padded(part, shape, fill) for part in parts])
        return joined.index_select(0, order.to(joined.device)).reshape((*batch, *shape))

    return map_result(join, *results)
