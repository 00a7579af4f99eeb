"""Minimum cuts of a graph, by Goldberg and Tarjan's push-relabel algorithm.

`plateaus` uses a cut to find the set of sources that best explains a residual. SciPy's
``maximum_flow`` takes thirty times as long on a cortex without node weights, where flows
must cross a hemisphere. Numba is slow to import, so import this module only when needed.

The compiled functions take the graph as directed arcs, two for each edge, and update the
state of the flow in place:

``first_arcs``
    The arcs that leave node ``i`` are ``first_arcs[i]`` up to ``first_arcs[i + 1]``.
``heads``, ``reverse_arcs``
    The node that each arc points to, and the arc that points the other way.
``spare``
    The capacity that each arc has left.
``excess``
    The flow that each node still has to pass on. A negative value is a deficit.
``heights``
    A lower bound on the number of arcs from each node to a deficit.
"""

from collections.abc import Callable
from typing import TypeVar

import numba
import numpy as np
from scipy import sparse

from ..._utils.typing import Floats, Indices

_Kernel = TypeVar("_Kernel", bound=Callable[..., object])


def _compiled(kernel: _Kernel) -> _Kernel:
    """Compile a function with Numba, and cache it on disk if possible."""
    try:
        return numba.njit(kernel, cache=True, nogil=True)
    except RuntimeError:  # Numba found no folder that it can write to.
        return numba.njit(kernel, nogil=True)


class Cuts:
    """A graph that is prepared for repeated minimum cuts.

    Parameters
    ----------
    costs : shape (n_nodes, n_nodes)
        The symmetric matrix of the cost of cutting each edge.
    """

    def __init__(self, costs: sparse.csr_array) -> None:
        # Neighbours with similar numbers stay in the cache together, which halves the time.
        self._order = sparse.csgraph.reverse_cuthill_mckee(costs, symmetric_mode=True)
        costs = costs[self._order][:, self._order].sorted_indices()
        reverse_arcs = np.argsort(costs.indices, kind="stable")
        self._arcs = (
            costs.indptr.astype("i4"),
            costs.indices.astype("i4"),
            reverse_arcs.astype("i4"),
        )
        self._capacities = costs.data.astype(float)

    def best_set(self, profits: Floats) -> Indices:
        """Return a mask of the nodes that maximise their profit less their boundary's cost.

        ``profits`` has a value of either sign for each node. If several sets are equally
        good, the largest is returned.
        """
        excess = profits[self._order].astype(float)
        spare = self._capacities.copy()
        heights = np.empty(len(excess), np.int32)
        while (waiting := _relabel_all(*self._arcs, spare, excess, heights)).size:
            _push(*self._arcs, spare, excess, heights, waiting)
        inside = np.empty(len(excess), bool)
        inside[self._order] = heights == len(excess)
        return inside


@_compiled
def _relabel_all(
    first_arcs: Indices,
    heads: Indices,
    reverse_arcs: Indices,
    spare: Floats,
    excess: Floats,
    heights: Indices,
) -> Indices:
    """Set each height to the exact distance to a deficit, by a breadth-first search.

    A node that cannot reach a deficit gets the number of nodes as its height. Returns the
    nodes that have an excess and can reach a deficit, highest first.
    """
    n_nodes = len(excess)
    reached = np.empty(n_nodes, np.int32)
    n_reached = 0
    for node in range(n_nodes):
        heights[node] = n_nodes
        if excess[node] < 0:
            heights[node] = 0
            reached[n_reached] = node
            n_reached += 1
    index = 0
    while index < n_reached:
        node = reached[index]
        index += 1
        for arc in range(first_arcs[node], first_arcs[node + 1]):
            if heights[heads[arc]] == n_nodes and spare[reverse_arcs[arc]] > 0:
                heights[heads[arc]] = heights[node] + 1
                reached[n_reached] = heads[arc]
                n_reached += 1
    waiting = np.empty(n_reached, np.int32)
    n_waiting = 0
    for index in range(n_reached - 1, -1, -1):
        if excess[reached[index]] > 0:
            waiting[n_waiting] = reached[index]
            n_waiting += 1
    return waiting[:n_waiting]


@_compiled
def _push(
    first_arcs: Indices,
    heads: Indices,
    reverse_arcs: Indices,
    spare: Floats,
    excess: Floats,
    heights: Indices,
    waiting: Indices,
) -> None:
    """Push the ``waiting`` nodes' excess to lower neighbours, and raise nodes that have none.

    The heights grow inexact, so this stops after half as many raises as there are nodes.
    """
    n_nodes = len(excess)
    queue = np.empty(n_nodes + 1, np.int32)  # a circular buffer
    front, back = 0, len(waiting)
    n_raises = 0
    for index in range(back):
        queue[index] = waiting[index]
    while front != back and 2 * n_raises < n_nodes:
        node = queue[front]
        front = front + 1 if front < n_nodes else 0
        while excess[node] > 0 and heights[node] < n_nodes:
            raised = n_nodes
            for arc in range(first_arcs[node], first_arcs[node + 1]):
                neighbour = heads[arc]
                if spare[arc] <= 0:
                    continue
                if heights[neighbour] >= heights[node]:
                    raised = min(raised, heights[neighbour] + 1)
                    continue
                amount = min(spare[arc], excess[node])
                if excess[neighbour] <= 0 < excess[neighbour] + amount:
                    queue[back] = neighbour
                    back = back + 1 if back < n_nodes else 0
                spare[arc] -= amount
                spare[reverse_arcs[arc]] += amount
                excess[node] -= amount
                excess[neighbour] += amount
                if excess[node] == 0:
                    break
            else:
                heights[node] = raised
                n_raises += 1
