"""Check the values of options, and that a job fits in memory, before any work is done."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from .messages import Remedy, with_remedies

# Advice on how to need less memory, for use as keys in `check_memory`.
FEWER_SOURCES = "use a coarser source space, or restrict it with labels or weights"
FEWER_SAMPLES = "fit a shorter span with tmin and tmax, or decimate the data"
# The data, the residual and their transforms hold about this many values for each sample.
VALUES_PER_SAMPLE = 8000
# Where Linux keeps its control groups, and the list of those that this process is in.
_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


@dataclass(frozen=True)
class Rule:
    """A condition on the value of an option. ``a | b`` allows what either rule allows.

    Attributes
    ----------
    allows
        A function that tells whether a value is valid.
    wording
        The words that complete "must be ..." in an error message.
    """

    allows: Callable[[Any], bool]
    wording: str

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            lambda value: self.allows(value) or other.allows(value),
            f"{self.wording} or {other.wording}",
        )

    def check(self, name: str, value: Any) -> None:
        """Raise a ValueError unless ``value`` is valid for the option called ``name``."""
        if not self.allows(value):
            raise ValueError(f"{name} must be {self.wording}, got {value!r}.")


def one_of(*choices: str | None) -> Rule:
    """Return the rule that allows only the given strings, or None if that is given."""
    return Rule(
        lambda value: isinstance(value, str | None) and value in choices,
        " or ".join(map(repr, choices)),
    )


def number(wording: str, test: Callable[[Any], bool], kind: type = Real) -> Rule:
    """Return the rule for a finite number of type ``kind`` that passes ``test``.

    ``wording`` describes such a number. Booleans are not allowed.
    """

    def allows(value: Any) -> bool:
        numeric = isinstance(value, kind) and not isinstance(value, bool)
        return bool(numeric and np.isfinite(value) and test(value))

    return Rule(allows, wording)


def integer(minimum: int) -> Rule:
    """Return the rule for an integer of at least ``minimum``."""
    return number(f"an integer from {minimum} up", lambda n: n >= minimum, Integral)


def one_or_more(rule: Rule) -> Rule:
    """Return the rule for one value that ``rule`` allows, or a non-empty sequence of them."""

    def allows(value: Any) -> bool:
        several = isinstance(value, list | tuple) or np.ndim(value) == 1
        values = list(value) if several else [value]
        return bool(values) and all(map(rule.allows, values))

    return Rule(allows, f"{rule.wording} (or several)")


# The rules that many options share.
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


def check_memory(needs: dict[str, float]) -> None:
    """Raise a MemoryError if a job's arrays exceed `memory_limit`.

    ``needs`` maps the advice that would reduce some arrays to their number of 8-byte values.
    The error gives the advice for the largest entry.
    """
    total = 8 * sum(needs.values())
    limit = memory_limit()
    if total > limit:
        advice = max(needs, key=needs.__getitem__)
        error = MemoryError(
            f"This job needs about {total / 1e9:.3g} GB, but the limit is "
            f"{limit / 1e9:.3g} GB. To reduce it, {advice}. "
            "The environment variable MSI_MEMORY_GB sets another limit."
        )
        raise (
            with_remedies(error, Remedy.SET_SPAN) if advice == FEWER_SAMPLES else error
        )


def memory_limit() -> float:
    """Return how much memory a job may use, in bytes.

    The environment variable MSI_MEMORY_GB sets the limit. Without it, the limit is the
    machine's memory, or that of a container or a cluster job if it is less.
    """
    if setting := os.environ.get("MSI_MEMORY_GB"):
        try:
            return 1e9 * float(setting)
        except ValueError:
            raise ValueError(
                f"MSI_MEMORY_GB must be a number, got {setting!r}."
            ) from None
    return min([psutil.virtual_memory().total, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    """Yield the memory limit, in bytes, of each control group that holds this process.

    The parent groups are included, because Slurm nests them.
    """
    for line in ["::/", ":memory:/", *_read_text(_OWN_GROUPS).splitlines()]:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 1 of the control groups names its controllers, and version 2 does not.
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        path = Path(group.lstrip("/"))
        texts = (
            _read_text(_GROUPS / controllers / folder / name)
            for folder in (path, *path.parents)
        )
        yield from (int(text) for text in texts if text.isdigit())


def _read_text(path: Path) -> str:
    """Return the stripped text of a file, or an empty string if it cannot be read."""
    try:
        return path.read_text().strip()
    except OSError:
        return ""
