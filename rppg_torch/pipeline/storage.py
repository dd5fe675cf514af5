"""The stored form of a `Measurement`: a NumPy archive with a JSON header, and no pickle."""

import json
import math
import os
import zipfile
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch._core.options import RELIABLE_CONFIDENCE
from rppg_torch._system.files import atomic
from rppg_torch.errors import RppgError

FORMAT, VERSION = "rppg-torch measurement", 3


def write(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    """Store tensors as arrays, and the other fields in the header."""
    arrays: dict[str, Any] = {k: v.numpy() for k, v in fields.items() if isinstance(v, Tensor)}
    header = {"format": FORMAT, "version": VERSION}
    header |= {name: value for name, value in fields.items() if name not in arrays}
    with atomic(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def unreadable(path: str | os.PathLike[str]) -> RppgError:
    return RppgError(f"{path} is not a saved measurement, or is damaged; measure the video again")


def _from_version_1(fields: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had one band, and judged the whole by the confidence that half its windows had."""
    measured = fields["windows.confidence"][fields["windows.bpm"].isfinite()]
    confidence = float(-(-measured).median()) if len(measured) else 0.0
    if not fields["reliable"]:  # windows could be sure, yet have too little of the face
        confidence = min(confidence, math.nextafter(RELIABLE_CONFIDENCE, 0))
    return fields | {"confidence": confidence, "band_bpm": (39.0, 240.0)}


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise RppgError(f"{path} cannot be read ({error.strerror}); check the path") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
                for name in archive.namelist()
            }
        header = json.loads(arrays.pop("header").tobytes())
        kind, version = header.pop("format"), int(header.pop("version"))
        fields = header | {name: torch.from_numpy(array) for name, array in arrays.items()}
        if version == 1:
            fields = _from_version_1(fields)
    except Exception as error:  # zipfile and NumPy raise a dozen kinds for a damaged archive
        raise unreadable(path) from error
    if kind != FORMAT:
        raise unreadable(path)
    if version > VERSION:
        raise RppgError(
            f"{path} has format version {version}, and this release reads up to {VERSION}; "
            "upgrade rppg-torch"
        )
    return fields
