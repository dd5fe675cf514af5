"""From folders, globs, lists and shards to the videos that they hold."""

import glob
import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from rppg_torch._system.archives import SCAN_SUFFIX, is_scan_file
from rppg_torch._system.locations import Location, as_path, is_folder, is_location, located
from rppg_torch._system.streams import AnyPath, ReadError, Stream
from rppg_torch._system.urls import Url
from rppg_torch.collection.inputs.entry import Entry
from rppg_torch.collection.inputs.kept_scans import HEADER, is_results_folder, kept_entries
from rppg_torch.collection.inputs.lists import LIST_SUFFIXES, read_list
from rppg_torch.collection.inputs.shards import DamagedShard, is_shard, members
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.scan.contents import Scan
from rppg_torch.video.arrays.on_disk import split_key
from rppg_torch.video.images.readers import IMAGE_SUFFIXES, natural_key

Sources = Location | Scan | Iterable[Location | Scan]
VIDEO_SUFFIXES = {
    *(".mp4", ".m4v", ".mov", ".qt", ".3gp", ".avi", ".mkv", ".webm", ".mts", ".m2ts", ".ts"),
    *(".mpg", ".mpeg", ".wmv", ".asf", ".flv", ".ogv", ".mxf", ".nut", ".y4m", ".dv", ".ivf"),
    *(".m2v", ".m1v"),
}
SEQUENCE_IMAGES = 40  # a folder with this many images is a video: 4 s at 10 fps


def walk(folder: Path) -> Iterator[tuple[Path, list[str] | None]]:
    """Yield each folder once, with its visible files in natural order; None if it is unreadable."""
    seen, unreadable = set(), list[OSError]()
    for root, folders, files in os.walk(folder, onerror=unreadable.append, followlinks=True):
        if (real := os.path.realpath(root)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted((name for name in folders if name[0] != "."), key=natural_key)
        yield Path(root), sorted((name for name in files if name[0] != "."), key=natural_key)
    yield from ((Path(error.filename), None) for error in unreadable)


def _suffix(name: str) -> str:
    return os.path.splitext(name)[1].lower()


def _is_wanted(name: str, scans: bool) -> bool:
    return _suffix(name) in VIDEO_SUFFIXES or (scans and name.lower().endswith(SCAN_SUFFIX))


def _listings(folder: AnyPath) -> Iterator[tuple[Any, list[str] | None]]:
    """Yield as `walk` does, but pass over folders of results, whose scans would be inputs too."""
    if isinstance(folder, Url):
        inside = sorted(folder.iterdir(), key=lambda each: natural_key(each.name))
        yield folder, [each.name for each in inside if each.is_file()]
        yield from (listing for each in inside if each.is_dir() for listing in _listings(each))
    elif isinstance(folder, Path):
        kept = set[Path]()
        for root, files in walk(folder):
            if HEADER in (files or ()) and is_results_folder(root):
                kept.add(root / "scans")
            if root.parent not in kept:
                yield root, files


def _in_folder(folder: AnyPath, scans: bool) -> list[AnyPath]:
    """Return its videos, or if it has none, those in its shards."""
    videos, shards = [], []
    for root, files in _listings(folder):
        videos += [root / name for name in files or () if _is_wanted(name, scans)]
        shards += [root / name for name in files or () if is_shard(name)]
        images = sum(_suffix(name) in IMAGE_SUFFIXES for name in files or ())
        # An unreadable folder becomes a failed row, so that its videos do not silently go missing.
        if files is None or images >= SEQUENCE_IMAGES:
            videos.append(root)
    return videos or [video for shard in shards for video in _in_shard(shard, scans)]


def _in_shard(shard: AnyPath, scans: bool) -> list[AnyPath]:
    inside = members(shard if isinstance(shard, Stream) else Path(os.path.abspath(shard)))
    return [x for x in inside if isinstance(x, DamagedShard) or _is_wanted(x.name, scans)]


def _within(path: AnyPath, scans: bool) -> list[AnyPath]:
    """Return the videos of a folder or a shard, and else the file itself."""
    try:
        is_remote_file = isinstance(path, Stream) and (
            _is_wanted(path.name, True) or is_shard(path.name)
        )
        if not is_remote_file and is_folder(path):
            return _in_folder(path, scans)
    except ReadError:  # Measuring it will say so.
        return [path]
    return _in_shard(path, scans) if is_shard(path.name) else [path]


def _matches(source: Any) -> list[AnyPath] | None:
    """Return what a glob names, if it is one."""
    if isinstance(source, Url) and "*" in source.label:
        return sorted(source.matches(), key=lambda each: natural_key(str(each)))
    if (
        isinstance(source, Stream)
        or os.path.exists(source)
        or not glob.has_magic(os.fspath(source))
    ):
        return None
    return [*map(Path, sorted(glob.glob(os.fspath(source), recursive=True), key=natural_key))]


def _expand(source: Location, scans: bool) -> Iterator[Entry]:
    path = as_path(source)
    if (matches := _matches(source)) is not None:
        for match in matches:
            is_named = _suffix(match.name) == _suffix(path.name)
            if is_folder(match) or is_named or _is_wanted(match.name, scans):
                yield from map(Entry.at, _within(match, scans))
    elif (
        isinstance(path, Path) and scans and is_results_folder(path) and not _in_folder(path, False)
    ):
        yield from kept_entries(path)
    elif _suffix(path.name) in LIST_SUFFIXES and not (is_folder(path) or is_scan_file(path)):
        for entry in read_list(path):
            inside = map(Entry.at, _within(entry.path, scans) or [entry.path])
            yield from (entry._replace(source=each.source, given=each.given) for each in inside)
    else:
        yield from map(Entry.at, _within(path, scans))


def _is_missing(source: Any, entries: list[Entry]) -> bool:
    """Say whether a source is a plain path at which there is nothing."""
    if isinstance(source, Stream) or [x.source for x in entries] != [os.path.abspath(source)]:
        return False
    return not os.path.exists(str(split_key(Path(source))[0]))


def _named_apart(entries: list[Entry]) -> Iterator[Entry]:
    """Number what has one name but is not one file: scans, bytes, and a shard's members."""
    names: dict[tuple[str, object], str] = {}
    taken = {entry.source for entry in entries if entry.given is None}
    for entry in entries:
        if not isinstance(entry.given, Scan | Stream) or isinstance(entry.given, Url):
            yield entry
            continue
        key = entry.source, entry.state() if "::" in entry.source else object()
        if key not in names:
            numbered = (f"{entry.source} ({number})" for number in itertools.count(2))
            names[key] = next(
                x for x in itertools.chain([entry.source], numbered) if x not in taken
            )
            taken.add(names[key])
        yield entry._replace(source=names[key])


def find_inputs(sources: Sources, *, scans: bool = True) -> list[Entry]:
    """Return the inputs in their order. A named file that is missing stays, to fail visibly.

    With `scans`, folders and globs also give the files that are named as scans.
    """
    given: Any = located(sources)
    listed = [given] if is_location(given) or isinstance(given, Scan) else [*map(located, given)]
    found = []
    for source in listed:
        if isinstance(source, Scan):
            found.append(Entry(source.source, source))
            continue
        entries = [*_expand(source, scans)]
        if not entries or (len(listed) == 1 and _is_missing(source, entries)):
            raise RppgError(f"no video was found at {source}; give a folder, a glob or a list file")
        found += entries
    return [*_named_apart(found)]
