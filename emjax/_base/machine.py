"""What this process may use of the machine: its cores and its memory."""

import functools
import math
import os
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")


class OutOfMemory(MemoryError, ValueError):
    """A call was refused before it began. Like any other refusal, it is a ValueError too."""


@functools.cache
def usable_cores() -> int:
    """Count the cores that `PJRT_NPROC`, the affinity mask and a container's quota all allow."""
    has_mask = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1]
    limits += _integers(os.environ.get("PJRT_NPROC", ""))
    quota = _read(_CGROUP / "cpu.max") or [
        *_read(_CGROUP / "cpu/cpu.cfs_quota_us"),
        *_read(_CGROUP / "cpu/cpu.cfs_period_us"),
    ]
    if len(quota) == 2:  # microseconds of processor time, in each period of so many
        limits.append(math.ceil(quota[0] / quota[1]))
    return max(1, min(limits))


def free_memory() -> float:
    """Estimate how many more bytes this process can fill; infinity if nothing tells."""
    limits = [math.inf]
    if system := _entries(Path("/proc/meminfo")):
        limits.append(1024 * (system.get("MemAvailable:", math.inf) + system.get("SwapFree:", 0)))
    elif hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    # The two versions of Linux's control groups name the limit and the use differently.
    for folder, limit, used in [
        (_CGROUP, "memory.max", "anon"),
        (_CGROUP / "memory", "memory.limit_in_bytes", "total_rss"),
    ]:
        for most in _read(folder / limit):
            limits.append(most - _entries(folder / "memory.stat").get(used, 0))
    return min(limits)


def share_of_mappings() -> float:
    """Return the share of Linux's limit on memory mappings that is in use, or 0 elsewhere."""
    limit = _read(Path("/proc/sys/vm/max_map_count"))
    return _text(Path("/proc/self/maps")).count("\n") / limit[0] if limit else 0


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _integers(text: str) -> list[int]:
    return [int(word) for word in text.split() if word.isdecimal()]


def _read(path: Path) -> list[int]:
    return _integers(_text(path))


def _entries(path: Path) -> dict[str, int]:
    """Read a file in which each line is a name and a number."""
    lines = map(str.split, _text(path).splitlines())
    return {words[0]: int(words[1]) for words in lines if len(words) > 1 and words[1].isdecimal()}
