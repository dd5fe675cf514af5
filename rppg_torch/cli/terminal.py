"""Printing."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

from rppg_torch.errors import VideoWarning


def printable(text: str) -> str:
    """Spell out control characters, so that a file's name cannot steer the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def say(line: str, stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    print(
        printable(line).encode(encoding, "backslashreplace").decode(encoding),
        file=stream,
        flush=True,
    )


def can_redraw() -> bool:
    return sys.stdout.isatty() and os.environ.get("TERM") != "dumb"


def has_unicode() -> bool:
    return (sys.stdout.encoding or "").lower().startswith("utf")


@contextmanager
def redrawing() -> Iterator[Callable[[Sequence[str]], None]]:
    """Give a function that draws lines over those it drew before. The last ones stay."""
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    with Live(console=Console(force_terminal=True), auto_refresh=False) as screen:
        yield lambda lines: screen.update(Text("\n".join(map(printable, lines))), refresh=True)


@contextmanager
def printed_warnings() -> Iterator[None]:
    """Print each warning as one plain line, at the end."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", VideoWarning)
        yield
    for warning in caught:
        say(f"rppg-torch: warning: {warning.message}", sys.stderr)
