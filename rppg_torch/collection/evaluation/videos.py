"""Scoring methods against contact references."""

import os
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from rppg_torch._core.options import PULSE_BAND_BPM, Band
from rppg_torch._system.archives import is_scan_file
from rppg_torch._system.cores import usable_cores
from rppg_torch._system.devices import Device, parse_device
from rppg_torch._system.locations import located
from rppg_torch._system.streams import Stream
from rppg_torch._text.tables import header_key
from rppg_torch.collection.datasets.clips import ClipDataset
from rppg_torch.collection.datasets.layouts import Recording, check_subjects, find_recordings
from rppg_torch.collection.evaluation import cached
from rppg_torch.collection.evaluation.protocols import Protocol, ProtocolName
from rppg_torch.collection.evaluation.scans import recording_of
from rppg_torch.collection.evaluation.scores import (
    Evaluation,
    Score,
    evaluation_of,
    score_recording,
)
from rppg_torch.collection.inputs.entry import PathLike
from rppg_torch.collection.runs.batch import TIMEOUT_S, as_methods, check_run
from rppg_torch.collection.runs.local import measure_locally
from rppg_torch.collection.runs.outcome import Failure, Job
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.custom import AnyMethod, name_of
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.rois import Roi
from rppg_torch.pipeline.scan.contents import Scan
from rppg_torch.pipeline.settings import Settings
from rppg_torch.video.images.readers import natural_key
from rppg_torch.video.sources import Decoder

Input = tuple[Recording, Scan | None]  # with its scan, if that is in memory


def _data_set(source: PathLike | Scan) -> list[Input]:
    if isinstance(source, Scan):
        return [(recording_of(source), source)]
    if isinstance(source := located(source), Stream):
        raise RppgError(f"{source} is no folder or list on this machine; a list here may name URLs")
    if not is_scan_file(source):
        return [(each, None) for each in find_recordings(source)]
    scan = Scan.load(source)
    return [(recording_of(scan, Path(source)), scan)]


def _set_names(paths: list[PathLike]) -> list[str]:
    """Name data sets by as much of their paths as tells them apart."""
    full = [os.path.abspath(path) for path in paths]
    shared = os.path.commonpath([os.path.dirname(path) for path in full])
    return [Path(os.path.relpath(path, shared)).as_posix() for path in full]


def _inputs(source: Any) -> list[Input]:
    """With several data sets, each name and subject begins with that of its set."""
    is_one = isinstance(source, str) or not isinstance(source, Sequence)
    sets = [
        *{
            id(x) if isinstance(x, Scan) else str(x): x for x in ([source] if is_one else source)
        }.values()
    ]
    if not sets or not all(isinstance(each, str | os.PathLike | Scan) for each in sets):
        raise TypeError(f"expected paths, a data set, or one or more scans, got {source!r:.80}")
    paths = [each for each in sets if not isinstance(each, Scan)]
    names, inputs = iter(_set_names(paths) if paths else ()), []
    for each in sets:
        name = "" if isinstance(each, Scan) else next(names)
        prefix = f"{name}/" if name and len(sets) > 1 else ""
        for own, scan in _data_set(each):
            own = own._replace(name=prefix + own.name, subject=prefix + own.subject)
            inputs.append((own._replace(columns={"data_set": name, **own.columns}), scan))
    return inputs


def _group_names(recordings: list[Recording], by: Iterable[str]) -> list[list[str]]:
    """Return the groups that each recording is in, such as "skin_type=5"."""
    rows = [{**each.columns, "subject": each.subject} for each in recordings]
    titles = {header_key(title): title for row in rows for title in row}
    chosen = []
    for name in by:
        if header_key(name) not in titles:
            raise ValueError(
                f"no list has a column {name!r}; pool by one of {', '.join(titles.values())}"
            )
        chosen.append(titles[header_key(name)])
    return [[f"{k}={'' if row.get(k) is None else row[k]}" for k in chosen] for row in rows]


def _jobs(inputs: list[Input], settings: Settings, fps: float | None) -> dict[Job, list[int]]:
    """Return each job with the places of its recordings. A video's parts share one."""
    alike = defaultdict(list)
    for place, (each, scan) in enumerate(inputs):
        alike[str(each.video), id(scan), each.fps, each.roi].append(place)
    jobs = {}
    for key, places in enumerate(alike.values()):
        each, scan = inputs[places[0]]
        own = replace(settings, fps=each.fps or fps)
        own = replace(own, rois=(each.roi,), has_default_roi=False) if each.roi else own
        jobs[Job(key, str(each.video), own, scan or each.stream)] = places
    return jobs


