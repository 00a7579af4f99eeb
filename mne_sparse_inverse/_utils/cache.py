"""Reuse what several fits on one head have in common.

A result is stored beside a copy of the values that it was computed from, and is used
again only if those are still equal. A change to an input therefore never leaves a stale
result, even if the change was made in place.
"""

from collections.abc import Callable, Hashable, Mapping
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

_Result = TypeVar("_Result")


class Cache:
    """The latest result of each of several functions.

    A cache belongs to an object that does not change, such as a forward solution. It
    keeps one result for each function, so it never holds more than one fit needs.
    Cached results are shared between fits, and must not be modified.
    """

    def __init__(self) -> None:
        self._results: dict[Hashable, tuple[Any, Any]] = {}

    def call(
        self,
        function: Callable[..., _Result],
        *arguments: Any,
        key: Any = None,
        variant: Hashable = None,
    ) -> _Result:
        """Return ``function(*arguments)``, from the cache if it is still valid.

        Parameters
        ----------
        function
            A function or class that is defined at the top level of a module.
        *arguments
            The arguments of the function.
        key
            Everything that the result depends on, apart from the owner of the cache.
            It may hold arrays, sparse matrices, lists and dicts.
        variant
            Tells apart the results of one function that a single fit needs side by
            side, such as one for each channel type.
        """
        slot = function, variant
        if not (slot in self._results and are_equal(self._results[slot][0], key)):
            self._results.pop(slot, None)  # Free the old result's memory first.
            self._results[slot] = deepcopy(key), function(*arguments)
        return self._results[slot][1]


def are_equal(one: Any, other: Any) -> bool:
    """Tell whether two nested structures of arrays, lists and dicts are equal."""
    if isinstance(one, str):
        return isinstance(other, str) and one == other
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return np.array_equal(one, other)
    if sparse.issparse(one) and sparse.issparse(other):
        return one.shape == other.shape and not (one != other).nnz
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return are_equal([*one.items()], [*other.items()])
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        if all(type(item) is str for item in (*one, *other)):  # names, quickly
            return [*one] == [*other]
        return len(one) == len(other) and all(map(are_equal, one, other))
    return type(one) is type(other) and bool(one == other)
