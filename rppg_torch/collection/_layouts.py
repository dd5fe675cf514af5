"""Pairing videos with references, by a public data set's layout or by a list."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rppg_torch.collection._inputs import VIDEO_COLUMNS, VIDEO_SUFFIXES, PathLike, walk
from rppg_torch.collection._tables import find_table, locate, read_text
from rppg_torch.errors import RppgError

REFERENCE_COLUMNS = ("reference", "references", "ref", "ground_truth", "ppg", "reference_path")
# A video's stem, and its reference: UBFC-rPPG 2 and 1, COHFACE, and UBFC-Phys.
LAYOUTS = (
    (r"vid", "ground_truth.txt"),
    (r"vid", "gtdump.xmp"),
    (r"data", "data.hdf5"),
    (r"vid_(s\d+_T\d+)", r"bvp_\1.csv"),
)
PURE_NAME = re.compile(r"\d\d-\d\d")


class Recording(NamedTuple):
    name: str
    video: Path
    reference: Path
    fps: float | None = None
    reference_hz: float | None = None


def _in_folder(root: Path, files: list[str]) -> Iterator[tuple[Path, Path]]:
    """Yield pairs. A half whose partner is missing is paired anyway, to fail visibly."""
    by_case, paired = {name.lower(): name for name in files}, set()
    for video in (Path(name) for name in files if Path(name).suffix.lower() in VIDEO_SUFFIXES):
        matches = [(re.fullmatch(stem, video.stem, re.I), partner) for stem, partner in LAYOUTS]
        wanted = [match.expand(partner) for match, partner in matches if match]
        if wanted:
            name = next((by_case[w.lower()] for w in wanted if w.lower() in by_case), wanted[0])
            paired.add(name)
            yield root / video, root / name
    for name in (name for name in files if name not in paired):
        stem, suffix = os.path.splitext(name)
        if name in ("ground_truth.txt", "gtdump.xmp", "data.hdf5"):
            yield root / ("data.avi" if stem == "data" else "vid.avi"), root / name
        elif re.fullmatch(r"bvp_s\d+_T\d+\.csv", name):
            yield root / f"vid{stem[3:]}.avi", root / name
        elif suffix == ".json" and PURE_NAME.fullmatch(stem):
            nested = (root / stem / stem, root / stem, root if root.name == stem else root / stem)
            yield next((folder for folder in nested if folder.is_dir()), nested[-1]), root / name


def _from_layout(folder: Path) -> list[Recording]:
    recordings = []
    for root, files in walk(folder):
        for video, reference in _in_folder(root, files or []):
            named = root if video.stem.lower() in ("vid", "data") else video.with_suffix("")
            name = named.relative_to(folder).as_posix()
            recordings.append(
                Recording(folder.resolve().name if name == "." else name, video, reference)
            )
    return recordings


def _from_list(path: Path) -> list[Recording]:
    table = find_table(path, read_text(path), VIDEO_COLUMNS)
    videos, references = (
        table and table.column(names) for names in (VIDEO_COLUMNS, REFERENCE_COLUMNS)
    )
    if table is None or not isinstance(videos, int) or not isinstance(references, int):
        raise RppgError(f"{path} has no header with the columns video and reference; add one")
    rates = [
        [math.nan] * len(table.rows)
        if column is None
        else table.numbers(column, optional=True).tolist()
        for column in (table.column(("fps",)), table.column(("reference_hz",)))
    ]
    recordings = []
    for (line, video), (_, reference), *hz in zip(
        table.texts(videos), table.texts(references), *rates
    ):
        if not video or not reference or any(rate <= 0 for rate in hz):
            raise RppgError(
                f"{path}, line {line}: a row needs a video, a reference, and rates above 0"
            )
        found, partner = (locate(name, path.parent) for name in (video, reference))
        name = (
            os.path.relpath(found, path.parent) if found.is_relative_to(path.parent) else str(found)
        )
        recordings.append(
            Recording(name, found, partner, *(None if math.isnan(r) else r for r in hz))
        )
    return recordings


def find_recordings(source: PathLike) -> list[Recording]:
    path = Path(source)
    recordings = _from_layout(path) if os.path.isdir(path) else _from_list(path)
    if not recordings:
        raise RppgError(
            f"no recordings were found in {path}; give a folder laid out like UBFC-rPPG, PURE, "
            "UBFC-Phys or COHFACE, or a CSV with the columns video and reference"
        )
    return recordings
