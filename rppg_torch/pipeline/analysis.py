"""Scanning or measuring one video, or measuring traces that the user already has."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor

from rppg_torch._core.options import PULSE_BAND_BPM, Band
from rppg_torch._system.devices import Device, parse_device
from rppg_torch._system.locations import is_location, located
from rppg_torch.errors import VideoWarning
from rppg_torch.pipeline.clocking.given_traces import Columns, clock_traces
from rppg_torch.pipeline.custom import AnyMethod
from rppg_torch.pipeline.frames.scanner import Progress, scan_video
from rppg_torch.pipeline.inference import Inference, make_networks
from rppg_torch.pipeline.judging.estimation import estimate
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.rois import Roi
from rppg_torch.pipeline.scan.contents import Scan
from rppg_torch.pipeline.settings import SCANNED_METHODS, Settings
from rppg_torch.pipeline.sources import Read, read_source
from rppg_torch.video.sources import Decoder, Source, gpu_for


def measure(
    source: Source | Scan,
    settings: Settings,
    device: Device,
    *,
    columns: Columns | None = None,
    progress: Progress | None = None,
) -> tuple[list[Measurement], Read]:
    """Return a measurement per region, by the first method of `settings`, and what was read."""
    source, chosen = located(source), parse_device(device)
    name = str(source) if is_location(source) else "the video"
    inference = Inference(make_networks(settings.custom_methods, chosen), name)
    gpu = None if isinstance(source, Scan) else gpu_for(source, chosen)
    read = read_source(
        source, settings, columns=columns, progress=progress, sink=inference.add, gpu=gpu
    )
    pulses = [inference.pulses(region) for region in read.regions]
    return [each[0] for each in estimate(read.regions, settings, chosen, pulses)], read


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, VideoWarning, stacklevel=3)


def _check_list(rois: Sequence[Roi] | None) -> None:
    if isinstance(rois, str):
        raise TypeError(f"rois must be a list, such as [{rois!r}]")


def scan(
    source: Source,
    *,
    rois: Sequence[Roi] | None = None,
    everyone: bool = False,
    methods: Sequence[str] | str | None = None,
    fps: float | None = None,
    device: Device = None,
    decoder: Decoder = "pyav",
    face_model: str | os.PathLike[str] | None = None,
    map_cell_px: int | None = None,
    start_s: float = 0.0,
    stop_s: float | None = None,
    rotate: int = 0,
    every_frame: bool = False,
) -> Scan:
    """Read a video once, and keep all that is needed to measure it in any way later.

    Args:
        source: A video, as in `analyze`, like the options that are not listed here.
        rois: The regions, each like the ``roi`` of `analyze`. By default, the face.
        everyone: Keep every face, and not only the largest.
        methods: The named methods that it must serve, beside ``auto``. By default all but
            ``bousefsaf``, whose conversion of colours is slow.

    Example:
        >>> from rppg_torch.synthetic import Face, Video
        >>> scanned = scan(Video(Face(bpm=66), duration_s=6).to_numpy(), fps=30)
        >>> scanned.regions[0].cells.shape, round(analyze(scanned, method="pos").bpm)
        (torch.Size([10, 8, 3, 180]), 66)
    """
    _check_list(rois)
    if methods is None:
        methods = SCANNED_METHODS
    kept: tuple[Any, ...] = (
        (methods,) if isinstance(methods, str) or callable(methods) else tuple(methods)
    )
    if not all(isinstance(method, str) for method in kept):
        raise ValueError(
            "a scan keeps no pictures, so methods must be names; give a CustomMethod to analyze, "
            "with the video"
        )
    settings = Settings(
        kept_methods=kept,
        rois=("face",) if rois is None else tuple(rois),
        everyone=everyone,
        fps=fps,
        decoder=decoder,
        face_model=face_model,
        map_cell_px=map_cell_px,
        start_s=start_s,
        stop_s=stop_s,
        rotate=rotate,
        every_frame=every_frame,
    )
    found = scan_video(source, settings, gpu=gpu_for(source, parse_device(device)))
    _warn(found._warnings)
    return found


def analyze(
    source: Source | Scan,
    *,
    method: AnyMethod = "auto",
    roi: Roi | None = None,
    fps: float | None = None,
    device: Device = None,
    window_s: float | None = None,
    hop_s: float = 1.0,
    options: Mapping[str, Any] | None = None,
    decoder: Decoder = "pyav",
    face_model: str | os.PathLike[str] | None = None,
    map_cell_px: int | None = None,
    start_s: float = 0.0,
    stop_s: float | None = None,
    rotate: int = 0,
    band_bpm: Band = PULSE_BAND_BPM,
    every_frame: bool = False,
) -> Measurement:
    """Measure the heart rate of the largest face, or of a region.

    Args:
        source: A video, a list of its chapters, a folder of images or a file of arrays, by its path
            or fsspec URL; such a file as bytes, or open for reading; a `Clip`, a ``(T, H, W, 3)``
            RGB array or a ``(T, 3, H, W)`` tensor, or a grey one; uint8, uint16, or float in 0-1.
            Or a `Scan` or its file, which gives its map if it has one.
        method: A name, as in `functional.extract_pulse`, or a `CustomMethod`.
        roi: ``"face"`` (the default), ``"forehead"``, the person's own ``"left_cheek"`` or
            ``"right_cheek"``, ``"frame"``, ``"skin"`` for whatever still tissue has a pulse, or a
            region in pixels of the upright frame: a box x1, y1, x2, y2, with any tilt as in
            `functional.pool`; boxes ``(T, 4 or 5)``; a polygon of x, y, ``(N, 2)`` or
            ``(T, N, 2)``; or a boolean mask, ``(H, W)`` or ``(T, H, W)``. T counts the frames from
            `start_s` to `stop_s`. Any NaN, or an empty mask, means absent. In a scan with no face,
            the default is its first region.
        fps: Overrides the source's clock. Arrays and tensors need it.
        device: Where to compute. By default, the CPU. A CUDA device also decodes, if it can.
            Pixels are pooled where they were decoded or given.
        window_s: The windows' length. By default the method's own: 10 s for ``auto``.
        hop_s: The step between windows, rounded to a thirtieth of a second.
        options: The method's own, such as ``{"separation": "pca"}`` for ``wedekind``.
        decoder: ``"pyav"``, or ``"decord"`` with that extra.
        face_model: ``"yunet"``, which fetches that model once and needs that extra, or the path of
            its ONNX file. It finds more faces than the default, Viola-Jones.
        map_cell_px: If given, also map the pulse over cells of this size.
        start_s: Measure from this time on. The result's times count from there.
        stop_s: Measure up to this time.
        rotate: Turn the frames anticlockwise by 90, 180 or 270 degrees, after any rotation that
            the file asks for. Regions and boxes refer to the turned frames.
        band_bpm: The lowest and the highest rate to look for, such as ``(90, 300)`` for a monkey.
        every_frame: Also decode the frames that nothing refers to and that hold little pulse.

    Raises:
        VideoError: The source cannot be read.
        NoFaceError: No face is in view for 4 s.
        TooShortError: The source is shorter than 4 s.
        RppgError: An option needs pixels, and the source is a scan.

    Example:
        >>> from rppg_torch.synthetic import Face, Video
        >>> found = analyze(Video(Face(bpm=66), duration_s=6).to_numpy(), fps=30)
        >>> round(found.bpm), found.reliable
        (66, True)
    """
    settings = Settings(
        methods=(method,),
        rois=(roi,),
        fps=fps,
        window_s=window_s,
        hop_s=hop_s,
        options=options,
        decoder=decoder,
        face_model=face_model,
        map_cell_px=map_cell_px,
        start_s=start_s,
        stop_s=stop_s,
        rotate=rotate,
        band_bpm=band_bpm,
        every_frame=every_frame,
    )
    [found], _ = measure(source, settings, device)
    _warn(found.warnings)
    return found


def analyze_each(
    source: Source | Scan,
    *,
    rois: Sequence[Roi] | None = None,
    method: AnyMethod = "auto",
    fps: float | None = None,
    device: Device = None,
    window_s: float | None = None,
    hop_s: float = 1.0,
    options: Mapping[str, Any] | None = None,
    decoder: Decoder = "pyav",
    face_model: str | os.PathLike[str] | None = None,
    map_cell_px: int | None = None,
    start_s: float = 0.0,
    stop_s: float | None = None,
    rotate: int = 0,
    band_bpm: Band = PULSE_BAND_BPM,
    every_frame: bool = False,
) -> list[Measurement]:
    """Measure every face from left to right, or each of `rois`, from one pass over the video.

    Among `rois`, ``"face"`` and its parts mean the largest face. With no `rois`, a `Scan`
    gives all of its regions. The rest is as in `analyze`.
    """
    _check_list(rois)
    settings = Settings(
        methods=(method,),
        rois=(None,) if rois is None else tuple(rois),
        everyone=rois is None,
        fps=fps,
        window_s=window_s,
        hop_s=hop_s,
        options=options,
        decoder=decoder,
        face_model=face_model,
        map_cell_px=map_cell_px,
        start_s=start_s,
        stop_s=stop_s,
        rotate=rotate,
        band_bpm=band_bpm,
        every_frame=every_frame,
    )
    found, _ = measure(source, settings, device)
    _warn(found[0].warnings)
    return found


def analyze_traces(
    traces: ArrayLike | Tensor,
    *,
    fps: float | None = None,
    time_s: ArrayLike | Tensor | None = None,
    method: str = "auto",
    device: Device = None,
    window_s: float | None = None,
    hop_s: float = 1.0,
    options: Mapping[str, Any] | None = None,
    band_bpm: Band = PULSE_BAND_BPM,
) -> Measurement:
    """Measure the heart rate of skin's mean colour, or of a waveform such as a contact PPG.

    There is no picture to show the light or the motion, so a steady lamp or sway can pass as a
    pulse. The result's times count from the first sample, and its ``boxes`` are a unit square.

    Args:
        traces: ``(3, T)`` RGB means at any scale, or a ``(T,)`` waveform. NaN is a gap, and so
            is a colour of 0, 0, 0.
        fps: Samples a second. It overrides ``time_s``.
        time_s: ``(T,)``, at any spacing and from any origin. A step of over 0.5 s is a gap.
        method: For RGB means, ``auto`` or a method that needs no more than those, such as ``pos``.
        device: As in `analyze`, like ``window_s``, ``hop_s``, ``options`` and ``band_bpm``.

    Raises:
        TooShortError: There are under 4 s of numbers.

    Example:
        >>> time_s = torch.arange(2000) / 100
        >>> found = analyze_traces(torch.sin(2 * torch.pi * 1.1 * time_s), time_s=time_s)
        >>> round(found.bpm), found.reliable
        (66, True)
    """
    settings = Settings(
        methods=(method,),
        fps=fps,
        window_s=window_s,
        hop_s=hop_s,
        options=options,
        band_bpm=band_bpm,
    )
    region = clock_traces("the trace", traces, time_s, settings)
    [[found]] = estimate([region], settings, parse_device(device))
    _warn(found.warnings)
    return found
