"""What we store: NumPy archives with a JSON header that names their format, and no pickle."""

import io
import json
import os
import zipfile
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, TypeVar

import numpy as np

from rppg_torch._system.files import atomic
from rppg_torch._system.locations import Location, as_path
from rppg_torch._system.streams import ReadError, Stream
from rppg_torch.errors import RppgError

MEASUREMENT, SCAN = "rppg-torch measurement", "rppg-torch scan"
SCAN_SUFFIX = ".scan.npz"  # by which scans are found in a folder
ZIP_MARK, HEADER = b"PK\x03\x04", "header.npy"
HEAD_BYTES = 512  # The header comes first, and names its format within these.
MOST_HEADER_BYTES = 2**24

Stored = TypeVar("Stored")
Build = Callable[[dict[str, Any], dict[str, np.ndarray], int], Stored]


def write_archive(
    path: str | os.PathLike[str] | io.BytesIO,
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    *,
    compressed: bool = False,
) -> None:
    """The header is never compressed, so that even a file that was cut short can be recognised."""
    text = json.dumps({"format": kind, "version": version, **header}).encode()
    entries = {"header": np.frombuffer(text, np.uint8), **arrays}
    target = nullcontext(path) if isinstance(path, io.BytesIO) else atomic(path)
    with target as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in entries.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            if compressed and name != "header":
                entry.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _header(archive: zipfile.ZipFile) -> dict[str, Any]:
    if archive.getinfo(HEADER).file_size > MOST_HEADER_BYTES:
        raise ValueError("this is some other array")
    return json.loads(np.lib.format.read_array(archive.open(HEADER)).tobytes())


def stored_kind(location: Location) -> str | None:
    """Return `MEASUREMENT` or `SCAN` for one of our files, whatever its name, and else None."""
    try:
        if not (path := as_path(location)).is_file():
            return None
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
            if not head.startswith(ZIP_MARK):
                return None
            for kind in (MEASUREMENT, SCAN):
                if f'{{"format": "{kind}"'.encode() in head:
                    return kind
            kind = _header(zipfile.ZipFile(file))["format"]  # Another program has packed it again.
    except ReadError:
        raise
    except Exception:  # zipfile and NumPy raise a dozen kinds for what is not ours
        return None
    return kind if kind in (MEASUREMENT, SCAN) else None


def is_scan_file(location: Location) -> bool:
    """The header decides. A file with a scan's name that is no archive at all is a damaged scan."""
    path = as_path(location)
    is_named = path.name.lower().endswith(SCAN_SUFFIX)
    if is_named and not isinstance(path, Stream) and os.path.isfile(path):
        return stored_kind(path) == SCAN or not zipfile.is_zipfile(path)
    return stored_kind(path) == SCAN


def read_archive(
    location: Location, kind: str, newest: int, build: Build[Stored], *, remedy: str
) -> Stored:
    """Return `build(header, arrays, version)`. Any error of that means that the file is damaged."""
    path, noun = as_path(location), kind.rpartition(" ")[2]
    try:
        file = path.open("rb")
    except OSError as error:
        raise RppgError(f"{path} cannot be read ({error.strerror}); check the path") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            header = _header(archive)
            found, version = header.pop("format"), int(header.pop("version"))
            if found == kind and 1 <= version <= newest:
                arrays = {
                    name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name))
                    for name in archive.namelist()
                    if name != HEADER
                }
                return build(header, arrays, version)
    except ReadError:
        raise
    except Exception as error:
        raise RppgError(f"{path} is not a saved {noun}, or is damaged; {remedy}") from error
    if found == kind and version > newest:
        raise RppgError(
            f"{path} has format version {version}, and this release reads up to {newest}; "
            "upgrade rppg-torch"
        )
    if found != kind and found in (MEASUREMENT, SCAN):
        other = found.rpartition(" ")[2]
        raise RppgError(
            f"{path} is a saved {other}, not a {noun}; open it with {other.title()}.load"
        )
    raise RppgError(f"{path} is not a saved {noun}, or is damaged; {remedy}")
