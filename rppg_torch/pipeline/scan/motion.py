"""Comparing about ten frames a second, for the motion that shows breathing."""

import math

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.precision import like
from rppg_torch.functional import vitals
from rppg_torch.functional.estimator import Clock
from rppg_torch.functional.pixels import part_boxes
from rppg_torch.pipeline.scan.log import Log
from rppg_torch.pipeline.scan.recorder import Region
from rppg_torch.video.chunk import Chunk


class MotionRecorder:
    """Keeps the last thumbnail, and how the cells of the whole frame shifted."""

    def __init__(self) -> None:
        self.log, self._time_s = Log(), -math.inf
        self._last: Tensor | None = None

    def add(self, numbers: np.ndarray, chunk: Chunk, places: dict[Region, np.ndarray]) -> None:
        """Compare the frames whose turn it is, and tell each region how its parts shifted."""
        picked = []
        for index, time_s in enumerate(chunk.time_s.tolist()):
            if time_s - self._time_s >= vitals.SAMPLE_S:
                picked.append(index)
                self._time_s = time_s
        if not picked:
            return
        small = vitals.thumbnails(chunk[np.array(picked)].planes[0])
        last, side = self._last, vitals.block_side(*chunk.size)
        if last is None or (last.shape[1:], last.device) != (small.shape[1:], small.device):
            last = small[:1]
        self._last = small[-1:]

        boxes, parts = [np.nan_to_num(own[picked]) for own in places.values()], []
        for region, own in zip(places, boxes):
            if region.is_face:  # a chest does not tilt with its head
                own[:, 4] = -region.degrees
            parts.append(part_boxes(own, vitals.part_crops(region.is_face)) / side)
        joined = chunk.beside(np.concatenate([np.empty((len(picked), 0, 4)), *parts], 1))
        of_parts, cells = vitals.shift_moments(torch.cat([last, small]), joined)
        self.log.add(numbers[picked], cells=cells)
        ends = np.cumsum([own.shape[1] for own in parts], dtype=int)
        for region, own, sums in zip(places, boxes, np.split(of_parts.cpu().numpy(), ends, 1)):
            region.body.add(numbers[picked], parts=sums, side=(own[:, 3] - own[:, 1]) / side)

    def body(self, region: Region, clock: Clock, first: int) -> vitals.Body | None:
        """Return a region's motion, on a clock that starts at frame number `first`."""
        if not region.body["side"].any():
            return None
        numbers = self.log["numbers"]
        cells = self.log.at("cells", numbers).mT
        return vitals.gather_body(
            clock,
            torch.from_numpy(numbers - first)[None],
            parts=region.body.at("parts", numbers).mT,
            cells=cells,
            side=region.body.at("side", numbers),
            degrees=like([region.degrees], cells),
        )
