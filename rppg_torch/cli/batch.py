"""measure many videos into a folder; run it again to resume"""

import argparse
import os
import sys
import time
from collections.abc import Callable

from rppg_torch._system.progress import progress_bar
from rppg_torch.cli import options
from rppg_torch.cli.terminal import printed_warnings, say

LOG_EVERY_S = 30.0


def _shard(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise argparse.ArgumentTypeError(f"expected I/N with I from 0 to N - 1, got {text}")
    return int(index), int(count)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="SOURCE",
        help="a folder, a glob, a list, a tar or zip shard, a video or a scan, by path or URL; "
        "or a folder of results that kept its scans",
    )
    parser.add_argument("--out", required=True, metavar="FOLDER", help="where the results go")
    options.add_methods(parser)
    options.add(
        parser, "--roi", action="append", help=options.FLAGS["--roi"]["help"] + "; may be repeated"
    )
    parser.add_argument("--everyone", "--all-faces", action="store_true", help="measure every face")
    options.add(
        parser,
        "--option",
        *("--start", "--stop", "--map-cell"),
        *options.READING,
        "--band",
        "--rotate",
        "--workers",
        "--timeout",
    )
    parser.add_argument(
        "--keep-scans",
        action="store_true",
        help="store the scans, so the next method needs no video",
    )
    parser.add_argument(
        "--parquet", action="store_true", help="also write summary.parquet and windows.parquet"
    )
    parser.add_argument("--engine", choices=["local", "ray"], default="local", help="default local")
    parser.add_argument("--address", help="a Ray cluster to join (default: start a local one)")
    parser.add_argument(
        "--shard",
        type=_shard,
        default=(0, 1),
        metavar="I/N",
        help="take part I of N, counting from 0",
    )
    parser.add_argument(
        "--redo-older", action="store_true", help="measure again what an earlier release measured"
    )


def _log() -> Callable[[int, int], None]:
    """Return progress for a log file: a line now and then."""
    started = written = time.monotonic()

    def update(done: int, total: int) -> None:
        nonlocal written
        if done and (now := time.monotonic()) - written > LOG_EVERY_S:
            written, left_min = now, (now - started) / done * (total - done) / 60
            say(f"{done} of {total} videos, about {left_min:.0f} min left", sys.stderr)

    return update


def execute(arguments: argparse.Namespace) -> int:
    from rppg_torch.collection import batch

    if arguments.address and arguments.engine != "ray":
        arguments.parser.error("--address needs --engine ray")
    shared = options.reading(arguments)
    shared |= {
        "options": dict(arguments.option),
        "band_bpm": arguments.band,
        "rotate": arguments.rotate,
        "rois": tuple(arguments.roi or [None]),
        "everyone": arguments.everyone,
        "start_s": arguments.start,
        "stop_s": arguments.stop,
        "map_cell_px": arguments.map_cell,
    }
    methods = options.methods(arguments)
    options.settings(arguments, methods=methods, **shared)
    with printed_warnings(), progress_bar("Videos") as progress:
        rows = batch(
            arguments.sources,
            arguments.out,
            method=methods,
            keep_scans=arguments.keep_scans,
            parquet=arguments.parquet,
            device=arguments.device,
            workers=arguments.workers,
            timeout_s=arguments.timeout,
            engine=arguments.engine,
            address=arguments.address,
            shard=arguments.shard,
            redo_older=arguments.redo_older,
            progress=progress if sys.stderr.isatty() else _log(),
            **shared,
        )
    failed, reliable = sum(row.status != "ok" for row in rows), sum(row.reliable for row in rows)
    summary = os.path.join(arguments.out, "summary.csv")
    videos = len({row.source for row in rows})
    results = "" if videos == len(rows) else f", {len(rows)} results"
    say(
        f"{videos} videos{results}: {len(rows) - failed} measured ({reliable} reliably), "
        f"{failed} failed. See {summary}"
    )
    return int(failed > 0)
