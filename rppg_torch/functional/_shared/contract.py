"""What every public function does first and last: check its input, and keep its precision."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, ParamSpec, TypeVar

import torch
from torch import Tensor

from rppg_torch._core.checks import check_shape
from rppg_torch._core.precision import beside, is_apple, without_autocast
from rppg_torch._core.results import WAVES, map_result
from rppg_torch.functional._shared.batches import (
    by_clock,
    item_fps,
    item_lengths,
    of_no_items,
    timing_of,
    within,
)
from rppg_torch.functional._shared.learning import refuse_learnt
from rppg_torch.functional._shared.nan import with_nan, without_nan

P = ParamSpec("P")
R = TypeVar("R")
Dims = tuple[str | int, ...]

HALF = (torch.float16, torch.bfloat16)


def _widen(value: Any) -> Any:
    if not isinstance(value, Tensor) or value.is_complex():
        return value
    return value if value.is_floating_point() and value.dtype not in HALF else value.float()


def _from_zero(name: str, values: Tensor, first: Tensor) -> Tensor:
    """Times lose their origin before they lose their precision: float32 cannot hold a Unix time."""
    return values - values[..., :1] if name == "time_s" and is_apple(first) else values


def _check_signs(given: dict[str, Any]) -> None:
    for option in ("fps", "window_s", "hop_s"):
        value = given.get(option)
        if option == "fps" and isinstance(value, Tensor):
            continue
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{option} must be positive, got {value}")


def _mask_padding(given: dict[str, Any], item_dims: Mapping[str, Dims]) -> dict[str, Any]:
    """Give `fps` and `lengths` the batch's shape and device, and zero the signals' padding."""
    signals = [name for name, dims in item_dims.items() if dims == ("T",)]
    first = given[signals[0]]
    batch, count, changed = first.shape[:-1], first.shape[-1], {}
    if isinstance(given.get("fps"), Tensor):
        changed["fps"] = beside(item_fps(given["fps"], batch), first)
    if given.get("lengths") is not None:
        lengths = beside(item_lengths(given["lengths"], batch, count), first)
        changed |= {name: torch.where(within(lengths, count), given[name], 0) for name in signals}
        changed["lengths"] = lengths
    return given | changed


def operation(
    *dims: str | int,
    others: Mapping[str, Dims] | None = None,
    pixels: bool = False,
    keep_precision: bool | Literal["autocast"] = False,
    own_nan: bool = False,
    own_clocks: Literal["host", "device"] | None = None,
    result: str = "",
    learns: tuple[str, ...] = (),
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Give a function the behaviour that all public ones share.

    It checks the first argument's shape and the options' signs. It computes in float32 or better
    with autocast off, since the pulse is a thousandth of a pixel's value, and returns to the
    input's half precision at the end. It applies the rule for NaN. By default, `by_clock` serves a
    tensor `fps` and `lengths`, so the function itself sees one rate and no padding.

    Args:
        dims: The trailing dimensions of the first argument.
        others: Those of any other batched arguments, by name.
        pixels: The first argument is video, which the function widens itself, by chunk.
        keep_precision: Its result is too fine for half precision. With ``"autocast"`` it is kept
            from that only where autocast chose it, and not the user.
        own_nan: The function applies the rule for NaN itself, as those of pixels do.
        own_clocks: It takes a tensor `fps` and `lengths` itself, in one pass. It reads them on the
            ``"host"`` with `timing_of`, or keeps them unread on the ``"device"``.
        result: ``"pulse"`` if it returns a waveform, which is padded with zeros.
        learns: Options that get a gradient here, beside those that do everywhere.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        parameters = inspect.signature(function).parameters.values()
        positional = [each.name for each in parameters if each.kind is not each.KEYWORD_ONLY]
        item_dims = {positional[0]: dims, **(others or {})}
        call: Callable[..., Any] = function
        title = function.__name__

        def guarded(**given: Any) -> Any:
            marks = []
            for name, own in () if pixels or own_nan else item_dims.items():
                if isinstance(given.get(name), Tensor):
                    given[name], spoilt = without_nan(given[name], len(own))
                    marks.append(spoilt)
            return with_nan(call(**given), *marks)

        def clocked(given: dict[str, Any]) -> Any:
            if not isinstance(given.get("fps"), Tensor) and given.get("lengths") is None:
                return guarded(**given)
            if own_clocks == "device":
                return guarded(**_mask_padding(given, item_dims))
            if own_clocks is None:
                return by_clock(guarded, given, item_dims, bool(result))
            if given.get("lengths") is None:
                return guarded(**given)
            first = given[positional[0]]
            time_dim = dims.index("T") - len(dims)
            timing = timing_of(given["fps"], given["lengths"], first, len(dims), time_dim)
            found = guarded(**given | {positional[0]: first if pixels else timing.cut(first)})
            return map_result(lambda k, x: timing.cut(x) if k in WAVES else x, found, name=result)

        def keeps_precision(first: Tensor) -> bool:
            if keep_precision == "autocast":
                return not first.is_meta and torch.is_autocast_enabled(first.device.type)
            return keep_precision

        @functools.wraps(function)
        def checked(*args: Any, **options: Any) -> Any:
            given = {**dict(zip(positional, args)), **options}  # torch 2.5 cannot compile `|`
            if len(given) < len(args) + len(options):  # Python's own error names the mistake
                return call(*args, **options)
            first: Any = given.get(positional[0])
            check_shape(positional[0], first, *dims)
            for name, own in item_dims.items():
                if name != positional[0] and given.get(name) is not None and own == ("T",):
                    check_shape(name, given[name], first.shape[-1])
                    given[name] = beside(_from_zero(name, given[name], first), first)
            _check_signs(given)
            refuse_learnt(title, options, (*positional, *learns))
            if not pixels:
                given.update({name: _widen(given[name]) for name in positional if name in given})
            with without_autocast(first):
                batch = first.shape[: first.ndim - len(dims)]
                found = clocked(given) if first.numel() != 0 else of_no_items(clocked, given, batch)
            if first.dtype not in HALF or keeps_precision(first):
                return found
            return map_result(lambda _, x: x.to(first.dtype) if x.is_floating_point() else x, found)

        return checked

    return decorate
