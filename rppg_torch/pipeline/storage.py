"""The stored form of a `Measurement`: its fields, as arrays and in a header."""

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.options import RELIABLE_CONFIDENCE
from rppg_torch._system.archives import MEASUREMENT, Stored, read_archive, write_archive

VERSION = 4


def write(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    """Store tensors as arrays, and the other fields in the header."""
    arrays = {name: value.numpy() for name, value in fields.items() if isinstance(value, Tensor)}
    header = {name: value for name, value in fields.items() if name not in arrays}
    write_archive(path, MEASUREMENT, VERSION, header, arrays)


def _from_version_1(fields: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had one band, and judged the whole by the confidence that half its windows had."""
    measured = fields["windows.confidence"][fields["windows.bpm"].isfinite()]
    confidence = float(-(-measured).median()) if len(measured) else 0.0
    if not fields["reliable"]:  # windows could be sure, yet have too little of the face
        confidence = min(confidence, math.nextafter(RELIABLE_CONFIDENCE, 0))
    return fields | {"confidence": confidence, "band_bpm": (39.0, 240.0)}


def _from_version_3(fields: dict[str, Any]) -> dict[str, Any]:
    """Up to version 3, only its grey trace and its unit square tell a waveform from skin."""
    trace, boxes = fields["trace"].nan_to_num(), fields["boxes"].nan_to_num()
    return fields | {"has_level": not (trace[0].equal(trace[1]) and boxes.max() <= 1)}


def read(path: str | os.PathLike[str], build: Callable[[dict[str, Any]], Stored]) -> Stored:
    """Return what `build` makes of the fields, once they are those of the newest version."""

    def built(header: dict[str, Any], arrays: dict[str, np.ndarray], version: int) -> Stored:
        fields = header | {name: torch.from_numpy(array) for name, array in arrays.items()}
        fields = _from_version_1(fields) if version == 1 else fields
        return build(_from_version_3(fields) if version <= 3 else fields)

    return read_archive(path, MEASUREMENT, VERSION, built, remedy="measure the video again")
