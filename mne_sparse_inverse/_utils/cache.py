"""Keep what many fits on one head have in common.

A result is kept beside a copy of all that it was made from, and is used again only if that
is still equal. So no change to an input, in place or not, can leave a stale result.
"""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

_Result = TypeVar("_Result")
_Subject = TypeVar("_Subject")


class Memo:
    """The latest result under each name, so that it holds no more than one fit needs."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[Any, Any]] = {}

    def get(self, name: str, make: Callable[[], _Result], *given: Any) -> _Result:
        """Return ``make()``, which must depend on nothing but the memo's subject and these."""
        if not (name in self._kept and _equal(self._kept[name][0], given)):
            self._kept.pop(name, None)  # first, to make room
            self._kept[name] = deepcopy(given), make()
        return self._kept[name][1]


class _Thread(threading.local):
    def __init__(self) -> None:
        self.memo, self.sharing = Memo(), False
        self.batch: str | None = None


_thread = _Thread()


def current() -> Memo:
    """Return this thread's memo, within `sharing`; else a new one."""
    return _thread.memo if _thread.sharing else Memo()


def memo_of(subject: _Subject, contents: Callable[[_Subject], Any]) -> Memo:
    """Like `current`, but emptied when the subject's contents change."""
    if not _thread.sharing:
        return Memo()
    if _thread.batch is None:
        return _thread.memo.get("subject", Memo, contents(subject))
    kept: list[Any] = _thread.memo.get("subject", list, _thread.batch)
    if not (
        kept and (kept[0] is subject or _equal(*map(contents, (kept[0], subject))))
    ):
        kept[:] = subject, Memo()
    return kept[1]


@contextmanager
def sharing(batch: str | None = None) -> Iterator[None]:
    """Let this thread's fits share results, until it is told to `forget` them.

    Naming a ``batch`` promises that no subject changes in place while that name is used.
    Subjects then need be neither copied nor compared with themselves.
    """
    before = _thread.sharing, _thread.batch
    _thread.sharing, _thread.batch = True, batch
    try:
        yield
    finally:
        _thread.sharing, _thread.batch = before


def forget() -> None:
    _thread.memo = Memo()


def _equal(one: Any, other: Any) -> bool:
    if isinstance(one, str):
        return isinstance(other, str) and one == other
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return np.array_equal(one, other)
    if sparse.issparse(one) and sparse.issparse(other):
        return one.shape == other.shape and not (one != other).nnz
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return _equal([*one.items()], [*other.items()])
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        if all(type(item) is str for item in (*one, *other)):  # names, quickly
            return [*one] == [*other]
        return len(one) == len(other) and all(map(_equal, one, other))
    return type(one) is type(other) and bool(one == other)
