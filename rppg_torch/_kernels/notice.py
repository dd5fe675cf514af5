"""Telling someone who waits at a terminal why the first run is slow."""

import sys

wanted = False  # the command sets it; a library says nothing unasked


def compiling() -> None:
    global wanted
    if wanted:
        wanted = False
        print(
            "\rrppg-torch: compiling kernels for later runs; it takes about 15 s", file=sys.stderr
        )
