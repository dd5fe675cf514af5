"""Which scans go to the device together, and each one's own part of what comes back."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from rppg_torch.functional._shared.batches import WAVES, map_result
from rppg_torch.pipeline.scan.result import Scan

BATCH_SAMPLES = 2**15  # with the padding; bounds the memory


def batches(scans: list[Scan]) -> Iterator[list[int]]:
    """Yield the places of scans of one kind, and of lengths as near as may be."""
    kinds: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    for place, scan in enumerate(scans):
        has_head = scan.body and scan.body.head is not None
        kinds[scan.traces.coverage.shape, scan.traces.waveform is None, has_head].append(place)
    for places in kinds.values():
        places.sort(key=lambda place: -scans[place].clock.samples)
        while places:
            size = max(BATCH_SAMPLES // scans[places[0]].clock.samples, 1)
            yield places[:size]
            del places[:size]


def on_host(result: Any) -> Any:
    return map_result(lambda _, values: values.cpu(), result)


def item_of(result: Any, row: int, samples: int) -> Any:
    """Return one row of a `Rate` or a `BreathingRate`, without its padding."""
    windows = int(result.windows.time_s[row].isfinite().sum())

    def own(name: str, values: Tensor) -> Tensor:
        if values.ndim == 1:
            return values[row]
        return values[row, : samples if name in WAVES else windows].clone()

    return map_result(own, result)
