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


def are_equal(first: Any, second: Any) -> bool:
    """Tell whether two nested structures of arrays, lists and dicts are equal."""
    if isinstance(first, str):
        return isinstance(second, str) and first == second
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    if sparse.issparse(first) and sparse.issparse(second):
        return first.shape == second.shape and not (first != second).nnz
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return are_equal([*first.items()], [*second.items()])
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        if all(type(item) is str for item in (*first, *second)):  # This is faster.
            return [*first] == [*second]
        return len(first) == len(second) and all(map(are_equal, first, second))
    return type(first) is type(second) and bool(first == second)
