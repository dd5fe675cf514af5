"""estimate every second from a camera, or from a file as if it were one"""

import argparse
import os
import sys

from rppg_torch.cli import options
from rppg_torch.cli.terminal import say
from rppg_torch.errors import TooShortError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", nargs="?", default="0", help="a camera's number (default 0) or a file"
    )
    options.add(parser, "--roi", "--fps", "--device", "--face-model", "--band")
    options.add(parser, "--json", help="print a JSON object on each line")


def execute(arguments: argparse.Namespace) -> int:
    from rppg_torch.pipeline.live import FIRST_S, Live
    from rppg_torch.report.exports import to_json
    from rppg_torch.report.words import live_line
    from rppg_torch.video.camera import CameraReader
    from rppg_torch.video.sources import open_source

    options.settings(arguments, rois=(arguments.roi,), fps=arguments.fps, band_bpm=arguments.band)
    live = Live(
        roi=arguments.roi,
        device=arguments.device,
        face_model=arguments.face_model,
        band_bpm=arguments.band,
    )
    source, printed = arguments.source, False
    is_camera = source.isdecimal() and not os.path.isfile(source)
    with (
        CameraReader(int(source)) if is_camera else open_source(source, fps=arguments.fps) as reader
    ):
        frames = (chunk[k] for chunk in reader.frames() for k in range(len(chunk)))
        for found in filter(None, map(live._add, frames)):
            printed = True
            say(to_json(vars(found)) if arguments.json else live_line(found))
    for warning in reader.warnings:
        say(f"rppg-torch: warning: {warning}", sys.stderr)
    if not printed:
        raise TooShortError(f"{source} is too short; a live estimate needs over {FIRST_S:g} s")
    return 0
