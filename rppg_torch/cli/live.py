"""estimate every second from a camera, or from a file as if it were one"""

from __future__ import annotations

import argparse
import math
import os
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from rppg_torch.cli import options, terminal
from rppg_torch.cli.terminal import say
from rppg_torch.errors import TooShortError

if TYPE_CHECKING:
    from rppg_torch.pipeline.live import Live
    from rppg_torch.video.chunk import Chunk

REDRAW_S = 0.06


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", nargs="?", default="0", help="a camera's number (default 0) or a file"
    )
    options.add(parser, "--roi", "--fps", "--device", "--face-model", "--band")
    options.add(parser, "--json", help="print a JSON object on each line")


def _print_lines(live: Live, frames: Iterable[Chunk], as_json: bool) -> bool:
    """Print each estimate, and say whether there was any."""
    from rppg_torch.report.exports import to_json
    from rppg_torch.report.words import live_line

    found = None
    for found in filter(None, map(live._add, frames)):
        say(to_json(vars(found)) if as_json else live_line(found))
    return found is not None


def _monitor(live: Live, frames: Iterable[Chunk]) -> bool:
    """Keep the terminal up to date, and say whether there was any estimate."""
    from rppg_torch.report.monitor import Monitor

    monitor, has_estimate, drawn_s = Monitor(terminal.has_unicode()), False, -math.inf
    with terminal.redrawing() as draw:
        draw(["Starting"])
        for frame in frames:
            if found := live._add(frame):
                monitor.update(found, *live._waveform())
                has_estimate = True
            if found or time.monotonic() >= drawn_s + REDRAW_S:
                draw(monitor.lines(frame.time_s[0], *shutil.get_terminal_size()))
                drawn_s = time.monotonic()
    return has_estimate


def _in_real_time(frames: Iterable[Chunk]) -> Iterator[Chunk]:
    """Give a file's frames no sooner than a camera would."""
    start_s = time.monotonic()
    for frame in frames:
        time.sleep(max(start_s + frame.time_s[0] - time.monotonic(), 0))
        yield frame


def execute(arguments: argparse.Namespace) -> int:
    # Without this, Windows can take minutes to open a camera. OpenCV reads it when it is imported.
    os.environ.setdefault("OPENCV_VIDEOIO_MSMF_ENABLE_HW_TRANSFORMS", "0")
    from rppg_torch.pipeline.live import FIRST_S, Live
    from rppg_torch.video.camera import CameraReader
    from rppg_torch.video.sources import open_source

    options.settings(arguments, rois=(arguments.roi,), fps=arguments.fps, band_bpm=arguments.band)
    live = Live(
        roi=arguments.roi,
        device=arguments.device,
        face_model=arguments.face_model,
        band_bpm=arguments.band,
    )
    source = arguments.source
    is_camera = source.isdecimal() and not os.path.isfile(source)
    reader = CameraReader(int(source)) if is_camera else open_source(source, fps=arguments.fps)
    try:
        with reader:
            frames = (chunk[k] for chunk in reader.frames() for k in range(len(chunk)))
            if terminal.can_redraw() and not arguments.json:
                has_estimate = _monitor(live, frames if is_camera else _in_real_time(frames))
            else:
                has_estimate = _print_lines(live, frames, arguments.json)
    finally:  # A camera ends only by an interruption or an error.
        for warning in reader.warnings:
            say(f"rppg-torch: warning: {warning}", sys.stderr)
    if not has_estimate:
        raise TooShortError(f"{source} is too short; a live estimate needs over {FIRST_S:g} s")
    return 0
