"""Scoring methods against contact references."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace

import numpy as np

from rppg_torch._core.devices import Device, parse_device
from rppg_torch.collection import _scoring as scoring
from rppg_torch.collection._batch import TIMEOUT_S, check_run
from rppg_torch.collection._inputs import PathLike
from rppg_torch.collection._layouts import Recording, find_recordings
from rppg_torch.collection._local import measure_locally
from rppg_torch.collection._outcome import Failure, Job
from rppg_torch.collection._references import read_reference
from rppg_torch.collection._workers import usable_cores
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.rois import Roi
from rppg_torch.pipeline.settings import Settings
from rppg_torch.video.reader import MAX_DURATION_S
from rppg_torch.video.sources import Decoder

POOLED = "all"
NOTHING = scoring.unmeasured(np.empty(0))


@dataclass(frozen=True)
class Score:
    """One method on one recording, or on all of them. Errors are in bpm, and `mape` in percent."""

    recording: str
    method: str
    status: str
    """``"ok"``, or ``"failed"`` if this recording or any of the pooled ones failed."""
    windows: int
    mae: float
    rmse: float
    mape: float
    pearson_r: float
    snr_db: float
    bias: float
    lower_limit: float
    upper_limit: float
    reliable: float
    """The share of the windows that were reliable."""
    error: str
    comparison: scoring.Comparison = field(repr=False, compare=False)


@dataclass(frozen=True)
class Evaluation:
    recordings: list[Score]
    """A score for every recording and method."""
    pooled: dict[str, Score]
    """By method, over the windows of all recordings."""


def _score(recording: str, method: str, found: scoring.Comparison, error: str) -> Score:
    status, figures = "failed" if error else "ok", scoring.metrics(found)
    return Score(
        recording, method, status, len(found.bpm), **figures, error=error, comparison=found
    )


def _compare(
    recording: Recording, result: list[Measurement] | Failure, window_s: float, hop_s: float
) -> list[scoring.Comparison]:
    reference = read_reference(recording.reference, recording.reference_hz)
    if isinstance(result, Failure):
        if reference.time_s is None:
            return []
        end_s = min(reference.time_s[-1], MAX_DURATION_S)
        centers_s = np.arange(window_s / 2, end_s - window_s / 2, hop_s)
        return [
            scoring.unmeasured(
                scoring.reference_rates(reference.time_s, reference.ppg, centers_s, window_s)
            )
        ]
    first = result[0]
    time_s = reference.times(np.arange(len(first.pulse)) / first.fps)
    rates = scoring.reference_rates(
        time_s, reference.ppg, first.windows.time_s.numpy(), first.window_s
    )
    if np.isnan(rates).all():
        raise RppgError(f"{reference.path} has no clear pulse during the video; check its clock")
    return [scoring.compare(measurement, rates) for measurement in result]


def evaluate(
    source: PathLike,
    *,
    methods: Sequence[str] = ("auto",),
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
) -> Evaluation:
    """Score methods against each recording's contact PPG, decoding each video once.

    A recording that cannot be measured is a failed row, and its windows cost 30 bpm each. The
    other options are as in `batch`.

    Args:
        source: A folder laid out like a public data set, or a CSV with the columns ``video`` and
            ``reference``, and optionally ``fps`` and ``reference_hz``.
        methods: The names of the methods to compare.
    """
    methods = tuple(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    settings = Settings(
        methods=methods,
        rois=(roi,),
        window_s=window_s,
        hop_s=hop_s,
        decoder=decoder,
        face_model=face_model,
    )
    check_run(settings, workers, timeout_s)
    recordings = find_recordings(source)
    jobs = [
        Job(k, str(r.video), replace(settings, fps=r.fps or fps)) for k, r in enumerate(recordings)
    ]
    scores: dict[int, list[Score]] = {}
    with closing(
        measure_locally(jobs, parse_device(device), workers or usable_cores(), timeout_s)
    ) as outcomes:
        for job, result in outcomes:
            recording, error = (
                recordings[job.key],
                result.message if isinstance(result, Failure) else "",
            )
            try:
                found = _compare(recording, result, window_s, hop_s)
            except RppgError as problem:
                found, error = [], error or str(problem)
            found = found if len(found) == len(methods) else (found or [NOTHING]) * len(methods)
            scores[job.key] = [_score(recording.name, *pair, error) for pair in zip(methods, found)]
            if progress:
                progress(len(scores), len(jobs))
    rows = [score for key in sorted(scores) for score in scores[key]]
    pooled = {}
    for method in methods:
        own = [row for row in rows if row.method == method]
        joined = scoring.Comparison(*map(np.concatenate, zip(*(row.comparison for row in own))))
        failed = sum(row.status != "ok" for row in own)
        pooled[method] = _score(
            POOLED, method, joined, f"{failed} of {len(own)} failed" * bool(failed)
        )
    return Evaluation(rows, pooled)
