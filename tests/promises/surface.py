"""The public names, signatures and flags. To record new ones: python -m tests.promises.surface"""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

from rppg_torch.cli import make_parser

RECORD = Path(__file__).with_name("surface.json")
PACKAGES = ("", ".functional", ".nn", ".collection", ".report", ".synthetic")
# Results: users read their fields, and never build them or import them by name.
RESULTS = {
    "pipeline.measurement": ("Measurement",),
    "pipeline.pulse_map": ("PulseMap",),
    "pipeline.scan.contents": ("Scan", "Region"),
    "pipeline.live": ("Estimate",),
    "video.clip": ("Clip",),
    "_core.results": (
        *("LockIn", "Perfusion", "Rate", "Windows", "Breathing", "HeartRateVariability"),
        *("BreathingRate", "BreathingWindows", "JudgedVariability"),
        *("Pooled", "Separation", "Bands", "Variability", "PulsatilityMap"),
    ),
    "collection.runs.store": ("Row",),
    "collection.evaluation.scores": ("Evaluation", "Score"),
    "collection.evaluation.metrics": ("Comparison", "Estimates"),
}


def parameters(function):
    """Each one with its default; a positional one with its place, a keyword-only one starred."""
    return [
        f"{'*' if p.kind is p.KEYWORD_ONLY else place}:{p.name}"
        + ("" if p.default is p.empty else f"={p.default!r}")
        for place, p in enumerate(inspect.signature(function).parameters.values())
    ]


def surface():
    found = {}
    for package in (importlib.import_module(f"rppg_torch{name}") for name in PACKAGES):
        for name in package.__all__:
            value, key = getattr(package, name), f"{package.__name__}.{name}"
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            found[key] = (
                [base.__name__ for base in value.__mro__[1:-2]]
                if is_error
                else []
                if name in ("Measurement", "Scan")
                else parameters(value)
            )
            for member in vars(value) if inspect.isclass(value) else ():
                if member[0] != "_" and inspect.isroutine(getattr(value, member)):
                    found[f"{key}.{member}"] = parameters(getattr(value, member))
    for module, names in RESULTS.items():
        for kind in (
            getattr(importlib.import_module(f"rppg_torch.{module}"), name) for name in names
        ):
            if dataclasses.is_dataclass(kind):
                found[f"result {kind.__name__}"] = [
                    field.name for field in dataclasses.fields(kind) if field.name[0] != "_"
                ]
            else:  # a tuple is unpacked, so it may not even grow
                found[f"result {kind.__name__}"] = [", ".join(kind._fields)]
    for name, parser in make_parser()._subparsers._group_actions[0].choices.items():
        found[f"rppg-torch {name}"] = [
            " ".join(a.option_strings) or a.dest for a in parser._actions
        ]
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(items)}" for name, items in surface().items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
