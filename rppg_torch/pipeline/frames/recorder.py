"""What is kept of one region while frames go by."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from rppg_torch.functional.methods import FACE_PARTS, Pooling, poolings
from rppg_torch.functional.pixels import upright
from rppg_torch.pipeline.frames.crops import CropStream, Sink, face_pictures
from rppg_torch.pipeline.frames.log import Log
from rppg_torch.pipeline.frames.maps import MapRecorder
from rppg_torch.pipeline.frames.pooling import Masking, pooled
from rppg_torch.pipeline.rois import FACE_ROIS, Box, Outline, Shape, roi_identity, roi_name
from rppg_torch.pipeline.scan.contents import Region, RegionMotion
from rppg_torch.pipeline.settings import Settings
from rppg_torch.video.chunk import Chunk


class RegionRecorder:
    """The boxes and cells of one roi. `auto`'s are always kept, since they give the confidence."""

    def __init__(
        self, roi: str | Box | Shape, settings: Settings, number: int, sink: Sink | None
    ) -> None:
        self.roi, self.is_face = roi, roi in FACE_ROIS
        self._part = FACE_PARTS.get(roi_name(roi))
        self._number, self._settings = number, settings
        needed = poolings((*settings.named_methods, *settings.kept_methods), roi_name(roi))
        self.poolings = [*dict.fromkeys(needed.values())]  # with `auto`'s first
        self.frames, self.body = Log(), Log()  # of those in which it was seen; which were compared
        self.degrees = 0  # by which a face has to be turned anticlockwise for the detector
        self.streams = [CropStream(number, each, sink) for each in settings.custom_methods if sink]
        self.map: MapRecorder | None = None

    def add(
        self,
        numbers: np.ndarray,
        chunk: Chunk,
        boxes: np.ndarray,
        to_stored: np.ndarray | float = 1.0,
        known: Mapping[Pooling, np.ndarray] | None = None,
    ) -> None:
        """Take frames that are timed from the first, with `(T, 4 or 5)` boxes; NaN if absent.

        `to_stored` scales a box to the video's own pixels, if the frames were stretched. `known`
        has any cells that were pooled together with those of other regions.
        """
        known = known or {}
        if len(seen := np.flatnonzero(np.isfinite(boxes[:, 0]))) < len(chunk):
            numbers, chunk, boxes = numbers[seen], chunk[seen], boxes[seen]
            known = {pooling: cells[seen] for pooling, cells in known.items()}
        masking = Masking(self.roi, numbers) if isinstance(self.roi, Outline) else None
        rows: dict[str, np.ndarray | Tensor] = {
            str(each): known[each] if each in known else pooled(chunk, boxes, each, masking)
            for each in self.poolings
        }
        shown = upright(boxes, self._part) if self._part else boxes[:, :4]
        if self._settings.map_cell_px or self._settings.map_cells:
            self.map = self.map or MapRecorder(boxes[0], self.poolings[0].crop, self._settings)
            areas = self.map.add(chunk, boxes, masking)
            rows["mapped"] = np.column_stack([areas[:, :4] * to_stored, areas[:, 4]])
        self.frames.add(numbers, boxes=boxes[:, :4] * to_stored, shown=shown * to_stored, **rows)
        for stream in self.streams:
            size, margin = stream.method.size, stream.method.margin * (self.roi == "face")
            stream.add(
                chunk.time_s, face_pictures(chunk, shown[:, None], size, margin, self.degrees)
            )

    def region(self, numbers: np.ndarray, compared: np.ndarray) -> Region:
        """Return it at the frames with these `numbers`, of which some were `compared`."""
        for stream in self.streams:
            stream.flush()

        def over_time(name: str) -> Tensor:
            return self.frames.at(name, numbers).movedim(0, -1).contiguous()

        of_auto, *others = self.poolings
        parts = self.body.at("parts", compared, 0).transpose(0, 1)
        return Region(
            name=roi_name(self.roi),
            cells=over_time(str(of_auto)),
            boxes=self.frames.at("shown", numbers),
            _roi=roi_identity(self.roi),
            _number=self._number,
            _other_cells={pooling: over_time(str(pooling)) for pooling in others},
            _face_boxes=self.frames.at("boxes", numbers) if self._part else None,
            _motion=RegionMotion(parts, self.body.at("heights", compared, 0), self.degrees),
            _map=self.map.cells(self.frames.at("mapped", numbers)) if self.map else None,
        )
