"""draw a face with a known pulse, encode it, and measure it"""

import argparse
import tempfile
from pathlib import Path

from rppg_torch.cli import options
from rppg_torch.cli.terminal import say

DURATION_S = 32


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bpm", type=options.positive, default=72.0, help="the true rate (default 72)"
    )
    parser.add_argument("--keep", metavar="FILE", help="keep the video, as an MP4 file")


def execute(arguments: argparse.Namespace) -> int:
    from rppg_torch import analyze
    from rppg_torch.report.words import headline
    from rppg_torch.synthetic import Face, Video

    video = Video(Face(bpm=arguments.bpm, breaths_per_min=15), duration_s=DURATION_S)
    with tempfile.TemporaryDirectory() as folder:
        found = analyze(video.write(arguments.keep or Path(folder) / "demo.mp4"))
    say(f"A synthetic face, {DURATION_S} s of H.264")
    say(f"  True rate:     {arguments.bpm:.1f} bpm")
    say(f"  Measured rate: {headline(found)}")
    return 0
