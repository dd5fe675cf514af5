"""Which regions go to the device together, and each one's own part of what comes back."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from rppg_torch._core.results import WAVES, map_result
from rppg_torch.pipeline.clocking.result import BATCH_SAMPLES, Clocked

CPU_PADDING_SAMPLES = 900  # more would cost a CPU as much as a pass of its own


def batches(regions: list[Clocked], device: torch.device) -> Iterator[list[int]]:
    """Yield the places of regions of one kind, and of lengths as near as may be."""
    kinds: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    for place, region in enumerate(regions):
        kinds[region.kind, *region.traces.cells].append(place)
    samples = [region.clock.samples for region in regions]
    for places in kinds.values():
        places.sort(key=lambda place: -samples[place])
        while places:
            longest = samples[places[0]]
            shortest = longest - CPU_PADDING_SAMPLES if device.type == "cpu" else 0
            fitting = places[: max(BATCH_SAMPLES // longest, 1)]
            yield (batch := [place for place in fitting if samples[place] >= shortest])
            del places[: len(batch)]


def on_host(result: Any) -> Any:
    return map_result(lambda _, values: values.cpu(), result)


def row_of(result: Any, row: int) -> Any:
    return map_result(lambda _, values: values[row], result)


def item_of(result: Any, row: int, samples: int) -> Any:
    """Return one row of a `Rate` or a `BreathingRate`, without its padding."""
    windows = int(result.windows.time_s[row].isfinite().sum())

    def own(name: str, values: Tensor) -> Tensor:
        if values.ndim == 1:
            return values[row]
        return values[row, : samples if name in WAVES else windows].clone()

    return map_result(own, result)
