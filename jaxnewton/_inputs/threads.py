"""How many threads a batch may use."""

import functools
import math
import os
from pathlib import Path


def thread_limit() -> int:
    """`JAXNEWTON_THREADS`; or else the cores that this process may run on, within its quota."""
    asked = os.environ.get("JAXNEWTON_THREADS", "").strip()
    if asked:
        if not (asked.isdecimal() and int(asked) > 0):
            raise ValueError(
                f"JAXNEWTON_THREADS must be a whole number, at least 1, but is {asked!r}. "
                "Leave it unset to use every core."
            )
        return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(cores or 1, _own_quota()))


@functools.cache
def _own_quota() -> float:
    return cpu_quota(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"))


def cpu_quota(root: Path, membership: Path) -> float:
    """The cores' worth of time that the process's control group, or one above it, allows."""
    folders = {root, root / "cpu"}
    for line in _words(membership):
        own = Path(line.split(":", 2)[-1].lstrip("/"))
        folders |= {base / part for base in (root, root / "cpu") for part in (own, *own.parents)}
    quotas = [math.inf]
    for folder in folders:
        # Version 2 has both numbers in one file, and version 1 in two.
        names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
        numbers = [word for name in names for word in _words(folder / name)]
        if len(numbers) == 2 and all(word.isdecimal() and int(word) for word in numbers):
            quotas.append(math.ceil(int(numbers[0]) / int(numbers[1])))
    return min(quotas)


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:
        return []
