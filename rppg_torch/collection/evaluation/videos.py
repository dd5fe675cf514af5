"""Scoring methods against contact references."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from rppg_torch._core.options import PULSE_BAND_BPM, Band
from rppg_torch._system.archives import is_scan_file
from rppg_torch._system.cores import usable_cores
from rppg_torch._system.devices import Device, parse_device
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
from rppg_torch.collection.runs.batch import TIMEOUT_S, check_run
from rppg_torch.collection.runs.inputs import PathLike
from rppg_torch.collection.runs.local import measure_locally
from rppg_torch.collection.runs.outcome import Job
from rppg_torch.pipeline.custom import AnyMethod, name_of
from rppg_torch.pipeline.rois import Roi
from rppg_torch.pipeline.scan.contents import Scan
from rppg_torch.pipeline.settings import Settings
from rppg_torch.video.sources import Decoder


def _inputs(source: PathLike | Scan | Sequence[Scan]) -> Sequence[tuple[Recording, Scan | None]]:
    """Return each recording, with its scan if that is in memory."""
    if isinstance(source, str | os.PathLike):
        if not is_scan_file(source):
            return [(each, None) for each in find_recordings(source)]
        scan = Scan.load(source)
        return [(recording_of(scan, Path(source)), scan)]
    scans: Sequence[Any] = source if isinstance(source, Sequence) else [source]
    if not scans or not all(isinstance(each, Scan) for each in scans):
        raise TypeError(f"expected a path, a data set, or one or more scans, got {source!r:.80}")
    return [(recording_of(scan), scan) for scan in scans]


def evaluate(
    source: PathLike | ClipDataset | Scan | Sequence[Scan],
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
) -> Evaluation:
    """Score methods against each recording's contact sensor, decoding each video once.

    A recording that cannot be measured is a failed row, and its windows cost 30 bpm each. The
    other options are as in `batch`.

    Args:
        source: A folder laid out like a public data set, a folder of traces, or a CSV with the
            columns ``video`` and ``reference``, and optionally ``subject``, ``fps`` and
            ``reference_hz``. Or a `ClipDataset`, whose pictures are then given to each
            `CustomMethod`: with a cache, nothing is decoded. A scan's file may stand for a video
            in a list, or as ``vid.scan.npz`` in a folder. Scans that are given by themselves are
            paired with the references beside their videos.
        methods: Names and `CustomMethod` objects, to compare.
        protocol: ``"windows"`` scores each window whose reference is clear. ``"video"`` compares
            one spectral peak of each whole recording with its reference's, and
            ``"toolbox"`` does so by rPPG-Toolbox's conventions, as most published tables do.
        subjects: Score only these, named as in `ClipDataset`.
    """
    alone = isinstance(methods, str) or not isinstance(methods, Iterable) or callable(methods)
    settings = Settings(
        methods=(methods,) if alone else tuple(dict.fromkeys(cast(Iterable[AnyMethod], methods))),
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
    faces = dict(cached.labelled_faces(source, settings)) if isinstance(source, ClipDataset) else {}
    inputs = (
        [(each, None) for each in faces] if isinstance(source, ClipDataset) else _inputs(source)
    )
    if subjects is not None:
        wanted = check_subjects(subjects, (each.subject for each, _ in inputs))
        inputs = [(each, scan) for each, scan in inputs if each.subject in wanted]
    recordings = [each for each, _ in inputs]
    jobs = [
        Job(key, str(each.video), replace(settings, fps=each.fps or fps), scan)
        for key, (each, scan) in enumerate(inputs)
    ]
    if faces:
        measure = cached.measurer(settings, parse_device(device))
        outcomes = ((job, measure(faces[recordings[job.key]])) for job in jobs)
    else:
        outcomes = measure_locally(jobs, parse_device(device), workers or usable_cores(), timeout_s)
    scores, names = dict[int, list[Score]](), [name_of(each) for each in settings.methods]
    with closing(outcomes):
        for job, result in outcomes:
            own = recordings[job.key]
            scores[job.key] = score_recording(own, own.read_reference, result, names, rules)
            if progress:
                progress(len(scores), len(jobs))
    return evaluation_of([score for key in sorted(scores) for score in scores[key]])
