"""The stored form of a `Scan`. `docs/formats.md` lists its entries."""

import io
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._system.archives import SCAN, read_archive, write_archive
from rppg_torch._system.locations import Location
from rppg_torch.functional.estimator import BACKGROUND_GRID
from rppg_torch.functional.methods import FACE_PARTS, HEAD, METHODS, Pooling
from rppg_torch.functional.pixels import crop_boxes
from rppg_torch.functional.vitals import CELL_GRID
from rppg_torch.pipeline.rois import FACE_ROIS
from rppg_torch.pipeline.scan import packing
from rppg_torch.pipeline.scan.contents import MapCells, Reading, Region, RegionMotion, Scan
from rppg_torch.video.reader import MAX_DURATION_S, ROUNDING_S, Span

VERSION = 2
# The few cells that `poh` and `wedekind` unmix are stored exactly. Rounding would change which
# component wins, and they take little room.
MOST_EXACT_CELLS = 3
# So many levels make a series' median change. Colours are stored as green, and as red and blue less
# green. `grid` takes a vote on each cell's green, and a near tie turns on the smallest error.
CELL_FINENESS = np.array([[16], [256], [16]])
BACKGROUND_FINENESS, MAP_FINENESS = 16, 32
# Of a cell's fit, the shifts are kept to 0.4%, and their variances, which are only averaged, to 3%.
FIT_FRACTION_BITS = np.array([[7], [7], [4], [4], [4]])
FIT_SIZE = len(FIT_FRACTION_BITS)  # as in `vitals.Comparison`

Entries = Iterator[tuple[str, np.ndarray]]


def _green_in_others(colors: np.ndarray) -> np.ndarray:
    """Return `(..., 3, T)`: the green in place of red and blue, and 0 in its own."""
    return colors[..., 1:2, :] * np.array([[1], [0], [1]], np.float32)


def _level_entries(name: str, values: Tensor, fineness: np.ndarray | float) -> Entries:
    array = values.numpy()
    if array.ndim == 4:
        array = array - _green_in_others(array)
    levels, scale = packing.pack_levels(array, fineness)
    yield from {f"{name}.levels": levels, f"{name}.scale": scale}.items()


def _region_entries(region: Region) -> Entries:
    yield "boxes", region.boxes.numpy()
    if region._face_boxes is not None:
        yield "face_boxes", region._face_boxes.numpy()
    yield from _level_entries("cells", region.cells, CELL_FINENESS)
    for place, (pooling, cells) in enumerate(region._other_cells.items()):
        if math.prod(pooling.grid) <= MOST_EXACT_CELLS:
            yield f"other_cells.{place}", cells.numpy()
        else:
            yield from _level_entries(f"other_cells.{place}", cells, CELL_FINENESS)
    yield "shifts", region._motion.parts.numpy()
    yield "heights", region._motion.heights.numpy()
    if region._map:
        yield from _level_entries("map.greens", region._map.greens, MAP_FINENESS)
        yield "map.picture", region._map.picture.numpy()
        yield "map.areas", region._map.areas.numpy()


def write_scan(scan: Scan, path: str | os.PathLike[str] | io.BytesIO) -> None:
    regions = [
        {
            "name": region.name,
            "roi": region._roi,
            "degrees": region._motion.degrees,
            "other_cells": [pooling._asdict() for pooling in region._other_cells],
        }
        for region in scan.regions
    ]
    header = {
        "source": scan.source,
        "frame_size": scan._frame_size,
        "reading": scan._reading._asdict(),
        "bits_per_pixel": scan._bits_per_pixel,
        "warnings": scan._warnings,
        "regions": regions,
    }
    arrays = {
        "time_s": scan.time_s.numpy(),
        "left_out_s": scan._left_out_s,
        "faces_seen": scan._faces_seen.numpy(),
        "compared": scan._compared.numpy(),
        "cell_shifts": packing.pack_floats(scan._cell_shifts.mT.numpy(), FIT_FRACTION_BITS),
        **dict(_level_entries("background", scan._background, BACKGROUND_FINENESS)),
    }
    for place, region in enumerate(scan.regions):
        arrays |= {f"regions.{place}.{name}": array for name, array in _region_entries(region)}
    write_archive(path, SCAN, VERSION, header, arrays, compressed=True)


def _require(is_sound: Any) -> None:
    if not is_sound:
        raise ValueError("the scan's entries do not fit each other")


def _shaped(array: np.ndarray, *shape: int | None) -> Tensor:
    """Return the array as a tensor, if it has that shape. None is any size above 0."""
    sizes = zip(array.shape, shape, strict=True)
    _require(all(size > 0 if wanted is None else size == wanted for size, wanted in sizes))
    return torch.from_numpy(array)


