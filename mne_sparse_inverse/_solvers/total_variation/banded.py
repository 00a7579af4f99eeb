"""Solve a sparse positive definite system on a mesh, for many right-hand sides at once.

ADMM in `fused` solves one such system at every iteration, with a right-hand side for each
orientation and sample.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ..._utils.typing import Floats

_MIN_BLOCK_ROWS = 32
_MAX_BLOCK_ROWS = 400  # A matrix that needs larger blocks is left to SuperLU.
_MIN_COLUMNS = 64  # So is a system with fewer right-hand sides than this.


def factorised_solver(
    matrix: sparse.csr_array, n_columns: int
) -> Callable[[Floats], Floats]:
    """Factorise a matrix, and return a function that maps ``B`` to ``matrix^-1 B``.

    SuperLU solves for the columns of ``B`` nearly one at a time. If there are many, it is
    faster to order the mesh in strips that touch only the previous and the next strip. The
    matrix is then block tridiagonal, and each block takes a few dense products.

    Parameters
    ----------
    matrix : shape (n_sources, n_sources)
        A symmetric positive definite matrix.
    n_columns
        The expected number of columns of ``B``. It only selects the algorithm.
    """
    if n_columns >= _MIN_COLUMNS:
        order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        banded = matrix[order][:, order]
        boundaries = _block_boundaries(banded)
        if np.diff(boundaries).max() <= _MAX_BLOCK_ROWS:
            solve = _block_tridiagonal_solver(banded, boundaries)
            original_order = np.argsort(order)
            return lambda sides: solve(sides[order])[original_order]
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, relax=1, options=options).solve


def _block_boundaries(matrix: sparse.csr_array) -> list[int]:
    """Return the row numbers, from 0 to the end, that make a matrix block tridiagonal."""
    size = matrix.shape[0]
    last_columns = np.maximum.reduceat(matrix.indices, matrix.indptr[:-1])
    reach = np.maximum.accumulate(last_columns) + 1
    boundaries = [0, min(_MIN_BLOCK_ROWS, size)]
    while (start := boundaries[-1]) < size:
        boundaries.append(min(max(start + _MIN_BLOCK_ROWS, reach[start - 1]), size))
    return boundaries


def _block_tridiagonal_solver(
    matrix: sparse.csr_array, boundaries: list[int]
) -> Callable[[Floats], Floats]:
    """Return a solver by the block Thomas algorithm, which overwrites its argument."""
    blocks = []
    previous = slice(0, 0)
    inverse = np.zeros((0, 0))
    for start, stop in pairwise(boundaries):
        rows = matrix[start:stop, previous.start : stop].toarray().astype(float)
        coupling, diagonal = np.hsplit(rows, [len(inverse)])
        multiplier = coupling @ inverse
        inverse = np.linalg.inv(diagonal - multiplier @ coupling.T)
        factors = (part.astype(matrix.dtype) for part in (multiplier, inverse))
        blocks.append((previous, slice(start, stop), *factors))
        previous = slice(start, stop)

    def solve(sides: Floats) -> Floats:
        for before, here, multiplier, _ in blocks:
            sides[here] -= multiplier @ sides[before]
        carried: Floats | float = 0.0
        for _, here, multiplier, inverse in reversed(blocks):
            np.subtract(inverse @ sides[here], carried, out=sides[here])
            carried = multiplier.T @ sides[here]
        return sides

    return solve
