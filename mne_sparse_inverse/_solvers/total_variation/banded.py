"""Solve a mesh's positive definite system for many right-hand sides at once."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ..._utils.typing import Floats

_NARROWEST, _WIDEST = 32, 400  # rows of a block
_MANY = 64  # columns


def inverse_of(matrix: sparse.csr_array, n_columns: int) -> Callable[[Floats], Floats]:
    """Return the function that solves for right-hand sides of about so many columns.

    SuperLU takes columns nearly one by one. But a mesh can be ordered in strips that touch
    only their neighbours, and eliminating those takes a few dense products each.
    """
    if n_columns >= _MANY:
        order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        banded = matrix[order][:, order]
        edges = _strips(banded)
        if np.diff(edges).max() <= _WIDEST:
            solve, back = _by_strips(banded, edges), np.argsort(order)
            return lambda sides: solve(sides[order])[back]
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, relax=1, options=options).solve


def _strips(matrix: sparse.csr_array) -> list[int]:
    """Return the edges of the blocks in which the matrix is tridiagonal."""
    reach = np.maximum.reduceat(matrix.indices, matrix.indptr[:-1])
    reach, size = np.maximum.accumulate(reach) + 1, matrix.shape[0]
    edges = [0, min(_NARROWEST, size)]
    while edges[-1] < size:
        edges.append(min(max(edges[-1] + _NARROWEST, reach[edges[-1] - 1]), size))
    return edges


def _by_strips(
    matrix: sparse.csr_array, edges: list[int]
) -> Callable[[Floats], Floats]:
    """Return the block Thomas algorithm, which works in place."""
    strips, last, inverse = [], slice(0, 0), np.zeros((0, 0))
    for start, stop in pairwise(edges):
        rows = matrix[start:stop, last.start : stop].toarray().astype(float)
        coupling, own = np.hsplit(rows, [len(inverse)])
        multiplier = coupling @ inverse
        inverse = np.linalg.inv(own - multiplier @ coupling.T)
        factors = (part.astype(matrix.dtype) for part in (multiplier, inverse))
        strips.append((last, slice(start, stop), *factors))
        last = slice(start, stop)

    def solve(sides: Floats) -> Floats:
        for before, here, multiplier, _ in strips:
            sides[here] -= multiplier @ sides[before]
        carried: Floats | float = 0.0
        for _, here, multiplier, inverse in reversed(strips):
            np.subtract(inverse @ sides[here], carried, out=sides[here])
            carried = multiplier.T @ sides[here]
        return sides

    return solve
