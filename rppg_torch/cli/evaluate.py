"""score methods against contact references"""

import argparse
import math
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

from rppg_torch._system.progress import progress_bar
from rppg_torch.cli import options
from rppg_torch.cli.terminal import printable, printed_warnings, say

# heading: (field, format)
COLUMNS = {
    "Windows": ("windows", "d"),
    "MAE": ("mae", ".2f"),
    "RMSE": ("rmse", ".2f"),
    "MAPE": ("mape", ".1f"),
    "r": ("pearson_r", ".2f"),
    "SNR": ("snr_db", ".1f"),
    "Bias": ("bias", ".1f"),
    "Lower": ("lower_limit", ".1f"),
    "Upper": ("upper_limit", ".1f"),
    "Reliable": ("reliable", ".0%"),
    "Dropped": ("dropped", "d"),
    "MACC": ("macc", ".2f"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        nargs="+",
        help="data sets' folders, or lists with the columns video and reference",
    )
    options.add_methods(parser)
    options.add(parser, "--option", "--rotate")
    parser.add_argument(
        "--by",
        action="append",
        default=[],
        metavar="COLUMN",
        help="also pool by a list's column, by subject or by data_set; may be repeated",
    )
    options.add(parser, "--roi", *options.READING, "--band", "--workers", "--timeout", "--json")
    parser.add_argument(
        "--protocol",
        choices=["windows", "video", "toolbox"],
        default="windows",
        help="score windows (default), or whole recordings, by our rules or rPPG-Toolbox's",
    )
    parser.add_argument(
        "--subject", action="append", metavar="NAME", help="score only this one; may be repeated"
    )
    parser.add_argument(
        "--out", metavar="FOLDER", help="write evaluation.csv, windows.csv and plots there"
    )
    parser.set_defaults(window=10.0)


def _print_table(rows: list[dict[str, Any]]) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    table = Table(
        "Recording",
        "Method",
        "Status",
        *(Column(name, justify="right") for name in COLUMNS),
        "MAE, 95% interval",
        box=None,
        pad_edge=False,
    )
    for row in rows:
        figures = (
            "-" if math.isnan(row[key]) else format(row[key], form)
            for key, form in COLUMNS.values()
        )
        interval = "{mae_lower:.2f} to {mae_upper:.2f}".format(**row)
        names = (printable(row[key]) for key in ("recording", "method", "status"))
        table.add_row(*names, *figures, "" if math.isnan(row["mae_lower"]) else interval)
    Console(markup=False, emoji=False, highlight=False, width=1000).print(table)


def _print_readings(rows: list[dict[str, Any]]) -> None:
    """Say how the references were read, once for all that were read alike."""
    alike = defaultdict[str, dict[str, None]](dict)
    for row in (row for row in rows if row["reference"]):
        alike[row["reference"]][row["recording"]] = None
    for reading, (first, *others) in alike.items():
        whose = f"{first} and {len(others)} more" if others else first
        say(f"rppg-torch: the reference of {whose}: read {reading}", sys.stderr)


def execute(arguments: argparse.Namespace) -> int:
    from rppg_torch._system.files import atomic, safe_name
    from rppg_torch.collection import evaluate
    from rppg_torch.collection.evaluation.scores import as_row
    from rppg_torch.report import exports, plots

    methods, shared = options.methods(arguments), options.reading(arguments)
    shared |= {
        "band_bpm": arguments.band,
        "options": dict(arguments.option),
        "rotate": arguments.rotate,
    }
    options.settings(arguments, methods=methods, rois=(arguments.roi,), **shared)
    with printed_warnings(), progress_bar("Recordings") as progress:
        found = evaluate(
            arguments.source,
            methods=methods,
            roi=arguments.roi,
            device=arguments.device,
            workers=arguments.workers,
            timeout_s=arguments.timeout,
            progress=progress,
            protocol=arguments.protocol,
            subjects=arguments.subject,
            by=arguments.by,
            **shared,
        )
    each, pooled = ([*map(as_row, own)] for own in (found.recordings, found.pooled.values()))
    groups = [as_row(score) for own in found.groups.values() for score in own.values()]
    if arguments.json:
        say(exports.to_json({"recordings": each, "pooled": pooled, "groups": groups}))
    else:
        _print_table(each + pooled + groups)
    _print_readings(each)
    errors = dict.fromkeys(row["error"] for row in each if row["error"])
    for error in errors:
        say(f"rppg-torch: {error}", sys.stderr)
    if arguments.out:
        found.write_csv(arguments.out)
        for method, score in found.pooled.items():
            draw = partial(
                plots.plot_bland_altman, score.comparison.bpm, score.comparison.reference_bpm
            )
            with atomic(Path(arguments.out, f"bland-altman-{safe_name(method)}.png")) as file:
                file.write(plots.png(draw, (6, 4)))
    return int(bool(errors))
