"""Files that are not on this machine's disk, behind the few members of `Path` that readers use."""

import hashlib
import io
import posixpath
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rppg_torch.errors import RppgError, VideoError

BUFFER_BYTES = 2**16
# A file with no name is known by its first bytes. FFmpeg tells the videos apart itself.
SUFFIX_BY_MARK = {
    b"\x93NUMPY": ".npy",
    b"PK\x03\x04": ".npz",
    b"\x89HDF": ".h5",
    b"MATLAB": ".mat",
    b"II*\0": ".tif",
    b"MM\0*": ".tif",
}


class ReadError(VideoError):
    """A stream could not be read. The file itself may be sound, so it is worth another try."""


class Stream(ABC):
    """A file that can be opened any number of times. Its `str` is safe to print and to store."""

    def __init__(self, label: str, name: str = "") -> None:
        self.label, self.name = label, name
        self.failure: ReadError | None = None  # the last one that FFmpeg met, and could not raise
        self._lock = threading.Lock()  # Its handles may share one position.

    def __str__(self) -> str:
        return self.label

    def __repr__(self) -> str:
        return f"<{self.label}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "failure": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @abstractmethod
    def _open(self) -> "Part":
        """Return where its bytes are."""

    def state(self) -> Any:
        """Return JSON that changes when the file does, or None if it cannot be reached."""
        try:
            with self.open() as file:
                return hashlib.file_digest(file, "sha256").hexdigest()[:20]
        except RppgError:
            return None

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn any failure into one error. Its text could hold credentials, so it is left out."""
        try:
            yield
        except RppgError:
            raise
        except FileNotFoundError:
            raise ReadError(f"{self} does not exist, or cannot be reached; check it") from None
        except Exception as error:
            raise ReadError(f"{self} cannot be read ({type(error).__name__}); try again") from None

    def open(self, mode: str = "rb") -> io.BufferedReader:
        with self.explained():
            return io.BufferedReader(_Handle(self, self._open()), BUFFER_BYTES)

    def read_bytes(self) -> bytes:
        with self.open() as file:
            return file.read()

    @property
    def stem(self) -> str:
        return posixpath.splitext(self.name)[0]

    @property
    def suffix(self) -> str:
        if named := posixpath.splitext(self.name)[1]:
            return named
        with self.open() as file:
            head = file.read(8)
        return next((kind for mark, kind in SUFFIX_BY_MARK.items() if head.startswith(mark)), "")

    def exists(self) -> bool:
        """Opening it will tell."""
        return True

    def is_dir(self) -> bool:
        return False

    def is_file(self) -> bool:
        return not self.is_dir()


AnyPath = Path | Stream


class Part:
    """The bytes of a seekable file from `start` on. It closes that file, unless it is `lent`."""

    def __init__(
        self, file: Any, start: int = 0, size: int | None = None, lent: bool = False
    ) -> None:
        if size is None:
            file.seek(0, io.SEEK_END)
            size = file.tell() - start
        self.file, self.start, self.size, self.lent = file, start, size, lent


class _Handle(io.RawIOBase):
    def __init__(self, stream: Stream, part: Part) -> None:
        self._stream, self._part, self._position = stream, part, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._part.size)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        part = self._part
        if (count := min(len(buffer), part.size - self._position)) <= 0:
            return 0
        with self._stream.explained(), self._stream._lock:
            part.file.seek(part.start + self._position)
            if not (data := part.file.read(count)):
                raise EOFError
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        if not (self.closed or self._part.lent):
            self._part.file.close()
        super().close()


class Bytes(Stream):
    def __init__(self, data: bytes, label: str = "the video in memory", name: str = "") -> None:
        super().__init__(label, name)
        self._data = data

    def _open(self) -> Part:
        return Part(io.BytesIO(self._data))


class OpenFile(Stream):
    """A user's seekable file, which is read from its start and left open."""

    def __init__(self, file: Any, label: str, name: str) -> None:
        super().__init__(label, name)
        self._file = file

    def _open(self) -> Part:
        with self._lock:
            return Part(self._file, lent=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return Bytes, (self.read_bytes(), self.label, self.name)
