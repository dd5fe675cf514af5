"""Pairing videos with references, by a public data set's layout or by a list."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from rppg_torch._core.options import PULSE_BAND_BPM, Band
from rppg_torch._system.archives import SCAN_SUFFIX
from rppg_torch._system.streams import AnyPath, Stream
from rppg_torch.collection.inputs.entry import Entry, PathLike
from rppg_torch.collection.inputs.finding import VIDEO_SUFFIXES, walk
from rppg_torch.collection.inputs.lists import listed_path, read_table, table_entries
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.rois import roi_name
from rppg_torch.sensors.references.contact import Reference
from rppg_torch.sensors.references.files import read_reference, times_in_file
from rppg_torch.video.reader import Span

REFERENCE_COLUMNS = ("reference", "references", "ref", "ground_truth", "ppg", "reference_path")
# A video's stem, and its reference: UBFC-rPPG 2 and 1, COHFACE, and UBFC-Phys.
LAYOUTS = (
    (r"vid", "ground_truth.txt"),
    (r"vid", "gtdump.xmp"),
    (r"data", "data.hdf5"),
    (r"vid_(s\d+_T\d+)", r"bvp_\1.csv"),
)
PURE_NAME = re.compile(r"\d\d-\d\d")
MAT_FPS = 30.0
MAT_VIDEOS = {r"p\d+_\d+\.mat": "video", r"P\d{6}\.mat": "Xsub"}  # MMPD and SCAMPS
TRACES_NAME = re.compile(r"(.+)\.(?:rgb|ref)\.csv", re.I)
TRACES_SUBJECT = re.compile(r"[^\W\d_]*\d+|.*")  # P1 of P1LC3, and 100004 of 100004_left
FRAME_TIMES, RECORDER_PPG = "frames_timestamp.csv", "BVP.csv"
SUBJECT_COLUMNS = ("subject", "subject_id", "person", "participant")


class Recording(NamedTuple):
    name: str
    video: AnyPath
    reference: Path | None
    fps: float | None = None
    reference_hz: float | None = None
    subject: str = ""
    frame_times: Path | None = None  # a table of when the frames were taken, by the sensor's clock
    column: str | None = None  # of the reference
    time_column: str | None = None
    part: Span = Span()
    roi: Any = None
    columns: Mapping[str, Any] = {}  # a list's others

    @property
    def stream(self) -> Stream | None:
        return self.video if isinstance(self.video, Stream) else None

    def read_reference(self, band_bpm: Band = PULSE_BAND_BPM) -> Reference:
        assert self.reference
        chosen = {"column": self.column, "time_column": self.time_column, "band_bpm": band_bpm}
        return read_reference(self.reference, self.reference_hz, self.frame_times, **chosen)


def without_suffix(video: AnyPath) -> Path:
    video = Path(str(video))
    is_scan = video.name.lower().endswith(SCAN_SUFFIX)
    return video.with_suffix("").with_suffix("") if is_scan else video.with_suffix("")


def _videos_among(files: list[str], scans: bool) -> dict[str, str]:
    """Return each video's stem by its name. With `scans`, one stands in for a missing video."""
    videos = {
        name: Path(name).stem for name in files if Path(name).suffix.lower() in VIDEO_SUFFIXES
    }
    of_scans = {
        n: n[: -len(SCAN_SUFFIX)] for n in files if scans and n.lower().endswith(SCAN_SUFFIX)
    }
    return videos | {name: stem for name, stem in of_scans.items() if stem not in videos.values()}


def _in_folder(root: Path, files: list[str], scans: bool) -> Iterator[tuple[Path, Path]]:
    """Yield pairs. A half whose partner is missing is paired anyway, to fail visibly."""
    by_case, paired = {name.lower(): name for name in files}, set()
    for video, stem in _videos_among(files, scans).items():
        matches = [(re.fullmatch(form, stem, re.I), partner) for form, partner in LAYOUTS]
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


def _paired(root: Path, files: list[str], scans: bool) -> Iterator[tuple[Path, Path, Recording]]:
    """Yield the path that names each recording, that which names its subject, and the rest."""
    for video, reference in _in_folder(root, files, scans):
        named = without_suffix(video)
        named = root if named.name.lower() in ("vid", "data") else named
        subject = root.parent if reference.suffix == ".hdf5" else root
        if reference.suffix == ".json":
            subject = (root.parent if root.name == reference.stem else root) / reference.stem[:2]
        yield named, subject, Recording("", video, reference)


def _single_files(root: Path, files: list[str]) -> Iterator[tuple[Path, Path, Recording]]:
    for name in files:
        for key in (key for form, key in MAT_VIDEOS.items() if re.fullmatch(form, name)):
            named = (root / name).with_suffix("")
            subject = root if root.name.startswith("subject") else root / named.name.split("_")[0]
            yield named, subject, Recording("", root / f"{name}:{key}", root / name, MAT_FPS)
    for stem in dict.fromkeys(m[1] for name in files if (m := TRACES_NAME.fullmatch(name))):
        rgb, reference = root / f"{stem}.rgb.csv", root / f"{stem}.ref.csv"
        subject = root / TRACES_SUBJECT.findall(stem)[0]
        yield root / stem, subject, Recording("", rgb, reference, frame_times=rgb)


