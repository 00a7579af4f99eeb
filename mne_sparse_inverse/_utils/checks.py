"""Rules for the values that options may take."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import psutil


@dataclass(frozen=True)
class Rule:
    """A test, and the words for what passes it. Combine rules with ``|``."""

    allows: Callable[[Any], bool]
    wording: str

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            lambda value: self.allows(value) or other.allows(value),
            f"{self.wording} or {other.wording}",
        )

    def check(self, name: str, value: Any) -> None:
        if not self.allows(value):
            raise ValueError(f"{name} must be {self.wording}, got {value!r}.")


def one_of(*choices: str | None) -> Rule:
    return Rule(
        lambda value: isinstance(value, str | None) and value in choices,
        " or ".join(map(repr, choices)),
    )


def number(wording: str, test: Callable[[Any], bool], kind: type = Real) -> Rule:
    def allows(value: Any) -> bool:
        numeric = isinstance(value, kind) and not isinstance(value, bool)
        return bool(numeric and np.isfinite(value) and test(value))

    return Rule(allows, wording)


def integer(minimum: int) -> Rule:
    return number(f"an integer from {minimum} up", lambda n: n >= minimum, Integral)


def one_or_more(rule: Rule) -> Rule:
    def allows(value: Any) -> bool:
        several = isinstance(value, list | tuple) or np.ndim(value) == 1
        values = list(value) if several else [value]
        return bool(values) and all(map(rule.allows, values))

    return Rule(allows, f"{rule.wording} (or several)")


NONE = one_of(None)
AUTO = one_of("auto")
FLAG = Rule(lambda value: isinstance(value, bool | np.bool_), "True or False")
POSITIVE = number("a positive number", lambda x: x > 0)
NOT_NEGATIVE = number("a number from 0 up", lambda x: x >= 0)
FRACTION = number("a number from 0 to 1", lambda x: 0 <= x <= 1)
PERCENTAGE = number("a percentage above 0 and at most 100", lambda x: 0 < x <= 100)
RADIUS = number("in metres, from 0 to 0.1", lambda x: 0 <= x <= 0.1)
TIME = number("a time in seconds", lambda _: True)
PAIR = Rule(
    lambda pair: (
        isinstance(pair, list | tuple) and len(pair) == 2 and pair[0] != pair[1]
    ),
    "the names of two conditions",
)
SPAN = Rule(
    lambda value: (
        isinstance(value, list | tuple | np.ndarray)
        and np.iterable(value)
        and len(value) == 2
        and all(map((TIME | NONE).allows, value))
    ),
    "(start, stop) in seconds",
)


SIGNIFICANCE_LEVEL = number(
    "a probability from 0.001 to 0.2", lambda x: 1e-3 <= x <= 0.2
)


FEWER_SOURCES = "use a coarser source space, or restrict it with labels or weights"
FEWER_SAMPLES = "fit a shorter span with tmin and tmax, or decimate the data"
# The data, the residual and their transforms hold about this many values for each sample.
VALUES_PER_SAMPLE = 8000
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
    return min([psutil.virtual_memory().total, *_group_limits()])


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
