"""Videos that are stored as arrays: NumPy's, MATLAB's and HDF5 files. Nothing is unpickled."""

import math
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rppg_torch._system.extras import require
from rppg_torch._system.locations import is_folder
from rppg_torch._system.streams import AnyPath, Stream
from rppg_torch._system.urls import Url
from rppg_torch.errors import RppgError, VideoError
from rppg_torch.video.arrays import axes
from rppg_torch.video.arrays.in_memory import to_chunk
from rppg_torch.video.chunk import Chunk
from rppg_torch.video.reader import MAX_FPS, Reader, check_file

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
WITH_KEY = re.compile(r"(.+?\.(?:npz|mat|h5|hdf5)):(.+)", re.I | re.S)
HDF5_MARK, HDF5_MARK_AT = b"\x89HDF", (0, 512)  # MATLAB puts its own header first
FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstandard"}
CHUNK_VALUES, MOST_VALUES = 2**25, 2**30  # read at a time; the same, where the file's chunks ask it


class Stored(NamedTuple):
    """An array in a file, with its axes as its author saw them."""

    shape: tuple[int, ...]
    read: axes.Read
    grain: tuple[int, ...] | None = None  # along each axis, so much is decoded to read any of it

    def whole(self) -> np.ndarray:
        return self.read((slice(None),) * len(self.shape))


def split_key(path: AnyPath) -> tuple[AnyPath, str | None]:
    """Take `file.npz:frames` apart, unless a file has that very name."""
    if isinstance(path, Url) and (named := WITH_KEY.fullmatch(path.name)):
        return path.parent / named[1], named[2]
    if isinstance(path, Stream):
        return path, None
    match = WITH_KEY.fullmatch(str(path))
    if match and not os.path.exists(path):
        return Path(match[1]), match[2].replace("\\", "/")
    return path, None


def is_array_file(path: AnyPath) -> bool:
    return split_key(path)[0].suffix.lower() in SUFFIXES and not is_folder(path)


def _file(path: AnyPath, stack: ExitStack) -> Any:
    return stack.enter_context(path.open()) if isinstance(path, Stream) else str(path)


def _loaded_once(shape: tuple[int, ...], load: Callable[[], np.ndarray]) -> Stored:
    loaded = cache(load)
    return Stored(shape, lambda index: loaded()[index])


def _in_npz(path: AnyPath, stack: ExitStack) -> Iterator[tuple[str, Stored]]:
    archive, formats = stack.enter_context(zipfile.ZipFile(_file(path, stack))), np.lib.format

    def load(name: str) -> np.ndarray:
        return formats.read_array(archive.open(name), allow_pickle=False)

    for name in (name for name in archive.namelist() if name.endswith(".npy")):
        with archive.open(name) as file:
            is_first = formats.read_magic(file) == (1, 0)
            header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
            shape, _, dtype = header(file)
        if dtype.kind in "fiu":
            yield name.removesuffix(".npy"), _loaded_once(shape, partial(load, name))


def _in_mat(path: AnyPath, stack: ExitStack) -> Iterator[tuple[str, Stored]]:
    from scipy.io import loadmat, whosmat

    def load(name: str) -> np.ndarray:
        return loadmat(_file(path, stack), variable_names=[name])[name]

    for name, shape, kind in whosmat(_file(path, stack)):
        if kind in ("single", "double") or "int" in kind:
            yield name, _loaded_once(shape, partial(load, name))


def _check_filters(path: AnyPath, data: Any, h5py: Any) -> None:
    pipeline = data.id.get_create_plist()
    for code, _, _, name in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            known = FILTERS.get(code) or name.decode(errors="replace")[:40] or "unknown"
            raise VideoError(
                f"{path} is compressed with the HDF5 filter {code} ({known}), which is missing "
                "here; pip install hdf5plugin, or save it with gzip"
            ) from None


def _in_hdf5(path: AnyPath, stack: ExitStack) -> Iterator[tuple[str, Stored]]:
    h5py = require("h5py", extra="hdf5", feature=f"reading {path.name}")
    with suppress(ImportError):
        import_module("hdf5plugin")  # which registers its filters
    found: dict[str, Any] = {}
    is_matlab = path.suffix.lower() == ".mat"  # which stores the axes in reverse
    stack.enter_context(h5py.File(_file(path, stack), "r")).visititems(found.__setitem__)

    def read(data: Any, index: tuple[slice, ...]) -> np.ndarray:
        try:
            return data[index[::-1]].T if is_matlab else data[index]
        except OSError:
            _check_filters(path, data, h5py)
            raise

    for name, data in found.items():
        # As with playlists, what lies in other files is not followed.
        own = isinstance(data, h5py.Dataset) and not (data.external or data.is_virtual)
        if own and data.dtype.kind in "fiu" and data.shape is not None:
            shape, grain = data.shape, data.chunks or (1, *data.shape[1:])
            order = slice(None, None, -1 if is_matlab else 1)
            yield name, Stored(shape[order], partial(read, data), grain[order])


