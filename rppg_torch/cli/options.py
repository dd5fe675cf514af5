"""Flags that several commands share."""

import argparse
import json
import math
import os
import pkgutil
import sys
from typing import Any


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"expected a number above 0, got {text}")
    return float(text)


def count(text: str) -> int:
    positive(text)
    return int(text)


def _roi(text: str) -> str | tuple[float, ...]:
    try:
        return text if text.isidentifier() else tuple(float(part) for part in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a name such as face, or x1,y1,x2,y2, got {text}"
        ) from None


def _band(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected LOW,HIGH such as 90,300, got {text}") from None
    return low, high


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got {text}")
    try:
        return name, json.loads(value)
    except ValueError:
        return name, value


FLAGS: dict[str, dict[str, Any]] = {
    "--method": {
        "default": "auto",
        "help": "auto (default), pos, green, another name, or your own as package.module:name",
    },
    "--option": {
        "type": _option,
        "action": "append",
        "default": [],
        "metavar": "NAME=VALUE",
        "help": "an option of the method, such as separation=pca for wedekind",
    },
    "--roi": {
        "type": _roi,
        "help": "face (default), forehead, left_cheek, right_cheek, skin, frame, or x1,y1,x2,y2",
    },
    "--fps": {"type": positive, "help": "the frame rate, in place of the file's own clock"},
    "--window": {
        "type": positive,
        "metavar": "S",
        "help": "seconds in a window (default 10 for auto)",
    },
    "--hop": {
        "type": positive,
        "default": 1.0,
        "metavar": "S",
        "help": "seconds between windows (default 1)",
    },
    "--device": {"help": "where to compute: cpu (default), cuda, cuda:1"},
    "--decoder": {"choices": ["pyav", "decord"], "default": "pyav", "help": "default pyav"},
    "--face-model": {
        "metavar": "MODEL",
        "help": "yunet, which is fetched, or its ONNX file: it finds more faces",
    },
    "--band": {
        "type": _band,
        "metavar": "LOW,HIGH",
        "help": "the rates to look for, in bpm (default 39,240)",
    },
    "--rotate": {
        "type": int,
        "default": 0,
        "metavar": "DEGREES",
        "help": "turn the frames anticlockwise by 90, 180 or 270",
    },
    "--workers": {
        "type": count,
        "metavar": "N",
        "help": "decoding processes (default: one per core)",
    },
    "--timeout": {
        "type": positive,
        "default": 600.0,
        "metavar": "S",
        "help": "seconds allowed for one video (default 600)",
    },
    "--every-frame": {
        "action": "store_true",
        "help": "also decode the frames that hold little pulse, which is slower",
    },
    "--start": {"type": float, "default": 0.0, "metavar": "S", "help": "from this second on"},
    "--stop": {"type": float, "metavar": "S", "help": "up to this second"},
    "--map-cell": {"type": count, "metavar": "PX", "help": "map the pulse over cells of this size"},
    "--json": {"action": "store_true", "help": "print JSON"},
}
READING = ("--fps", "--window", "--hop", "--device", "--decoder", "--face-model", "--every-frame")


def add(parser: argparse.ArgumentParser, *flags: str, **changes: Any) -> None:
    for flag in flags:
        parser.add_argument(flag, **FLAGS[flag] | changes)


def add_methods(parser: argparse.ArgumentParser) -> None:
    text = "default auto; repeat it, or use commas, for several"
    add(parser, "--method", action="append", default=[], help=text)


def reading(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments for `READING`, but for the device."""
    return {
        "fps": arguments.fps,
        "window_s": arguments.window,
        "hop_s": arguments.hop,
        "decoder": arguments.decoder,
        "face_model": arguments.face_model,
        "every_frame": arguments.every_frame,
    }


def method(arguments: argparse.Namespace, text: str) -> Any:
    """Return a method's name, or the `CustomMethod` for what `package.module:name` names."""
    if ":" not in text:
        return text
    from rppg_torch.pipeline.custom import CustomMethod

    if os.getcwd() not in sys.path:  # as `python -m` has it
        sys.path.insert(0, os.getcwd())
    try:
        found = pkgutil.resolve_name(text)
        found = found() if isinstance(found, type) else found
        if isinstance(found, CustomMethod):
            return found
        return CustomMethod(found, name=text.rpartition(":")[2])
    except Exception as error:  # importing runs the user's code
        arguments.parser.error(
            f"the method {text} did not load ({type(error).__name__}: {error}); name a "
            "CustomMethod, a function or a Module that Python can import from here"
        )


def methods(arguments: argparse.Namespace) -> tuple[Any, ...]:
    """Return those of `add_methods`."""
    names = (name for given in arguments.method or ["auto"] for name in given.split(","))
    return tuple(method(arguments, name) for name in dict.fromkeys(names))


def settings(arguments: argparse.Namespace, **values: Any) -> Any:
    """Return the pipeline's `Settings`. A value that it refuses is bad usage."""
    from rppg_torch.pipeline.settings import Settings

    try:
        return Settings(**values)
    except ValueError as error:
        arguments.parser.error(str(error))
