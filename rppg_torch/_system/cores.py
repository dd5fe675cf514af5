"""How many cores this process may really use."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _groups() -> Iterator[Path]:
    """Yield this process's control groups, and all those above them."""
    yield CGROUPS
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                inside = Path(name.lstrip("/"))
                yield from (CGROUPS / controllers / each for each in (inside, *inside.parents))


def _quota(group: Path) -> float:
    for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):  # versions 2 and 1
        with suppress(OSError, ValueError, ZeroDivisionError):  # ValueError: "max", for no limit
            allowed, period = map(int, " ".join((group / n).read_text() for n in names).split())
            return allowed / period if allowed > 0 else math.inf
    return math.inf


def usable_cores() -> int:
    """Count the cores that the process is given, up to a container's quota."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return math.ceil(min(cores, *map(_quota, _groups())))