@contextmanager
def explained(path: AnyPath | str) -> Iterator[None]:
    """Turn whatever these libraries raise for a damaged file into one error."""
    try:
        yield
    except RppgError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120]
        raise VideoError(
            f"{path} is damaged, or holds objects, which are never unpickled ({cause}); save "
            "plain arrays of numbers"
        ) from error


def open_arrays(path: AnyPath, stack: ExitStack) -> dict[str, Stored]:
    """Return the file's arrays of numbers by name. They can be read until `stack` is closed."""
    head, suffix = check_file(path), path.suffix.lower()
    with explained(path):
        if suffix == ".npy":
            mode: Any = None if isinstance(path, Stream) else "r"
            mapped = np.load(_file(path, stack), mmap_mode=mode, allow_pickle=False)
            return {path.stem: Stored(mapped.shape, mapped.__getitem__)}
        if suffix == ".npz":
            return dict(_in_npz(path, stack))
        if suffix == ".mat" and not any(head.startswith(HDF5_MARK, at) for at in HDF5_MARK_AT):
            return dict(_in_mat(path, stack))
        return dict(_in_hdf5(path, stack))


def _choose(path: AnyPath, arrays: dict[str, Stored], key: str | None) -> Stored:
    videos = [name for name, stored in arrays.items() if axes.video_axes(stored.shape)]
    if key in videos or (key is None and len(videos) == 1):
        return arrays[key or videos[0]]
    if videos:
        lacks = "holds several videos" if key is None else f"has no video {key!r}"
        raise VideoError(
            f"{path} {lacks}; choose one of {', '.join(videos)}, as in {path.name}:{videos[0]}"
        )
    held = ", ".join(f"{name} {stored.shape}" for name, stored in list(arrays.items())[:10])
    raise VideoError(
        f"{path} holds {held or 'no array of numbers'}; a video is (T, H, W, 3) or (T, H, W)"
    )


class ArrayFileReader(Reader):
    """`.npz` files and older `.mat` files are read whole, and the others a part at a time."""

    def __init__(self, source: AnyPath, fps: float | None) -> None:
        super().__init__(str(source), fps)
        path, key = split_key(source)
        with ExitStack() as stack:
            arrays = open_arrays(path, stack)
            self._stored = _choose(path, arrays, key)
            if fps is None and "fps" in arrays and math.prod(arrays["fps"].shape) == 1:
                with explained(path):
                    fps = float(np.ravel(arrays["fps"].whole())[0])
            if fps is None or not 0 < fps <= MAX_FPS:
                raise VideoError(f"{source} has no clock; give its fps")
            with explained(path):
                self._order = self._axes(path, fps)
            count, height, width = (self._stored.shape[axis] for axis in self._order[:3])
            self.check_size(height, width)
            self.claim_duration(count / fps)
            self.time_s, self._stack = np.arange(count) / fps, stack.pop_all()
        # Whole chunks of the file are read, so that none is decoded twice.
        self._step, most = (max(n // (3 * height * width), 1) for n in (CHUNK_VALUES, MOST_VALUES))
        grain = self._stored.grain[self._order[0]] if self._stored.grain else 1
        self._block = min(max(self._step // grain, 1) * grain, most)

    def _axes(self, path: AnyPath, fps: float) -> tuple[int, ...]:
        shape, read, _ = self._stored
        if len(shape) == 3 and path.suffix.lower() == ".mat":
            return axes.matlab_order(self.name, shape, read, fps)
        if len(shape) == 3:
            self.warnings += axes.time_last_warning(self.name, shape, read)
        return axes.video_axes(shape) or ()

    def close(self) -> None:
        self._stack.close()

    def _blocks(self, wanted: range) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        index = [slice(None)] * len(self._order)
        for start in range(wanted.start // self._block * self._block, wanted.stop, self._block):
            part = slice(max(start, wanted.start), min(start + self._block, wanted.stop))
            index[self._order[0]] = part
            with explained(self.name):
                pixels = self._stored.read(tuple(index)).transpose(self._order)
            yield self.time_s[part], pixels

    def frames_at(self, wanted: range) -> Iterator[Chunk]:
        for time_s, pixels in self._blocks(wanted):
            for part in (slice(k, k + self._step) for k in range(0, len(pixels), self._step)):
                try:
                    yield to_chunk(time_s[part], np.ascontiguousarray(pixels[part]))
                except (TypeError, ValueError) as error:
                    raise VideoError(f"{self.name}: {error}") from error

    def frames(self) -> Iterator[Chunk]:
        return self.frames_at(self.span.among(self.time_s))
