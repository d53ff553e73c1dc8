"""Refusing a job that cannot fit, before it allocates."""

from __future__ import annotations

import contextlib
import sys
from pathlib import Path

import psutil

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


class TooLargeError(ValueError, MemoryError):
    """A job is past one of the documented limits."""


def memory_limit() -> float:
    """Return the bytes that this process may use: the least of machine, container and ulimit."""
    limits = [float(psutil.virtual_memory().total)]
    if sys.platform != "win32":
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits.extend(cap for cap in caps if cap > 0)
    groups = {Path()}
    with contextlib.suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {group, *group.parents}
    for group in groups:
        for file in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # Absent, or "max".
                limits.append(int((CGROUPS / file).read_text()))
    return min(limits)


def fits_in_memory(n_bytes: float) -> bool:
    return n_bytes < 2**26 or n_bytes <= 0.8 * memory_limit()


def require_memory(n_bytes: float, job: str, advice: str) -> None:
    if not fits_in_memory(n_bytes):
        raise TooLargeError(
            f"{job} needs about {n_bytes / 1e9:,.1f} GB of memory, and this process may use "
            f"{memory_limit() / 1e9:,.1f} GB. {advice}"
        )
