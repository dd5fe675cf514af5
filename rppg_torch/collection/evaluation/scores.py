"""The result of an evaluation: a score for each recording and method, and one over them all."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch._core.options import Band
from rppg_torch._system.files import write_csv
from rppg_torch.collection.datasets.layouts import Recording
from rppg_torch.collection.evaluation import metrics as scoring
from rppg_torch.collection.evaluation.metrics import Estimates
from rppg_torch.collection.evaluation.protocols import Protocol
from rppg_torch.collection.inputs.entry import PathLike
from rppg_torch.collection.runs.outcome import Failure
from rppg_torch.errors import RppgError, VideoWarning
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.sensors.references.contact import Reference
from rppg_torch.video.reader import Span

POOLED = "all"
NOTHING = Estimates.missing(np.empty(0), np.empty(0))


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
    estimates: Estimates = field(default=NOTHING, repr=False, compare=False)
    """Every window's estimate and reference, with the dropped ones."""
    subject: str = ""
    dropped: int = 0
    """The windows that were not scored, because their reference is missing or unclear."""
    mae_lower: float = math.nan
    """This and the next five are the ends of 95% intervals, over two or more subjects."""
    mae_upper: float = math.nan
    rmse_lower: float = math.nan
    rmse_upper: float = math.nan
    mape_lower: float = math.nan
    mape_upper: float = math.nan
    reference: str = ""
    """Which column and which clock of the reference's file were taken."""
    macc: float = math.nan
    """The largest absolute correlation with the reference's PPG over all circular shifts, as in
    rPPG-Toolbox; pooled, its mean over the recordings that have one."""


def as_row(score: Score) -> dict[str, Any]:
    return {k: v for k, v in vars(score).items() if k not in ("comparison", "estimates")}


@dataclass(frozen=True)
class Evaluation:
    recordings: list[Score]
    """A score for every recording and method."""
    pooled: dict[str, Score]
    """By method, over the windows of all recordings."""
    groups: dict[str, dict[str, Score]] = field(default_factory=dict)
    """The same for each value of the columns in ``by``, under a name such as ``"skin_type=5"``."""

    def write_csv(self, folder: PathLike) -> None:
        """Write ``evaluation.csv``, a row per score, and ``windows.csv``, a row per window."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        groups = (score for own in self.groups.values() for score in own.values())
        rows = [as_row(score) for score in (*self.recordings, *self.pooled.values(), *groups)]
        write_csv(Path(folder, "evaluation.csv"), [*rows[0]], ([*row.values()] for row in rows))
        windows = (
            (score.recording, score.subject, score.method, *values)
            for score in self.recordings
            for values in zip(*(column.tolist() for column in vars(score.estimates).values()))
        )
        header = ("recording", "subject", "method", *vars(NOTHING))
        write_csv(Path(folder, "windows.csv"), header, windows)


def _score(name: str, method: str, estimates: Estimates, error: str, **more: Any) -> Score:
    scored = estimates.scored()
    more |= scoring.metrics(scored)
    return Score(
        recording=name,
        method=method,
        status="failed" if error else "ok",
        windows=len(scored.bpm),
        error=error,
        comparison=scored,
        estimates=estimates,
        dropped=len(estimates.bpm) - len(scored.bpm),
        **more,
    )


def score_recording(
    recording: Recording,
    read: Callable[[Band], Reference],
    result: list[Measurement] | Failure,
    methods: Sequence[str],
    protocol: Protocol,
) -> list[Score]:
    """Return a score for each method."""
    error, reading = result.message if isinstance(result, Failure) else "", ""
    maccs = [math.nan] * len(methods)
    try:
        reference = read(protocol.band_bpm)
        reading = reference.reading
        for message in reference.warnings:
            warnings.warn(message, VideoWarning, stacklevel=3)
        if isinstance(result, Failure):
            found = [protocol.unmeasured(reference, recording.fps)] * len(methods)
        else:
            contact = reference.during(np.arange(len(result[0].pulse)) / result[0].fps)
            found = protocol.compare(contact, result)
            maccs = [protocol.macc(contact, each) for each in result]
    except RppgError as problem:
        found, error = [NOTHING] * len(methods), error or str(problem)
    if recording.part != Span():
        found = [protocol.within(own, recording.part) for own in found]
        maccs = [math.nan] * len(methods)
    about = {"subject": recording.subject, "reference": reading}
    return [
        _score(recording.name, name, own, error, macc=macc, **about)
        for name, own, macc in zip(methods, found, maccs)
    ]


def _pooled(name: str, method: str, scores: list[Score]) -> Score:
    by_subject = defaultdict(list)
    for score in scores:
        by_subject[score.subject].append(score.estimates)
    intervals = scoring.intervals([Estimates.joined(own).scored() for own in by_subject.values()])
    failed = sum(score.status != "ok" for score in scores)
    error = f"{failed} of {len(scores)} failed" if failed else ""
    estimates = Estimates.joined([score.estimates for score in scores])
    maccs = [score.macc for score in scores if math.isfinite(score.macc)]
    macc = sum(maccs) / len(maccs) if maccs else math.nan
    return _score(name, method, estimates, error, macc=macc, **intervals)


def _by_method(name: str, scores: list[Score]) -> dict[str, Score]:
    methods = dict.fromkeys(score.method for score in scores)
    return {m: _pooled(name, m, [s for s in scores if s.method == m]) for m in methods}


def evaluation_of(
    scores: list[Score], groups: Mapping[str, list[Score]] | None = None
) -> Evaluation:
    pooled = {name: _by_method(name, own) for name, own in (groups or {}).items()}
    return Evaluation(scores, _by_method(POOLED, scores), pooled)
