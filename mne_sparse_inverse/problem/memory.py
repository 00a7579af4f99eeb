"""Refuse, before it starts, a job that cannot fit in memory."""

import os
from pathlib import Path

import psutil

FEWER_SOURCES = "use a coarser source space, or restrict it with labels or weights"
FEWER_SAMPLES = "fit a shorter span with tmin and tmax, or decimate the data"
_CGROUP_LIMITS = ("memory.max", "memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Return, in bytes, MSI_MEMORY_GB if set; else the machine's or container's memory."""
    if setting := os.environ.get("MSI_MEMORY_GB"):
        try:
            return 1e9 * float(setting)
        except ValueError:
            raise ValueError(
                f"MSI_MEMORY_GB must be a number, got {setting!r}."
            ) from None
    files = [Path("/sys/fs/cgroup") / name for name in _CGROUP_LIMITS]
    texts = [file.read_text().strip() for file in files if os.access(file, os.R_OK)]
    return min([psutil.virtual_memory().total, *(int(t) for t in texts if t.isdigit())])


def check_memory(needs: dict[str, float]) -> None:
    """Check a job's needs: numbers of 8-byte values, each under what would reduce it."""
    total, limit = 8 * sum(needs.values()), memory_limit()
    if total > limit:
        raise MemoryError(
            f"This job needs about {total / 1e9:.3g} GB, but the limit is "
            f"{limit / 1e9:.3g} GB. To reduce it, {max(needs, key=needs.__getitem__)}. "
            "The environment variable MSI_MEMORY_GB sets another limit."
        )
