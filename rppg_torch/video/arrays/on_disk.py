"""Videos that are stored as arrays: NumPy's, MATLAB's and HDF5 files. Nothing is unpickled."""

import math
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rppg_torch._core.extras import require
from rppg_torch.errors import RppgError, VideoError
from rppg_torch.video.arrays.in_memory import to_chunk
from rppg_torch.video.chunk import Chunk
from rppg_torch.video.reader import MAX_FPS, Reader, check_file

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
WITH_KEY = re.compile(r"(.+?\.(?:npz|mat|h5|hdf5)):(.+)", re.I | re.S)
HDF5_MARK, HDF5_MARK_AT = b"\x89HDF", (0, 512)  # MATLAB puts its own header first
LEAST_SIDE = 8  # pixels; a smaller array holds boxes or landmarks
CHUNK_VALUES = 2**25  # read at a time


class Stored(NamedTuple):
    """An array in a file, with its axes as its author saw them."""

    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], np.ndarray]

    def whole(self) -> np.ndarray:
        return self.read((slice(None),) * len(self.shape))


def split_key(path: Path) -> tuple[Path, str | None]:
    """Take `file.npz:frames` apart, unless a file has that very name."""
    match = WITH_KEY.fullmatch(str(path))
    if match and not os.path.exists(path):
        return Path(match[1]), match[2].replace("\\", "/")
    return path, None


def is_array_file(path: Path) -> bool:
    return split_key(path)[0].suffix.lower() in SUFFIXES and not os.path.isdir(path)


def _loaded_once(shape: tuple[int, ...], load: Callable[[], np.ndarray]) -> Stored:
    loaded = cache(load)
    return Stored(shape, lambda index: loaded()[index])


def _in_npz(path: Path, stack: ExitStack) -> Iterator[tuple[str, Stored]]:
    archive, formats = stack.enter_context(zipfile.ZipFile(path)), np.lib.format

    def load(name: str) -> np.ndarray:
        return formats.read_array(archive.open(name), allow_pickle=False)

    for name in (name for name in archive.namelist() if name.endswith(".npy")):
        with archive.open(name) as file:
            is_first = formats.read_magic(file) == (1, 0)
            header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
            shape, _, dtype = header(file)
        if dtype.kind in "fiu":
            yield name.removesuffix(".npy"), _loaded_once(shape, partial(load, name))


def _in_mat(path: Path) -> Iterator[tuple[str, Stored]]:
    from scipy.io import loadmat, whosmat

    def load(name: str) -> np.ndarray:
        return loadmat(str(path), variable_names=[name])[name]

    for name, shape, kind in whosmat(str(path)):
        if kind in ("single", "double") or "int" in kind:
            yield name, _loaded_once(shape, partial(load, name))


def _in_hdf5(path: Path, stack: ExitStack) -> Iterator[tuple[str, Stored]]:
    h5py = require("h5py", extra="hdf5", feature=f"reading {path.name}")
    found: dict[str, Any] = {}
    stack.enter_context(h5py.File(path, "r")).visititems(found.__setitem__)

    def transposed(data: Any, index: tuple[slice, ...]) -> np.ndarray:
        return data[index[::-1]].T

    for name, data in found.items():
        # As with playlists, what lies in other files is not followed.
        own = isinstance(data, h5py.Dataset) and not (data.external or data.is_virtual)
        if own and data.dtype.kind in "fiu" and data.shape is not None:
            if path.suffix.lower() == ".mat":  # MATLAB stores the axes in reverse
                yield name, Stored(data.shape[::-1], partial(transposed, data))
            else:
                yield name, Stored(data.shape, data.__getitem__)


@contextmanager
def explained(path: Path) -> Iterator[None]:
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


def open_arrays(path: Path, stack: ExitStack) -> dict[str, Stored]:
    """Return the file's arrays of numbers by name. They can be read until `stack` is closed."""
    head, suffix = check_file(path), path.suffix.lower()
    with explained(path):
        if suffix == ".npy":
            mapped = np.load(path, mmap_mode="r", allow_pickle=False)
            return {path.stem: Stored(mapped.shape, mapped.__getitem__)}
        if suffix == ".npz":
            return dict(_in_npz(path, stack))
        if suffix == ".mat" and not any(head.startswith(HDF5_MARK, at) for at in HDF5_MARK_AT):
            return dict(_in_mat(path))
        return dict(_in_hdf5(path, stack))


def _axes(shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """Return the order that makes an array `(T, H, W)` or `(T, H, W, C)`, if it is a video."""
    orders: dict[int, list[tuple[int, ...]]] = {
        3: [(0, 1, 2)],
        4: [(0, 1, 2, 3), (0, 2, 3, 1), (3, 0, 1, 2)],
    }
    for order in orders.get(len(shape), []):
        _, height, width, *channels = (shape[axis] for axis in order)
        if min(height, width) >= LEAST_SIDE and channels in ([], [1], [3]):
            return order
    return None


def _choose(path: Path, arrays: dict[str, Stored], key: str | None) -> Stored:
    videos = [name for name, stored in arrays.items() if _axes(stored.shape)]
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

    def __init__(self, source: Path, fps: float | None) -> None:
        super().__init__(str(source), fps)
        path, key = split_key(source)
        with ExitStack() as stack:
            arrays = open_arrays(path, stack)
            self._stored = _choose(path, arrays, key)
            self._order = _axes(self._stored.shape) or ()
            count, height, width = (self._stored.shape[axis] for axis in self._order[:3])
            if fps is None and "fps" in arrays and math.prod(arrays["fps"].shape) == 1:
                with explained(path):
                    fps = float(np.ravel(arrays["fps"].whole())[0])
            if fps is None or not 0 < fps <= MAX_FPS:
                raise VideoError(f"{source} has no clock; give its fps")
            self.check_size(height, width)
            self.claim_duration(count / fps)
            self.time_s, self._stack = np.arange(count) / fps, stack.pop_all()
        self._step = max(CHUNK_VALUES // (3 * height * width), 1)

    def close(self) -> None:
        self._stack.close()

    def frames_at(self, wanted: range) -> Iterator[Chunk]:
        index = [slice(None)] * len(self._order)
        for start in wanted[:: self._step]:
            index[self._order[0]] = part = slice(start, min(start + self._step, wanted.stop))
            with explained(Path(self.name)):
                pixels = self._stored.read(tuple(index)).transpose(self._order)
            try:
                yield to_chunk(self.time_s[part], np.ascontiguousarray(pixels))
            except (TypeError, ValueError) as error:
                raise VideoError(f"{self.name}: {error}") from error

    def frames(self) -> Iterator[Chunk]:
        return self.frames_at(self.span.among(self.time_s))
