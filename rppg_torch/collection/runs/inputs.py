"""From folders, globs and list files to the videos that they name."""

import glob
import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from rppg_torch._system.archives import SCAN_SUFFIX, is_scan_file
from rppg_torch._text.tables import find_table, locate, read_text
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.scan.contents import Scan
from rppg_torch.video.arrays.on_disk import split_key
from rppg_torch.video.images.readers import IMAGE_SUFFIXES, natural_key

PathLike = str | os.PathLike[str]
VIDEO_SUFFIXES = {
    *(".mp4", ".m4v", ".mov", ".qt", ".3gp", ".avi", ".mkv", ".webm", ".mts", ".m2ts", ".ts"),
    *(".mpg", ".mpeg", ".wmv", ".asf", ".flv", ".ogv", ".mxf", ".nut", ".y4m", ".dv", ".ivf"),
    *(".m2v", ".m1v"),
}
LIST_SUFFIXES = {".txt", ".csv", ".tsv", ".lst", ".list"}
VIDEO_COLUMNS = (
    "video",
    "videos",
    "source",
    "path",
    "file",
    "filename",
    "video_path",
    "video_file",
)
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


def _is_wanted(name: str, scans: bool) -> bool:
    name = name.lower()
    return os.path.splitext(name)[1] in VIDEO_SUFFIXES or (scans and name.endswith(SCAN_SUFFIX))


def _in_folder(folder: Path, scans: bool) -> Iterator[Path]:
    for root, files in walk(folder):
        yield from (root / name for name in files or () if _is_wanted(name, scans))
        suffixes = [os.path.splitext(name)[1].lower() for name in files or ()]
        # An unreadable folder becomes a failed row, so that its videos do not silently go missing.
        if files is None or sum(suffix in IMAGE_SUFFIXES for suffix in suffixes) >= SEQUENCE_IMAGES:
            yield root


def read_list(path: Path) -> list[Path]:
    """Read one path a line, or the video column of a table. Paths start from the list's folder."""
    text = read_text(path)
    table = find_table(path, text, VIDEO_COLUMNS)
    if table and (column := table.column(VIDEO_COLUMNS)) is not None and len(table.header) > 1:
        names = [name for _, name in table.texts(column)]
    else:
        lines = text.split("\n")[table.rows[0][0] - 1 if table and table.rows else 0 :]
        names = [line.strip().rstrip(",;").strip().strip('"') for line in lines]
    paths = [(name, locate(name, path.parent)) for name in names if name]
    return [found for name, found in paths if name[0] != "#" or os.path.exists(found)]


def _expand(source: PathLike, scans: bool) -> Iterator[Path]:
    path = Path(source)
    if os.path.isdir(path):
        yield from _in_folder(path, scans)
    elif not os.path.exists(path) and glob.has_magic(os.fspath(source)):
        for match in sorted(glob.glob(os.fspath(source), recursive=True), key=natural_key):
            if os.path.isdir(match):
                yield from _in_folder(Path(match), scans)
            elif _is_wanted(match, scans) or Path(match).suffix.lower() == path.suffix.lower():
                yield Path(match)
    elif path.suffix.lower() in LIST_SUFFIXES and not is_scan_file(path):
        for listed in read_list(path):
            inside = list(_in_folder(listed, scans)) if os.path.isdir(listed) else []
            yield from inside or [listed]
    else:
        yield path


def find_videos(sources: PathLike | Iterable[PathLike], *, scans: bool = False) -> list[str]:
    """Return absolute paths, each once. A named file that is missing stays, to fail visibly.

    With `scans`, folders and globs also give the files that are named as scans.
    """
    listed = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    found: dict[str, None] = {}
    for source in listed:
        paths = [os.path.abspath(path) for path in _expand(source, scans)]
        missing = paths == [os.path.abspath(source)] and not os.path.exists(
            split_key(Path(source))[0]
        )
        if not paths or (len(listed) == 1 and missing):
            raise RppgError(f"no video was found at {source}; give a folder, a glob or a list file")
        found.update(dict.fromkeys(paths))
    return list(found)


def find_inputs(sources: PathLike | Scan | Iterable[PathLike | Scan]) -> dict[str, Scan | None]:
    """Return each input by the name of its row: None for a file, or a scan that is in memory."""
    listed = [sources] if isinstance(sources, str | os.PathLike | Scan) else list(sources)
    paths = [each for each in listed if not isinstance(each, Scan)]
    found: dict[str, Scan | None] = dict.fromkeys(find_videos(paths, scans=True))
    for scan in (each for each in listed if isinstance(each, Scan)):
        numbered = (f"{scan.source} ({number})" for number in itertools.count(2))
        names = itertools.chain([scan.source], numbered)
        found[next(name for name in names if name not in found)] = scan
    return found
