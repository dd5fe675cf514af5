"""Where a user's file lies: at a path or a URL, in memory, or in a file that is open."""

import io
import os
import re
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import unquote

from rppg_torch._system.streams import AnyPath, Bytes, OpenFile, Stream
from rppg_torch._system.urls import Url, is_url, redacted

Location = str | os.PathLike[str] | bytes | BinaryIO | Stream
LOCAL_URL = re.compile(r"(?:file|local)://(?:localhost(?=/))?(?:/(?=[A-Za-z]:))?")


def _open_file(file: Any) -> Stream:
    if isinstance(file, io.TextIOBase) or getattr(file, "closed", False):
        raise TypeError('the file is closed, or was opened as text; open it with the mode "rb"')
    name = getattr(file, "name", None)
    label = redacted(name) if isinstance(name, str) else "the open file"
    name = os.path.basename(label) if isinstance(name, str) else ""
    if hasattr(file, "seek") and getattr(file, "seekable", lambda: True)():
        return OpenFile(file, label, name)
    return Bytes(file.read(), label, name)  # A reader goes through a file more than once.


def located(source: Any) -> Any:
    """Return a `Stream` for a URL, bytes or an open file. Anything else stays as it is."""
    if isinstance(source, bytes | bytearray | memoryview):
        return Bytes(bytes(source))
    if isinstance(source, str) and is_url(source) and not os.path.exists(source):
        if not LOCAL_URL.match(source):
            return Url(source)
        path = LOCAL_URL.sub("", source, 1)
        return path if os.path.exists(path) else unquote(path)
    return _open_file(source) if hasattr(source, "read") else source


def is_location(source: Any) -> bool:
    """Say whether what `located` gave names a file or a folder."""
    return isinstance(source, str | os.PathLike | Stream)


def as_path(source: Location) -> AnyPath:
    found = located(source)
    return found if isinstance(found, Stream) else Path(found)


def is_folder(path: AnyPath) -> bool:
    """Unlike `Path.is_dir`, raise nothing for a name that no file could have."""
    return path.is_dir() if isinstance(path, Stream) else os.path.isdir(path)
