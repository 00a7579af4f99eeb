"""Refuse, before it starts, a job that cannot fit in memory."""

import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from .._utils.cache import current

FEWER_SOURCES = "use a coarser source space, or restrict it with labels or weights"
FEWER_SAMPLES = "fit a shorter span with tmin and tmax, or decimate the data"
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_limit() -> float:
    """Return, in bytes, MSI_MEMORY_GB if set; else the machine's or the job's memory."""
    if setting := os.environ.get("MSI_MEMORY_GB"):
        try:
            return 1e9 * float(setting)
        except ValueError:
            raise ValueError(
                f"MSI_MEMORY_GB must be a number, got {setting!r}."
            ) from None
    return current().get(
        "memory", lambda: min([psutil.virtual_memory().total, *_group_limits()])
    )


def _group_limits() -> Iterator[int]:
    """Yield the limit of each control group around this process, as Slurm nests them."""
    for line in ["::/", ":memory:/", *_text(_OWN_GROUPS).splitlines()]:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 1 names its controllers, and version 2 does not.
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        texts = (
            _text(_GROUPS / controllers / one / name) for one in (own, *own.parents)
        )
        yield from (int(text) for text in texts if text.isdigit())


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def check_memory(needs: dict[str, float]) -> None:
    """Check a job's needs: numbers of 8-byte values, each under what would reduce it."""
    total, limit = 8 * sum(needs.values()), memory_limit()
    if total > limit:
        raise MemoryError(
            f"This job needs about {total / 1e9:.3g} GB, but the limit is "
            f"{limit / 1e9:.3g} GB. To reduce it, {max(needs, key=needs.__getitem__)}. "
            "The environment variable MSI_MEMORY_GB sets another limit."
        )
