"""A first reading of a video, which finds where its skin is."""

from collections.abc import Iterator

import numpy as np
import torch

from rppg_torch._core.options import RELIABLE_CONFIDENCE
from rppg_torch.functional.estimator import TimedClock
from rppg_torch.functional.perfusion import FoundSkin, find_skin, search_size
from rppg_torch.pipeline.frames.log import Log
from rppg_torch.pipeline.limits import check_clock, is_long_enough
from rppg_torch.pipeline.rois import Skin
from rppg_torch.pipeline.settings import Settings
from rppg_torch.video.chunk import Chunk

STRETCH_S = 80.0  # So much is searched at a time, which bounds the memory.
MOST_STRETCHES = 4  # More would give noise more chances than are allowed for.


def _stretches(chunks: Iterator[Chunk]) -> Iterator[Log]:
    log, count, start_s, size = Log(), 0, 0.0, None
    for chunk in chunks:
        size, start_s = size or search_size(chunk.size), start_s if log else chunk.time_s[0]
        pictures = chunk.means(chunk.bounds[None], size)[:, 0]
        numbers, count = count + np.arange(len(chunk)), count + len(chunk)
        log.add(numbers, time_s=chunk.time_s, pictures=pictures)
        if chunk.time_s[-1] - start_s >= STRETCH_S:
            yield log
            log = Log()
    yield log


def search_for_skin(chunks: Iterator[Chunk], name: str, settings: Settings) -> Skin:
    """Read until a stretch has skin with a sure pulse, and return the best that was found."""
    found: list[FoundSkin] = []
    for _, log in zip(range(MOST_STRETCHES), _stretches(chunks)):
        clock = TimedClock(log["time_s"] if log else [0.0])
        if found and not is_long_enough(clock.duration_s):
            break
        check_clock(name, clock, settings.band_bpm)
        found.append(find_skin(torch.from_numpy(log["pictures"]).float(), clock, settings.band_bpm))
        if found[-1].confidence >= RELIABLE_CONFIDENCE:
            break
    return Skin(max(found, key=lambda each: each.confidence).places.numpy())
