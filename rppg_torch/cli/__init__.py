"""The command `rppg-torch`. Torch is imported only once the arguments have been parsed."""

import argparse
import os
import sys
from collections.abc import Sequence

from rppg_torch import __version__
from rppg_torch._kernels import notice
from rppg_torch._system.extras import REPAIR_OPENCV
from rppg_torch.cli import batch, demo, evaluate, live, run
from rppg_torch.cli.terminal import say
from rppg_torch.errors import RppgError

COMMANDS = {"run": run, "demo": demo, "batch": batch, "evaluate": evaluate, "live": live}
INTERRUPTED, BROKEN_PIPE = 130, 141


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rppg-torch", description="Read the pulse from video of skin. Not a medical device."
    )
    parser.add_argument("--version", action="version", version=f"rppg-torch {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        # No abbreviations, since a later flag could make one that works today ambiguous.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.configure(command)
        command.set_defaults(execute=module.execute, parser=command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success and 1 on bad input; exit with 2 on bad usage."""
    arguments = make_parser().parse_args(argv)
    notice.wanted = sys.stderr.isatty()
    try:
        status = arguments.execute(arguments)
        sys.stdout.flush()
        return status
    except (RppgError, ValueError) as error:
        say(f"rppg-torch: {error}", sys.stderr)
    except ImportError as error:  # as when the full OpenCV package finds no libGL
        if (error.name or "").partition(".")[0] != "cv2":
            raise
        say(f"rppg-torch: OpenCV did not load ({error}); {REPAIR_OPENCV}", sys.stderr)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except OSError as error:
        say(f"rppg-torch: {error.filename}: {error.strerror}; choose another path", sys.stderr)
    except KeyboardInterrupt:
        return INTERRUPTED
    return 1
