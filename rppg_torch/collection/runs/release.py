"""Which code made a result."""

import hashlib
import re
from functools import cache
from pathlib import Path

import rppg_torch

FIRST_RELEASE = "0.1.0"  # its records did not name it


@cache
def build() -> str:
    """Return a digest of the source, which tells checkouts of one version apart."""
    files = sorted(Path(rppg_torch.__file__).parent.rglob("*.py"), key=Path.as_posix)
    code = b"".join(file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return hashlib.sha256(code).hexdigest()[:10]


def this_release() -> dict[str, str]:
    return {"release": rppg_torch.__version__, "build": build()}


def is_older(release: str, built: str | None) -> bool:
    """Builds of one version have no order, so any other counts as older."""
    theirs, ours = ([*map(int, re.findall(r"\d+", x))] for x in (release, rppg_torch.__version__))
    return theirs < ours or (theirs == ours and built != build())
