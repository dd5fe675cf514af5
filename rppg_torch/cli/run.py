"""measure one video, or a table of traces"""

import argparse
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from rppg_torch._system.progress import progress_bar
from rppg_torch.cli import options
from rppg_torch.cli.terminal import say

if TYPE_CHECKING:
    from rppg_torch.pipeline.measurement import Measurement
    from rppg_torch.pipeline.settings import Settings

REPORT_CELLS = 20  # along the region's longer side, unless --map-cell is given


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        nargs="+",
        help="a video or its chapters, a folder of images, or a CSV of r, g, b or ppg",
    )
    options.add(parser, "--method", "--option")
    options.add(
        parser, "--roi", action="append", help=options.FLAGS["--roi"]["help"] + "; may be repeated"
    )
    parser.add_argument(
        "--all-faces", action="store_true", help="measure everyone, from left to right"
    )
    options.add(parser, *options.READING, "--band", "--rotate", "--json")
    parser.add_argument("--start", type=float, default=0.0, metavar="S", help="from this second on")
    parser.add_argument("--stop", type=float, metavar="S", help="up to this second")
    parser.add_argument(
        "--map-cell", type=options.count, metavar="PX", help="map the pulse over cells of this size"
    )
    parser.add_argument("--column", metavar="NAME", help="a table's PPG, by name or by number")
    parser.add_argument("--time-column", metavar="NAME", help="a table's times, in the same way")
    parser.add_argument("--csv", metavar="FILE", help="write a row for each window")
    parser.add_argument("--signals", metavar="FILE", help="write a CSV row for each frame")
    parser.add_argument("--report", metavar="FILE", help="write an HTML page with pictures")
    parser.add_argument(
        "--save", metavar="FILE", help="save the measurement; several get -1, -2 and so on"
    )


def _check_flags(arguments: argparse.Namespace) -> None:
    """Refuse the flags that do not suit the kind of source."""
    from rppg_torch.sensors.traces import is_table

    if len(arguments.source) == 1 and is_table(Path(arguments.source[0])):
        if arguments.roi or arguments.all_faces or arguments.map_cell or arguments.face_model:
            arguments.parser.error("a table of traces has no picture, so no regions, faces or map")
    elif arguments.column or arguments.time_column:
        arguments.parser.error("only a table has columns")


def _measure(arguments: argparse.Namespace, settings: "Settings") -> list["Measurement"]:
    from rppg_torch._system.devices import parse_device
    from rppg_torch.pipeline.analysis import scan_here
    from rppg_torch.pipeline.judging.estimation import estimate
    from rppg_torch.pipeline.scan.given_traces import Columns

    source = arguments.source[0] if len(arguments.source) == 1 else arguments.source
    device = parse_device(arguments.device)
    columns = Columns(arguments.column, arguments.time_column)
    with progress_bar("Seconds read") as progress:
        scans = scan_here(source, settings, device, columns=columns, progress=progress)
    if scans[0].reading:
        say(f"rppg-torch: read {scans[0].reading}", sys.stderr)
    return [by_method[0] for by_method in estimate(scans, settings, device)]


def execute(arguments: argparse.Namespace) -> int:
    from rppg_torch.report import exports, words, write_html
    from rppg_torch.video.arrays.on_disk import split_key

    outputs = (arguments.csv, arguments.signals, arguments.report, arguments.save)
    sources = {os.path.realpath(split_key(Path(path))[0]) for path in arguments.source}
    if sources & {os.path.realpath(path) for path in outputs if path}:
        arguments.parser.error("an output file would replace the video")
    rois = tuple(arguments.roi or ["face"])
    settings = options.settings(
        arguments,
        methods=(options.method(arguments, arguments.method),),
        options=dict(arguments.option),
        rois=rois,
        everyone=arguments.all_faces,
        start_s=arguments.start,
        stop_s=arguments.stop,
        rotate=arguments.rotate,
        band_bpm=arguments.band,
        map_cell_px=arguments.map_cell,
        map_cells=REPORT_CELLS if arguments.report else None,
        **options.reading(arguments),
    )
    _check_flags(arguments)
    found = _measure(arguments, settings)
    for warning in found[0].warnings:
        say(f"rppg-torch: warning: {warning}", sys.stderr)
    for line in (
        [exports.to_json(exports.describe(found))] if arguments.json else words.summary(found)
    ):
        say(line)
    for path, write in zip(outputs, (exports.write_windows, exports.write_signals, write_html)):
        if path:
            write(found, path)
    if arguments.save:
        target = Path(arguments.save)
        for number, each in enumerate(found, 1):
            each.save(target.with_stem(f"{target.stem}-{number}") if len(found) > 1 else target)
    return 0
