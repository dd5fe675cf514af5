"""What a data set is made from: recordings with references, and videos without."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

from rppg_torch._system.locations import located
from rppg_torch._system.streams import Stream
from rppg_torch.collection.datasets.layouts import Recording, from_entry, in_layout, in_list
from rppg_torch.collection.inputs.entry import Entry, PathLike
from rppg_torch.collection.inputs.finding import find_inputs
from rppg_torch.collection.inputs.lists import LIST_SUFFIXES


def _unlabelled(entries: list[Entry], folder: str | None = None) -> list[Recording]:
    """Name each by its path from the folder, or else from the one that they all share."""
    folders = [os.path.dirname(entry.source) for entry in entries if entry.given is None]
    folder = folder or os.path.commonpath(folders or [os.curdir])
    recordings = (from_entry(entry, folder) for entry in entries)
    return [*{each.name: each for each in recordings}.values()]


def _paired(source: PathLike) -> list[Recording]:
    """Return the recordings of a data set's folder or of a table, if it is either."""
    if isinstance(source := located(source), Stream):
        return []
    path = Path(source)
    if os.path.isdir(path):
        found = in_layout(path)
        # Where only some references are missing, those recordings fail, so that it is noticed.
        is_labelled = any(each.reference and each.reference.exists() for each in found)
        return found if is_labelled else []
    is_table = path.suffix.lower() in LIST_SUFFIXES and os.path.exists(path)
    return in_list(path, optional=True) if is_table else []


def find_any_recordings(sources: PathLike | Iterable[PathLike]) -> list[Recording]:
    """Take what `evaluate` takes, and what `batch` does."""
    is_one = isinstance(sources, str | os.PathLike) or not isinstance(sources, Iterable)
    listed: list[Any] = [sources] if is_one else [*cast(Iterable[Any], sources)]
    if wrong := [each for each in listed if not isinstance(each, str | os.PathLike)]:
        raise TypeError(
            f"a data set is read from paths, got a {type(wrong[0]).__name__}; give a folder, a "
            "glob, a list or a video, which may be an array saved as .npy"
        )
    if not listed:
        raise ValueError("a data set needs a source, got none; give a folder, a glob or a video")
    paired = {source: _paired(source) for source in listed}
    found = [each for own in paired.values() for each in own]
    if rest := [source for source, own in paired.items() if not own]:
        folder = os.path.abspath(rest[0]) if len(rest) == 1 and os.path.isdir(rest[0]) else None
        found += _unlabelled(find_inputs(rest, scans=False), folder)
    return found