def _measured(
    jobs: Iterable[Job], device: torch.device, workers: int, timeout_s: float
) -> Generator[tuple[Job, list[Measurement] | Failure], None, None]:
    with closing(measure_locally(jobs, device, workers, timeout_s)) as outcomes:
        for job, result in outcomes:
            part = result if isinstance(result, Failure) else result.parts[0]
            yield job, part if isinstance(part, Failure) else part[0].by_method


def evaluate(
    source: PathLike | ClipDataset | Scan | Sequence[PathLike | Scan],
    *,
    methods: Sequence[AnyMethod] | AnyMethod = ("auto",),
    roi: Roi | None = None,
    fps: float | None = None,
    device: Device = None,
    window_s: float = 10.0,
    hop_s: float = 1.0,
    decoder: Decoder = "pyav",
    face_model: PathLike | None = None,
    workers: int | None = None,
    timeout_s: float = TIMEOUT_S,
    progress: Callable[[int, int], None] | None = None,
    protocol: ProtocolName = "windows",
    subjects: Iterable[str] | None = None,
    band_bpm: Band = PULSE_BAND_BPM,
    every_frame: bool = False,
    options: Mapping[str, Any] | None = None,
    rotate: int = 0,
    by: str | Sequence[str] = (),
) -> Evaluation:
    """Score methods against each recording's contact sensor, decoding each video once.

    A recording that cannot be measured is a failed row, and its windows cost 30 bpm each. The
    other options are as in `batch`.

    Args:
        source: A folder laid out like a public data set, a folder of traces, or a list with the
            columns ``video`` and ``reference``, and optionally ``subject``, ``fps`` and
            ``reference_hz``. Or a `ClipDataset`, whose pictures are then given to each
            `CustomMethod`: with a cache, nothing is decoded. A scan's file may stand for a video
            in a list, or as ``vid.scan.npz`` in a folder. Scans that are given by themselves are
            paired with the references beside their videos. With several folders or lists, each
            name and subject begins with that of its data set.
        methods: Names and `CustomMethod` objects, to compare.
        protocol: ``"windows"`` scores each window whose reference is clear. ``"video"`` compares
            one spectral peak of each whole recording with its reference's, and
            ``"toolbox"`` does so by rPPG-Toolbox's conventions, as most published tables do.
        subjects: Score only these, named as in `ClipDataset`.
        by: Also pool the scores by each of these: a list's column, ``"subject"`` or
            ``"data_set"``. They are the result's ``groups``.
    """
    settings = Settings(
        methods=as_methods(methods),
        options=options,
        rotate=rotate,
        rois=(roi,),
        window_s=window_s,
        hop_s=hop_s,
        decoder=decoder,
        face_model=face_model,
        band_bpm=band_bpm,
        every_frame=every_frame,
        needs_whole_video=True,
    )
    rules = Protocol(protocol, window_s, hop_s, settings.band_bpm)
    check_run(settings, workers, timeout_s)
    cropped = cached.labelled_faces(source, settings) if isinstance(source, ClipDataset) else []
    faces = {each.name: own for each, own in cropped}
    inputs: list[Input] = [(each, None) for each, _ in cropped] or _inputs(source)
    if subjects is not None:
        wanted = check_subjects(subjects, (each.subject for each, _ in inputs))
        inputs = [(each, scan) for each, scan in inputs if each.subject in wanted]
    recordings = [each for each, _ in inputs]
    groups_of = _group_names(recordings, [by] if isinstance(by, str) else by)
    for each in recordings:
        rules.check_part(each.part)

    jobs = _jobs(inputs, settings, fps)
    places = [*jobs.values()]
    if faces:
        measure = cached.measurer(settings, parse_device(device))
        results = ((job, measure(faces[recordings[own[0]].name])) for job, own in jobs.items())
    else:
        results = _measured(jobs, parse_device(device), workers or usable_cores(), timeout_s)
    scores, names = dict[int, list[Score]](), [name_of(each) for each in settings.methods]
    with closing(results):
        for job, result in results:
            for place in places[job.key]:
                own = recordings[place]
                scores[place] = score_recording(own, own.read_reference, result, names, rules)
            if progress:
                progress(len(scores), len(recordings))
    groups = defaultdict[str, list[Score]](list)
    for place, own_groups in enumerate(groups_of):
        for name in own_groups:
            groups[name] += scores[place]
    ordered = {name: groups[name] for name in sorted(groups, key=natural_key)}
    return evaluation_of([score for key in sorted(scores) for score in scores[key]], ordered)