class _Entries:
    """An archive's arrays under a prefix, as floats whose shapes are checked."""

    def __init__(self, arrays: dict[str, np.ndarray], prefix: str = "") -> None:
        self.arrays = {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}

    def floats(self, name: str, *shape: int | None) -> Tensor:
        if name in self.arrays:
            return _shaped(self.arrays[name].astype(np.float32), *shape)
        packed, scale = self.arrays[f"{name}.levels"], self.arrays[f"{name}.scale"]
        _require(np.isfinite(scale).all())
        array = packing.unpack_levels(packed, scale)
        return _shaped(array + _green_in_others(array) if len(shape) == 4 else array, *shape)


def _read_map(entries: _Entries, name: str, boxes: Tensor) -> MapCells:
    picture = _shaped(entries.arrays["map.picture"].astype(np.uint8), 3, None, None)
    if "map.areas" in entries.arrays:
        areas = entries.floats("map.areas", len(boxes), 5)
    else:  # In version 1 the cells may be upright.
        areas = pad(crop_boxes(boxes, HEAD) if name == "face" else boxes, (0, 1))
    return MapCells(entries.floats("map.greens", None, None, len(boxes)), picture, areas)


def _read_region(
    entries: _Entries, about: dict[str, Any], number: int, frames: int, compared: int
) -> Region:
    name, other_cells = str(about["name"]), {}
    for place, each in enumerate(about["other_cells"]):
        pooling = Pooling(**each | {key: tuple(each[key]) for key in ("crop", "grid")})
        other_cells[pooling] = entries.floats(f"other_cells.{place}", *pooling.grid, 3, frames)
    boxes = entries.floats("boxes", frames, 4)
    return Region(
        name=name,
        cells=entries.floats("cells", *METHODS["auto"].grid, 3, frames),
        boxes=boxes,
        _roi=str(about["roi"]),
        _number=number,
        _other_cells=other_cells,
        _face_boxes=entries.floats("face_boxes", frames, 4) if name in FACE_PARTS else None,
        _motion=RegionMotion(
            parts=entries.floats("shifts", 2 if name in FACE_ROIS else 1, compared, FIT_SIZE),
            heights=entries.floats("heights", compared),
            degrees=float(about["degrees"]),
        ),
        _map=_read_map(entries, name, boxes) if "map.picture" in entries.arrays else None,
    )


def _rising(values: np.ndarray, limit: float) -> np.ndarray:
    _require(values.ndim == 1 and (np.diff(values, prepend=0, append=limit) >= -ROUNDING_S).all())
    return values


def _faces_seen(arrays: dict[str, np.ndarray], regions: Sequence[Region], version: int) -> Tensor:
    """Version 1 knew only of the faces that it holds."""
    frames = len(regions[0].boxes)
    faces = [region.boxes[:, 0].isfinite().numpy() for region in regions if region.name == "face"]
    seen = np.reshape(faces, (-1, frames)) if version == 1 else arrays["faces_seen"]
    return _shaped(seen.astype(bool), len(seen), frames)


def _scan_of(header: dict[str, Any], arrays: dict[str, np.ndarray], version: int) -> Scan:
    time_s = _shaped(_rising(arrays["time_s"].astype(float), MAX_DURATION_S), None)
    frames = len(time_s)
    compared = _shaped(_rising(arrays["compared"].astype(np.int64), frames - 1), None)
    shifts = packing.unpack_floats(arrays["cell_shifts"])
    regions = tuple(
        _read_region(_Entries(arrays, f"regions.{place}."), about, place, frames, len(compared))
        for place, about in enumerate(header["regions"])
    )
    _require(regions)
    (height, width), bits = header["frame_size"], header["bits_per_pixel"]
    reading = Reading(**header["reading"])
    Span(reading.start_s, reading.stop_s)
    return Scan(
        source=str(header["source"]),
        time_s=time_s,
        regions=regions,
        _left_out_s=_rising(arrays["left_out_s"].astype(float), MAX_DURATION_S),
        _frame_size=(int(height), int(width)),
        _background=_Entries(arrays).floats("background", *BACKGROUND_GRID, 3, frames),
        _compared=compared,
        _cell_shifts=_shaped(shifts, math.prod(CELL_GRID), FIT_SIZE, len(compared)).mT,
        _faces_seen=_faces_seen(arrays, regions, version),
        _reading=reading,
        _bits_per_pixel=None if bits is None else float(bits),
        _warnings=tuple(map(str, header["warnings"])),
    )


def read_scan(path: Location) -> Scan:
    return read_archive(path, SCAN, VERSION, _scan_of, remedy="scan the video again")
