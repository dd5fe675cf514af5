"""Measuring a collection into a folder of results."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, Literal

from rppg_torch._core.checks import check_choice
from rppg_torch._core.options import PULSE_BAND_BPM, Band
from rppg_torch._system.cores import usable_cores
from rppg_torch._system.devices import Device, parse_device
from rppg_torch._system.extras import require
from rppg_torch.collection.runs.cluster import measure_on_ray
from rppg_torch.collection.runs.inputs import PathLike, find_inputs
from rppg_torch.collection.runs.local import measure_locally
from rppg_torch.collection.runs.outcome import Failure, Job
from rppg_torch.collection.runs.store import Row, State, Store
from rppg_torch.errors import RppgError
from rppg_torch.faces.models import is_file, make_detector
from rppg_torch.pipeline.custom import AnyMethod
from rppg_torch.pipeline.rois import Roi
from rppg_torch.pipeline.scan.contents import Scan
from rppg_torch.pipeline.settings import Settings
from rppg_torch.video.sources import Decoder

TIMEOUT_S = 600.0


def check_run(settings: Settings, workers: int | None, timeout_s: float) -> None:
    """Fail once, now, on what would otherwise fail every video."""
    if workers is not None and workers < 1:
        raise ValueError(f"workers must be at least 1, got {workers}")
    if not timeout_s > 0:
        raise ValueError(f"timeout_s must be positive, got {timeout_s}")
    make_detector(settings.face_model)
    if settings.decoder == "decord":
        require("decord", extra="decord", feature='decoder="decord"')


def batch(
    sources: PathLike | Scan | Iterable[PathLike | Scan],
    out: PathLike,
    *,
    method: AnyMethod = "auto",
    roi: Roi | None = None,
    fps: float | None = None,
    device: Device = None,
    window_s: float | None = None,
    hop_s: float = 1.0,
    options: Mapping[str, Any] | None = None,
    decoder: Decoder = "pyav",
    face_model: PathLike | None = None,
    rotate: int = 0,
    band_bpm: Band = PULSE_BAND_BPM,
    workers: int | None = None,
    timeout_s: float = TIMEOUT_S,
    engine: Literal["local", "ray"] = "local",
    address: str | None = None,
    shard: tuple[int, int] = (0, 1),
    progress: Callable[[int, int], None] | None = None,
    redo_older: bool = False,
    every_frame: bool = False,
) -> list[Row]:
    """Measure every video into the folder `out`, skipping what it already holds.

    A video that cannot be measured gives a failed row, not an exception. The options up to
    `band_bpm`, and `every_frame`, are as in `analyze`.

    Args:
        sources: Folders, globs, list files, videos, or scans and their files. In a folder, those
            are the files named ``*.scan.npz``.
        out: Receives a `Measurement` per video, and ``summary.csv``.
        workers: Decoding processes. By default, one per core.
        timeout_s: The longest that one video may take to read.
        engine: ``"ray"`` runs on every machine of a Ray cluster, with its GPUs if it has any.
        address: A Ray cluster to join. By default, a local instance is started.
        shard: ``(i, n)`` takes every n-th video, from the i-th on, counting from 0.
        progress: Called with the numbers of videos done and to do in this run.
        redo_older: Also measure again what an earlier release measured.

    Returns:
        The rows of ``summary.csv`` that belong to this shard, as named tuples.
    """
    settings = Settings(
        methods=(method,),
        rois=(roi,),
        fps=fps,
        window_s=window_s,
        hop_s=hop_s,
        options=options,
        decoder=decoder,
        rotate=rotate,
        band_bpm=band_bpm,
        every_frame=every_frame,
        face_model=os.path.abspath(face_model)
        if face_model and is_file(face_model)
        else face_model,
    )
    check_choice("engine", engine, ("local", "ray"))
    if address and engine != "ray":
        raise ValueError('an address needs the engine "ray"')
    if not 0 <= shard[0] < shard[1]:
        raise ValueError(f"shard must be i of n with 0 <= i < n, got {shard[0]} of {shard[1]}")
    check_run(settings, workers, timeout_s)
    videos = find_inputs(sources)
    mine = sorted(videos)[shard[0] :: shard[1]]
    states: dict[int, State] = {}

    def jobs() -> Iterator[Job]:
        for key, source in enumerate(missing):
            states[key] = store.state_of(source)
            yield Job(key, source, settings, videos[source])

    local = parse_device(device) if engine == "local" else None
    try:
        store = Store(Path(out), settings, videos)
        rows = {source: row for source in mine if (row := store.load(source, lasting=True))}
        if redo_older:
            rows = {source: row for source, row in rows.items() if not store.is_older(source)}
        missing = [source for source in mine if source not in rows]
        if progress:
            progress(0, len(missing))
        if local is None:
            wanted = str(device) if device else None
            outcomes = measure_on_ray(jobs(), len(missing), wanted, workers, timeout_s, address)
        else:
            outcomes = measure_locally(jobs(), local, workers or usable_cores(), timeout_s)
        with closing(outcomes):
            for done, (job, result) in enumerate(outcomes if missing else (), 1):
                found = result if isinstance(result, Failure) else result[0]
                rows[job.source] = store.save(job.source, states.pop(job.key), found)
                if progress:
                    progress(done, len(missing))
        store.summarise(videos, rows)
    except OSError as error:
        raise RppgError(
            f"{out} cannot be written ({error.strerror}); mend that and run the same command, "
            "which carries on"
        ) from error
    return [rows[source] for source in videos if source in rows]