def _recorded(root: Path, files: list[str]) -> Iterator[tuple[Path, Path, Recording]]:
    """PhysRecorder writes a nominal frame rate into its videos, and the true times beside them."""
    if FRAME_TIMES not in files and RECORDER_PPG not in files:
        return
    fps, frame_times = None, root / FRAME_TIMES
    with suppress(RppgError):  # reading the reference will say what is wrong
        time_s = times_in_file(frame_times)
        fps = float((len(time_s) - 1) / (time_s[-1] - time_s[0] or math.inf)) or None
    subject = root.parent if re.fullmatch(r"v\d+", root.name) else root  # as in RLAP: p001/v01
    pictures = [path for path in sorted(root.glob("pictures_*")) if path.is_dir()]
    for video in (*sorted(root.glob("video_*.avi")), *pictures):
        recording = Recording("", video, root / RECORDER_PPG, fps, frame_times=frame_times)
        yield video.with_suffix(""), subject, recording


def in_layout(folder: Path, *, scans: bool = False) -> list[Recording]:
    def name_of(path: Path) -> str:
        inside = path != folder and path.is_relative_to(folder)
        return path.relative_to(folder).as_posix() if inside else path.resolve().name

    return [
        recording._replace(name=name_of(named), subject=name_of(subject))
        for root, files in walk(folder)
        for find in (partial(_paired, scans=scans), _single_files, _recorded)
        for named, subject, recording in find(root, files or [])
    ]


def from_entry(entry: Entry, folder: Path | str) -> Recording:
    """Return a recording with no reference, named by its path from a folder if it lies there."""
    video, part = entry.path, Span(entry.start_s or 0, entry.stop_s)
    is_inside = isinstance(video, Path) and video.is_relative_to(os.path.abspath(folder))
    name = Path(os.path.relpath(entry.source, folder)).as_posix() if is_inside else entry.source
    name = video.name if name == "." else name
    details = [str(part)] * (part != Span()) + [roi_name(entry.roi or "")] * bool(entry.roi)
    label = ", ".join([name, *details])
    return Recording(
        label, video, None, entry.fps, subject=name, part=part, roi=entry.roi, columns=entry.columns
    )


def in_list(path: Path, *, optional: bool = False) -> list[Recording]:
    """Read a pairing list. Where references are `optional`, a plain list gives nothing."""
    table = read_table(path)
    if optional and (table is None or len(table.header) < 2):
        return []
    if table is None or (table.column(REFERENCE_COLUMNS) is None and not optional):
        raise RppgError(f"{path} has no header with the columns video and reference; add one")
    hz_column, recordings = table.column(("reference_hz",)), []
    rates = (
        [math.nan] * len(table.rows)
        if hz_column is None
        else table.numbers(hz_column, optional=True).tolist()
    )
    texts = [
        [(0, "")] * len(table.rows) if column is None else table.texts(column)
        for column in map(
            table.column, (REFERENCE_COLUMNS, SUBJECT_COLUMNS, ("column",), ("time_column",))
        )
    ]
    entries = table_entries(table, (*REFERENCE_COLUMNS, "reference_hz", "column", "time_column"))
    for (line, _), entry, hz, *cells in zip(table.rows, entries, rates, *texts):
        reference, subject, column, time_column = (text for _, text in cells)
        if not entry.source or not (reference or optional) or hz <= 0:
            raise RppgError(
                f"{path}, line {line}: a row needs a video, a reference, and rates above 0"
            )
        partner = listed_path(reference, path) if reference else None
        if isinstance(partner, Stream):
            raise RppgError(f"{path}, line {line}: a reference cannot be a URL; copy it here")
        recording = from_entry(entry, path.parent)
        recordings.append(
            recording._replace(
                reference=partner,
                reference_hz=None if math.isnan(hz) else hz,
                subject=subject or recording.subject,
                column=column or None,
                time_column=time_column or None,
            )
        )
    return recordings


def find_recordings(source: PathLike) -> list[Recording]:
    path = Path(source)
    if path.suffix.lower() in VIDEO_SUFFIXES and not os.path.isdir(path):
        raise RppgError(
            f"{path} is a video, with no reference; give a data set's folder, or a CSV with the "
            "columns video and reference"
        )
    recordings = in_layout(path, scans=True) if os.path.isdir(path) else in_list(path)
    if not recordings:
        raise RppgError(
            f"no recordings were found in {path}; give a folder laid out like UBFC-rPPG, PURE, "
            "UBFC-Phys, COHFACE, MMPD, SCAMPS or PhysRecorder's, a folder of traces, or a CSV "
            "with the columns video and reference"
        )
    return recordings


def check_subjects(names: str | Iterable[str], known: Iterable[str]) -> set[str]:
    """Return the subjects that were asked for, all of which must be `known`."""
    wanted, subjects = {names} if isinstance(names, str) else set(names), dict.fromkeys(known)
    if (unknown := sorted(map(str, wanted - set(subjects)))) or not wanted:
        cause = f"there is no subject {unknown[0]!r}" if unknown else "no subject was named"
        raise ValueError(f"{cause}; choose among {', '.join(subjects):.300}")
    return wanted
