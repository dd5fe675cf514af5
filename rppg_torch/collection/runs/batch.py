"""Measuring a collection into a folder of results."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, Literal

from rppg_torch._core.checks import check_choice
from rppg_torch._core.options import PULSE_BAND_BPM, Band
from rppg_torch._system.cores import usable_cores
from rppg_torch._system.devices import Device, parse_device
from rppg_torch._system.extras import require
from rppg_torch._system.locations import located
from rppg_torch._system.streams import Stream
from rppg_torch.collection.inputs.entry import PathLike
from rppg_torch.collection.inputs.finding import Sources, find_inputs
from rppg_torch.collection.runs.cluster import check_address, measure_on_ray
from rppg_torch.collection.runs.local import measure_locally
from rppg_torch.collection.runs.plan import plan
from rppg_torch.collection.runs.resuming import Backlog
from rppg_torch.collection.runs.store import Row, Store
from rppg_torch.collection.runs.tables.parquet import load_pyarrow
from rppg_torch.collection.runs.tables.summary import summarise
from rppg_torch.errors import RppgError
from rppg_torch.faces.models import is_file, make_detector
from rppg_torch.pipeline.custom import AnyMethod
from rppg_torch.pipeline.rois import Roi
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


def as_methods(methods: AnyMethod | Iterable[AnyMethod]) -> tuple[Any, ...]:
    """Return one method or several, each once."""
    if isinstance(methods, str) or not isinstance(methods, Iterable) or callable(methods):
        return (methods,)
    return tuple(dict.fromkeys(methods))


def batch(
    sources: Sources,
    out: PathLike,
    *,
    method: AnyMethod | Sequence[AnyMethod] = "auto",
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
    rois: Sequence[Roi] | None = None,
    everyone: bool = False,
    start_s: float = 0.0,
    stop_s: float | None = None,
    map_cell_px: int | None = None,
    keep_scans: bool = False,
    parquet: bool = False,
) -> list[Row]:
    """Measure every video into the folder `out`, skipping what it already holds.

    One decoding gives a result for each part, region or person, and method. One that cannot be
    measured gives a failed row, not an exception. The options that are not listed here are as in
    `analyze`.

    Args:
        sources: Folders, globs, lists, tar or zip shards, videos, or scans and their files, by path
            or by URL; bytes or open files; or a folder of results that kept its scans. In any other
            folder, scans are the files named ``*.scan.npz``.
        out: Receives each result's `Measurement`, and ``summary.csv``.
        method: One or several.
        workers: Decoding processes. By default, one per core.
        timeout_s: The longest that one video may take to read.
        engine: ``"ray"`` runs on every machine of a Ray cluster, with its GPUs if it has any.
        address: A Ray cluster to join. By default, a local instance is started.
        shard: ``(i, n)`` takes every n-th video, from the i-th on, counting from 0.
        progress: Called with the numbers of videos done and to do in this run.
        redo_older: Also measure again what an earlier release measured.
        rois: Several regions, in place of ``roi``.
        everyone: Measure every face, and not only the largest.
        keep_scans: Store each video's `Scan`, so that another method needs no decoding.
        parquet: Also write ``summary.parquet`` and ``windows.parquet``. It needs that extra.

    Returns:
        The rows of ``summary.csv`` that belong to this shard, as named tuples: by input, part,
        region or person, and method.
    """
    if isinstance(rois, str) or (rois is not None and roi is not None):
        raise TypeError("give either one roi, or rois as a list")
    if isinstance(out := located(out), Stream):
        raise ValueError("out must be a folder on this machine, not a URL; copy it afterwards")
    settings = Settings(
        methods=as_methods(method),
        rois=(roi,) if rois is None else tuple(rois),
        everyone=everyone,
        start_s=start_s,
        stop_s=stop_s,
        map_cell_px=map_cell_px,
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
    check_address(address)
    if parquet:
        load_pyarrow()
    requests = plan(find_inputs(sources), settings)
    mine = set(sorted(requests)[shard[0] :: shard[1]])
    local = parse_device(device) if engine == "local" else None
    try:
        store, own = Store(Path(out)), [x for source, x in requests.items() if source in mine]
        backlog = Backlog(store, own, redo_older=redo_older, keep_scans=keep_scans)
        jobs, count = backlog.jobs(), len(backlog)
        if progress:
            progress(0, count)
        if local is None:
            wanted = str(device) if device else None
            outcomes = measure_on_ray(jobs, count, wanted, workers, timeout_s, address)
        else:
            outcomes = measure_locally(jobs, local, workers or usable_cores(), timeout_s)
        with closing(outcomes):
            for done, outcome in enumerate(outcomes if count else (), 1):
                backlog.save(*outcome)
                if progress:
                    progress(done, count)
        return summarise(store, requests, mine, parquet)
    except OSError as error:
        raise RppgError(
            f"{out} cannot be written ({error.strerror}); mend that and run the same command, "
            "which carries on"
        ) from error
