"""Rules for the values that options may take."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np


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
