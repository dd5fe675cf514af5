"""The videos in a tar or zip archive. Nothing goes to disk, and no member's name becomes a path."""

import io
import os
import posixpath
import struct
import tarfile
import zipfile
from collections.abc import Iterator
from functools import lru_cache

from rppg_torch._system.streams import AnyPath, Part, Stream
from rppg_torch.collection.inputs.entry import State, file_state
from rppg_torch.errors import VideoError

PACKED_TARS = (".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz")
MOST_UNPACKED_BYTES = 2**31  # of a compressed member, which is held in memory
# A zip member's data follow its own header, which ends with the lengths of two more fields.
ZIP_HEADER = struct.Struct("<26xHH")
ENCRYPTED = 1  # among a zip member's flags


def is_shard(name: str) -> bool:
    return name.lower().endswith((".tar", ".zip", *PACKED_TARS))


@lru_cache(maxsize=1)
def _open_tars(process: int, name: str, state: str) -> list[tarfile.TarFile]:
    """Return a place to keep a compressed tar open, so that it is decompressed only once."""
    return []


def _from_packed_tar(shard: AnyPath, state: State, info: tarfile.TarInfo) -> bytes:
    kept = _open_tars(os.getpid(), str(shard), str(state))
    archive = kept.pop() if kept else tarfile.open(fileobj=shard.open("rb"))  # noqa: SIM115
    file = archive.extractfile(info)
    data = file.read() if file else b""
    kept.append(archive)  # After an error it is opened afresh.
    return data


class Member(Stream):
    """It is named as fsspec would name it."""

    def __init__(
        self, shard: AnyPath, state: State, info: tarfile.TarInfo | zipfile.ZipInfo
    ) -> None:
        if isinstance(info, zipfile.ZipInfo):
            kind, name, self._size, self._start = (
                "zip",
                info.filename,
                info.file_size,
                info.header_offset,
            )
            self._is_packed = info.compress_type != zipfile.ZIP_STORED
        else:
            kind, name, self._size, self._start = "tar", info.name, info.size, info.offset_data
            self._is_packed = shard.name.lower().endswith(PACKED_TARS) or info.issparse()
        super().__init__(f"{kind}://{name}::{shard}", posixpath.basename(name))
        self._shard, self._state, self._info = shard, state, info
        self._unpacked: bytes | None = None

    def state(self) -> State:
        return f"{self._state} {self._start}"

    def _unpack(self) -> bytes:
        if self._size > MOST_UNPACKED_BYTES:
            raise VideoError(
                f"{self} is compressed, and over {MOST_UNPACKED_BYTES / 1e9:.1f} GB; put it in a "
                "plain tar, which is read where it lies"
            )
        if isinstance(self._info, zipfile.ZipInfo):
            with self._shard.open("rb") as file, zipfile.ZipFile(file) as archive:
                return archive.read(self._info)
        return _from_packed_tar(self._shard, self._state, self._info)

    def _open(self) -> Part:
        if isinstance(self._info, zipfile.ZipInfo) and self._info.flag_bits & ENCRYPTED:
            raise VideoError(f"{self} is encrypted; pack it with no password")
        if self._is_packed:
            self._unpacked = self._unpacked or self._unpack()
            return Part(io.BytesIO(self._unpacked))
        file, start = self._shard.open("rb"), self._start
        if isinstance(self._info, zipfile.ZipInfo):
            file.seek(start)
            start += ZIP_HEADER.size + sum(ZIP_HEADER.unpack(file.read(ZIP_HEADER.size)))
        return Part(file, start, self._size)


class DamagedShard(Stream):
    """Stands for the members that could not be listed, so that they do not silently go missing."""

    def state(self) -> State:
        return None

    def _open(self) -> Part:
        raise VideoError(
            f"{self} is missing, cut short or not an archive, so some videos may be lost; "
            "copy it again"
        ) from OSError()


def _infos(shard: AnyPath) -> Iterator[tuple[str, tarfile.TarInfo | zipfile.ZipInfo]]:
    """Yield the regular files. Links are not followed."""
    with shard.open("rb") as file:
        if shard.name.lower().endswith(".zip"):
            yield from ((x.filename, x) for x in zipfile.ZipFile(file).infolist() if not x.is_dir())
            return
        with tarfile.open(
            fileobj=file, mode="r:" if shard.name.lower().endswith(".tar") else "r"
        ) as archive:
            yield from ((info.name, info) for info in archive if info.isfile())
            archive.fileobj.seek(archive.offset)
            if archive.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                raise tarfile.ReadError("it lacks its end")  # which tarfile lets pass


def members(shard: AnyPath) -> Iterator[Stream]:
    """Yield its files in their own order, but for hidden ones."""
    state = file_state(shard)
    try:
        for name, info in _infos(shard):
            if not any(part[:1] == "." and part.strip(".") for part in name.split("/")):
                yield Member(shard, state, info)
    except Exception:  # each compression raises its own kinds
        yield DamagedShard(str(shard), shard.name)
