"""Reading a measurement's video again."""

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np
import torch

from rppg_torch.errors import VideoError
from rppg_torch.functional.estimator import TimedClock
from rppg_torch.functional.perfusion import map_cells
from rppg_torch.functional.pixels import WHOLE
from rppg_torch.pipeline.frames.maps import MapRecorder
from rppg_torch.pipeline.measurement import Measurement, Origin
from rppg_torch.pipeline.pulse_map import PulseMap, measured_map
from rppg_torch.pipeline.scan.contents import Scan
from rppg_torch.pipeline.settings import REPORT_CELLS, Settings
from rppg_torch.video.chunk import Chunk
from rppg_torch.video.reader import Span
from rppg_torch.video.sources import Source, open_source

LENGTH_TOLERANCE_S = 1.0  # A video that ends this much before its measurement is another video.


def replay(found: Measurement, source: Source) -> Generator[tuple[Chunk, np.ndarray], None, None]:
    """Yield the measured frames, timed from the first, with each one's place in `found.pulse`."""
    if isinstance(source, Scan):
        raise VideoError(f"the scan of {source.source} holds no frames; give the video itself")
    origin, duration_s = found._origin or Origin(), len(found.pulse) / found.fps
    span = Span(origin.start_s, origin.start_s + duration_s + 1 / found.fps)
    fps = found.fps if isinstance(source, np.ndarray | torch.Tensor) else origin.fps
    first_s, read_s = math.nan, 0.0
    with open_source(source, fps=fps) as reader, reader.chunks(span, origin.rotate) as chunks:
        for chunk in chunks:
            first_s = chunk.time_s[0] if math.isnan(first_s) else first_s
            timed = replace(chunk, time_s=chunk.time_s - first_s)
            places = (timed.time_s * found.fps).round().astype(int)
            if count := int((places < len(found.pulse)).sum()):
                read_s = timed.time_s[count - 1]
                yield timed[:count], places[:count]
    if read_s < duration_s - LENGTH_TOLERANCE_S:
        raise VideoError(
            f"{reader.name} gave {read_s:.1f} s, and the measurement has {duration_s:.1f}; give "
            f"the video that was measured, which was {found.source}"
        )


def map_in_boxes(found: Measurement, source: Source) -> PulseMap:
    """Map a reliable measurement that was made with no map."""
    boxes, recorder, times, areas = found.boxes.double().numpy(), None, [], []
    for chunk, places in replay(found, source):
        own = np.full((len(chunk), 5), math.nan)
        if len(seen := np.flatnonzero(np.isfinite(boxes[places, 0]))):
            shown = boxes[places[seen]]
            recorder = recorder or MapRecorder(shown[0], WHOLE, Settings(map_cells=REPORT_CELLS))
            own[seen] = recorder.add(chunk[seen], shown, None)
        times.append(np.column_stack([chunk.time_s, places]))
        areas.append(own)
    assert recorder is not None
    time_s, places = np.concatenate(times).T
    greens, picture, read = recorder.cells(torch.from_numpy(np.concatenate(areas)))

    clock = TimedClock(time_s)
    reference = clock.to_samples(found._phase_reference[None, places.astype(int)])[0]
    cells = map_cells(
        greens, read[:, 0].isfinite(), picture / 255, clock, reference, found._band_hz
    )
    return measured_map(cells, found.pulse, picture, torch.nn.functional.pad(found.boxes, (0, 1)))
