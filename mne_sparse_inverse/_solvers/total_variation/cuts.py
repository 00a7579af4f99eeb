"""Minimum cuts of a graph, by Goldberg and Tarjan's push and relabel.

SciPy's ``maximum_flow`` takes thirty times as long on a cortex without node weights, where
flows must cross a hemisphere. Numba is slow to import, so import this only to use it.
"""

from collections.abc import Callable
from typing import TypeVar

import numba
import numpy as np
from scipy import sparse

from ..._utils.typing import Floats, Indices

_Kernel = TypeVar("_Kernel", bound=Callable[..., object])


def _compiled(kernel: _Kernel) -> _Kernel:
    try:
        return numba.njit(kernel, cache=True, nogil=True)
    except RuntimeError:  # no folder can be written to
        return numba.njit(kernel, nogil=True)


class Cuts:
    """A symmetric matrix of what it costs to part two neighbours."""

    def __init__(self, costs: sparse.csr_array) -> None:
        # Numbering neighbours alike keeps them in cache, which halves the time.
        self._order = sparse.csgraph.reverse_cuthill_mckee(costs, symmetric_mode=True)
        costs = costs[self._order][:, self._order].sorted_indices()
        twins = np.argsort(costs.indices, kind="stable")  # each arc's way back
        self._arcs = (
            costs.indptr.astype("i4"),
            costs.indices.astype("i4"),
            twins.astype("i4"),
        )
        self._capacities = costs.data.astype(float)

    def best_set(self, profits: Floats) -> Indices:
        """Mark the largest set that maximises its profits less the cost of its rim."""
        excess, room = profits[self._order].astype(float), self._capacities.copy()
        heights = np.empty(len(excess), np.int32)
        while (waiting := _measure(*self._arcs, room, excess, heights)).size:
            _push(*self._arcs, room, excess, heights, waiting)
        inside = np.empty(len(excess), bool)
        inside[self._order] = heights == len(excess)
        return inside


@_compiled
def _measure(
    firsts: Indices, heads: Indices, twins: Indices,
    room: Floats, excess: Floats, heights: Indices,
) -> Indices:  # fmt: skip
    """Set the heights to the steps to a deficit, or to the number of nodes if there is no way.

    Return the nodes that have an excess and a way, highest first.
    """
    n_nodes, size = len(excess), 0
    reached = np.empty(n_nodes, np.int32)
    for node in range(n_nodes):
        heights[node] = n_nodes
        if excess[node] < 0:
            heights[node], reached[size] = 0, node
            size += 1
    at = 0
    while at < size:
        node = reached[at]
        at += 1
        for arc in range(firsts[node], firsts[node + 1]):
            if heights[heads[arc]] == n_nodes and room[twins[arc]] > 0:
                heights[heads[arc]], reached[size] = heights[node] + 1, heads[arc]
                size += 1
    waiting, count = np.empty(size, np.int32), 0
    for at in range(size - 1, -1, -1):
        if excess[reached[at]] > 0:
            waiting[count] = reached[at]
            count += 1
    return waiting[:count]


@_compiled
def _push(
    firsts: Indices, heads: Indices, twins: Indices,
    room: Floats, excess: Floats, heights: Indices, waiting: Indices,
) -> None:  # fmt: skip
    """Pass excess downhill, and lift the nodes that cannot, until the heights are stale."""
    n_nodes = len(excess)
    ring = np.empty(n_nodes + 1, np.int32)
    front, back, lifts = 0, len(waiting), 0
    for at in range(back):
        ring[at] = waiting[at]
    while front != back and 2 * lifts < n_nodes:
        node = ring[front]
        front = front + 1 if front < n_nodes else 0
        while excess[node] > 0 and heights[node] < n_nodes:
            lifted = n_nodes
            for arc in range(firsts[node], firsts[node + 1]):
                other = heads[arc]
                if room[arc] <= 0:
                    continue
                if heights[other] >= heights[node]:
                    lifted = min(lifted, heights[other] + 1)
                    continue
                amount = min(room[arc], excess[node])
                if excess[other] <= 0 < excess[other] + amount:
                    ring[back] = other
                    back = back + 1 if back < n_nodes else 0
                room[arc] -= amount
                room[twins[arc]] += amount
                excess[node] -= amount
                excess[other] += amount
                if excess[node] == 0:
                    break
            else:
                heights[node] = lifted
                lifts += 1
