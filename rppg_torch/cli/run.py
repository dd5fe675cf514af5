"""measure one video, its scan, or a table of traces"""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

from rppg_torch._system.progress import progress_bar
from rppg_torch.cli import options
from rppg_torch.cli.terminal import say


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        nargs="+",
        help="a video or its chapters, a folder of images, a scan, or a CSV of r, g, b or ppg",
    )
    options.add(parser, "--method", "--option")
    options.add(
        parser, "--roi", action="append", help=options.FLAGS["--roi"]["help"] + "; may be repeated"
    )
    parser.add_argument(
        "--all-faces", action="store_true", help="measure everyone, from left to right"
    )
    options.add(parser, *options.READING, "--band", "--rotate", "--json")
    options.add(parser, "--start", "--stop", "--map-cell")
    parser.add_argument("--column", metavar="NAME", help="a table's PPG, by name or by number")
    parser.add_argument("--time-column", metavar="NAME", help="a table's times, in the same way")
    parser.add_argument("--csv", metavar="FILE", help="write a row for each window")
    parser.add_argument("--signals", metavar="FILE", help="write a CSV row for each frame")
    parser.add_argument("--report", metavar="FILE", help="write an HTML page with pictures")
    parser.add_argument("--overlay", metavar="FILE", help="write an MP4 with the pulse drawn on it")
    parser.add_argument(
        "--save", metavar="FILE", help="save the measurement; several get -1, -2 and so on"
    )
    parser.add_argument(
        "--save-scan", metavar="FILE", help="save the scan, to measure again with no decoding"
    )


def _check_flags(arguments: argparse.Namespace) -> None:
    """Refuse the flags that do not suit the kind of source."""
    from rppg_torch._system.archives import is_scan_file
    from rppg_torch._system.locations import as_path
    from rppg_torch.sensors.traces import is_table

    first: Any = as_path(arguments.source[0])
    if len(arguments.source) == 1 and is_table(first) and not is_scan_file(first):
        of_pictures = ("roi", "all_faces", "map_cell", "face_model", "save_scan", "overlay")
        if any(getattr(arguments, flag) for flag in of_pictures):
            arguments.parser.error(
                "a table of traces has no picture, so no regions, faces, map, scan or overlay"
            )
    elif arguments.column or arguments.time_column:
        arguments.parser.error("only a table has columns")
    elif arguments.overlay and is_scan_file(first):
        arguments.parser.error("a scan holds no frames to draw on; give --overlay the video itself")


def execute(arguments: argparse.Namespace) -> int:
    from rppg_torch._system.locations import as_path
    from rppg_torch.pipeline.analysis import measure
    from rppg_torch.pipeline.clocking.given_traces import Columns
    from rppg_torch.pipeline.settings import REPORT_CELLS, SCANNED_METHODS
    from rppg_torch.report import exports, words, write_html, write_overlay
    from rppg_torch.video.arrays.on_disk import split_key

    flags = ("csv", "signals", "report", "save", "save_scan", "overlay")
    outputs = [getattr(arguments, flag) for flag in flags]
    sources = {os.path.realpath(str(split_key(as_path(path))[0])) for path in arguments.source}
    if sources & {os.path.realpath(path) for path in outputs if path}:
        arguments.parser.error("an output file would replace the video")
    rois = tuple(arguments.roi or ["face" if arguments.all_faces else None])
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
        map_cells=REPORT_CELLS if arguments.report or arguments.overlay else None,
        kept_methods=SCANNED_METHODS if arguments.save_scan else (),
        **options.reading(arguments),
    )
    _check_flags(arguments)
    source = arguments.source[0] if len(arguments.source) == 1 else arguments.source
    columns = Columns(arguments.column, arguments.time_column)
    with progress_bar("Seconds read") as bar:
        found, read = measure(source, settings, arguments.device, columns=columns, progress=bar)
    if read.note:
        say(f"rppg-torch: read {read.note}", sys.stderr)
    for warning in found[0].warnings:
        say(f"rppg-torch: warning: {warning}", sys.stderr)
    for line in (
        [exports.to_json(exports.describe(found))] if arguments.json else words.summary(found)
    ):
        say(line)
    if arguments.save_scan and read.scan:
        read.scan.save(arguments.save_scan)
    for path, write in zip(outputs, (exports.write_windows, exports.write_signals, write_html)):
        if path:
            write(found, path)
    if arguments.save:
        target = Path(arguments.save)
        for number, each in enumerate(found, 1):
            each.save(target.with_stem(f"{target.stem}-{number}") if len(found) > 1 else target)
    if arguments.overlay:
        write_overlay(found, source, arguments.overlay)
    return 0
