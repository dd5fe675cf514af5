"""The results that a run is asked for, and the readings that they share."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from rppg_torch.collection.inputs.entry import Entry, PathLike, file_state
from rppg_torch.collection.runs.fingerprint import fingerprint
from rppg_torch.collection.runs.outcome import Part
from rppg_torch.errors import RppgError
from rppg_torch.faces.models import is_file
from rppg_torch.pipeline.custom import CustomMethod, name_of
from rppg_torch.pipeline.rois import Shape, roi_identity, roi_name
from rppg_torch.pipeline.settings import Settings

# The options that only the estimator reads, so that a scan serves any value of them.
JUDGING_OPTIONS = ("methods", "options", "window_s", "hop_s")


@dataclass(frozen=True, eq=False)
class Question:
    """One part and one roi, by all of a run's methods. Most inputs share theirs."""

    settings: Settings
    options: dict[str, dict[str, Any]]  # by method: those that decide its result, as JSON
    number: int | None  # among rois that have the same name, from 1

    @property
    def part(self) -> Part:
        own = self.settings
        return Part(own.start_s, own.stop_s, own.rois[0], own.has_default_roi)

    @property
    def reading_options(self) -> dict[str, Any]:
        first = next(iter(self.options.values()))
        return {name: value for name, value in first.items() if name not in JUDGING_OPTIONS}

    def shares_reading_by(self) -> tuple[Any, ...]:
        """Questions of one source that agree in this are answered from one scan."""
        own, [roi] = self.settings, self.settings.rois
        # These count frames, or search, from the start of what is read.
        is_bound = own.custom_methods or roi == "skin" or (isinstance(roi, Shape) and roi.per_frame)
        return (own.fps, own.start_s, own.stop_s) if is_bound else (own.fps,)


class Request(NamedTuple):
    entry: Entry
    question: Question


def model_state(face_model: PathLike | None) -> object:
    return file_state(face_model) if face_model and is_file(face_model) else face_model


def _recorder() -> Any:
    """Return what turns settings into JSON. It reads a network's weights only once."""
    digests: dict[int, str] = {}
    defaults = Settings()

    def plain(option: Any) -> Any:
        if isinstance(option, CustomMethod):
            if id(option) not in digests:
                digests[id(option)] = fingerprint(option.function)
            own = {k: v for k, v in vars(option).items() if k != "batch_size"}
            return own | {"function": digests[id(option)]}
        return option.digest() if isinstance(option, Shape) else option.tolist()

    def recorded(settings: Settings) -> dict[str, Any]:
        options = {x.name: getattr(settings, x.name) for x in fields(settings) if x.compare}
        options["face_model"] = model_state(settings.face_model)
        # Only what differs from the default, so that a new option does not outdate old results.
        changed = {
            k: v for k, v in options.items() if (v or None) != (getattr(defaults, k) or None)
        }
        changed = {k: float(v) if type(v) is int else v for k, v in changed.items()}
        return json.loads(json.dumps(changed, default=plain))

    return recorded


def _under_own_options(entry: Entry, settings: Settings) -> Entry:
    """A list's row overrides the run's options, but those override what a kept scan was for."""
    if not isinstance(entry.given, Path):
        return entry
    has_span = bool(settings.start_s or settings.stop_s)
    entry = entry._replace(start_s=None, stop_s=None) if has_span else entry
    return entry if settings.has_default_roi else entry._replace(roi=None)


def plan(entries: list[Entry], settings: Settings) -> dict[str, list[Request]]:
    """Return each source's requests, each once, by part and then by region."""
    recorded, names = _recorder(), Counter(map(roi_name, settings.rois))

    @cache
    def questions(
        start_s: float, stop_s: float | None, fps: float | None, roi: Any
    ) -> list[Question]:
        found, seen = [], Counter[str]()
        for each in {roi_identity(x): x for x in ((roi,) if roi else settings.rois)}.values():
            part = Part(start_s, stop_s, each, settings.has_default_roi and not roi)
            own = part.of(replace(settings, fps=fps))
            options = {name_of(x): recorded(replace(own, methods=(x,))) for x in own.methods}
            seen[roi_name(each)] += 1
            is_twin = isinstance(each, Shape) and names[roi_name(each)] > 1
            found.append(Question(own, options, seen[roi_name(each)] if is_twin else None))
        return found

    def requests(entry: Entry) -> Iterator[Request]:
        own = _under_own_options(entry, settings)
        start_s = settings.start_s if own.start_s is None else own.start_s
        try:
            asked = questions(
                start_s, own.stop_s or settings.stop_s, own.fps or settings.fps, own.roi
            )
        except ValueError as error:
            raise RppgError(f"for {entry.source}, {error}") from None
        return (Request(entry, question) for question in asked)

    sources: dict[str, dict[Any, Request]] = {}
    for request in (each for entry in entries for each in requests(entry)):
        own, entry = request.question.settings, request.entry
        key = (own.start_s, own.stop_s, own.fps, roi_identity(own.rois[0]))
        known = sources.setdefault(entry.source, {}).setdefault(key, request)
        # Of a video's kept scans, take the one that was made for this roi.
        if entry.roi == own.rois[0] != known.entry.roi and isinstance(entry.given, Path):
            sources[entry.source][key] = request
    return {source: _by_part(own) for source, own in sources.items()}


def _by_part(requests: dict[Any, Request]) -> list[Request]:
    spans = [*dict.fromkeys(key[:2] for key in requests)]
    return [requests[key] for key in sorted(requests, key=lambda key: spans.index(key[:2]))]
