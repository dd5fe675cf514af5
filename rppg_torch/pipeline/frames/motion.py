"""Comparing about ten frames a second, for the motion that shows breathing."""

import math

import numpy as np
import torch
from torch import Tensor

from rppg_torch.functional import vitals
from rppg_torch.pipeline.frames.log import Log
from rppg_torch.pipeline.frames.recorder import RegionRecorder
from rppg_torch.video.chunk import Chunk

Places = dict[RegionRecorder, np.ndarray]  # each region's boxes in a chunk, NaN where it is absent


class MotionRecorder:
    """Keeps the last thumbnail, and how the cells of the whole frame shifted."""

    def __init__(self) -> None:
        self.log, self._time_s = Log(), -math.inf
        self._last: Tensor | None = None

    def _due(self, time_s: np.ndarray) -> np.ndarray:
        due = []
        for index, each_s in enumerate(time_s.tolist()):
            if each_s - self._time_s >= vitals.SAMPLE_S:
                due.append(index)
                self._time_s = each_s
        return np.array(due, int)

    def add(self, numbers: np.ndarray, chunk: Chunk, places: Places) -> None:
        """Compare the frames whose turn it is, and tell each region how its parts shifted."""
        if not len(due := self._due(chunk.time_s)):
            return
        small, last = vitals.thumbnails(chunk[due].planes[0]), self._last
        if last is None or (last.shape[1:], last.device) != (small.shape[1:], small.device):
            last = small[:1]
        small, self._last = torch.cat([last, small]), small[-1:]

        for is_face in {region.is_face for region in places} or {False}:
            regions = [region for region in places if region.is_face == is_face]
            boxes = np.zeros((len(due), len(regions), 5))  # with no tilt, unless they have one
            for place, region in enumerate(regions):
                boxes[:, place, : places[region].shape[1]] = np.nan_to_num(places[region][due])
            degrees = np.array([region.degrees for region in regions], float)
            found = vitals.compare_thumbnails(
                small, torch.from_numpy(boxes), torch.from_numpy(degrees), chunk.size, is_face
            )
            for region, parts, heights in zip(
                regions, found.parts.cpu().unbind(1), found.heights.T
            ):
                region.body.add(numbers[due], parts=parts, heights=heights)
        self.log.add(numbers[due], cells=found.cells)
