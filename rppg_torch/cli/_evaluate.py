"""score methods against contact references"""

import argparse
import math
import sys
from functools import partial
from pathlib import Path
from typing import Any

from rppg_torch.cli import _options as options
from rppg_torch.cli._terminal import printable, progress_bar, say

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
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", help="a data set's folder, or a CSV with the columns video and reference"
    )
    options.add(
        parser,
        "--method",
        action="append",
        default=[],
        help="default auto; repeat it, or use commas, to compare several",
    )
    options.add(parser, "--roi", *options.READING, "--workers", "--timeout", "--json")
    parser.add_argument(
        "--out", metavar="FOLDER", help="write evaluation.csv and Bland-Altman plots there"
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
        box=None,
        pad_edge=False,
    )
    for row in rows:
        figures = (
            "-" if math.isnan(row[key]) else format(row[key], form)
            for key, form in COLUMNS.values()
        )
        table.add_row(printable(row["recording"]), row["method"], row["status"], *figures)
    Console(markup=False, emoji=False, highlight=False, width=1000).print(table)


def execute(arguments: argparse.Namespace) -> int:
    from rppg_torch._files import atomic, write_csv
    from rppg_torch.collection import evaluate
    from rppg_torch.report import _data, _plots

    methods = tuple(name for given in arguments.method or ["auto"] for name in given.split(","))
    options.settings(
        arguments, methods=methods, rois=(arguments.roi,), **options.reading(arguments)
    )
    with progress_bar("Recordings") as progress:
        found = evaluate(
            arguments.source,
            methods=methods,
            roi=arguments.roi,
            device=arguments.device,
            workers=arguments.workers,
            timeout_s=arguments.timeout,
            progress=progress,
            **options.reading(arguments),
        )
    each, pooled = (
        [
            {key: value for key, value in vars(score).items() if key != "comparison"}
            for score in scores
        ]
        for scores in (found.recordings, found.pooled.values())
    )
    if arguments.json:
        say(_data.to_json({"recordings": each, "pooled": pooled}))
    else:
        _print_table(each + pooled)
    errors = dict.fromkeys(row["error"] for row in each if row["error"])
    for error in errors:
        say(f"rppg-torch: {error}", sys.stderr)
    if arguments.out:
        (out := Path(arguments.out)).mkdir(parents=True, exist_ok=True)
        write_csv(
            out / "evaluation.csv", list(each[0]), [list(row.values()) for row in each + pooled]
        )
        for method, score in found.pooled.items():
            draw = partial(
                _plots.plot_bland_altman, score.comparison.bpm, score.comparison.reference_bpm
            )
            with atomic(out / f"bland-altman-{method}.png") as file:
                file.write(_plots.png(draw, (6, 4)))
    return int(bool(errors))
