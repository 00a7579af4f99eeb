"""Fast estimates of how much each atom of a dictionary would lower the cost.

The learner uses them to shortlist the atoms that are worth evaluating exactly. `evidence`
defines the cost and the symbols.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._utils.linalg import stack
from ..._utils.typing import Floats
from .evidence import Evidence, ModelCovariance


class AtomScanner:
    """A dictionary that can be scanned quickly.

    The scans are approximate: they run in single precision, and treat the rows of an atom as
    if they had equal expected powers.

    Attributes
    ----------
    exact : shape (n_atoms, n_orient, n_channels)
        The atoms as they were given.
    atoms
        The atoms in single precision.
    energies : shape (n_atoms,)
        The squared norm of each atom.
    effective_rows : shape (n_atoms,)
        Each atom's energy over that of its strongest row.
    """

    def __init__(self, atoms: Floats) -> None:
        self.exact = atoms
        self.atoms = atoms.astype(np.float32, copy=False)
        squares = np.einsum("joc,joc->jo", self.atoms, self.atoms)
        self.energies = self._sum_over_rows(squares.ravel())
        self.effective_rows = self.energies / np.maximum(squares.max(axis=1), 1e-30)

    def gains_alone(self, datasets: Sequence[Evidence]) -> Iterator[Floats]:
        """Yield, for each set of data, the fall in the cost if each atom were the only one."""
        products = self._products([evidence.data.T for evidence in datasets])
        for evidence, correlations in zip(datasets, products, strict=True):
            observed = self._power(correlations) / evidence.n_samples
            yield self._gains(observed, self.energies)

    def gains(
        self, evidence: Evidence, model: ModelCovariance, downdates: Sequence[Floats]
    ) -> Iterator[Floats]:
        """Yield the fall in the cost from adding each atom to a model, then to each variant.

        Each variant adds ``U' U`` to the model's inverse covariance, for one ``U`` in
        ``downdates``; that removes an active atom. One pass over the dictionary serves all
        the variants. Each result has shape (n_atoms,).
        """
        data, n_samples = evidence.data, evidence.n_samples
        correlations, explained, *overlaps = self._products(
            [model.solve(data).T, model.root, *downdates]
        )
        expected = self.energies - self._power(explained)
        yield self._gains(self._power(correlations) / n_samples, expected)
        for downdate, overlap in zip(downdates, overlaps, strict=True):
            restored = (downdate @ data).T.astype("f") @ overlap
            observed = self._power(correlations + restored) / n_samples
            yield self._gains(observed, expected + self._power(overlap))

    def _products(self, blocks: Sequence[Floats]) -> list[Floats]:
        """Multiply blocks (n, n_channels) by all atoms, giving (n, n_atoms * n_orient) each."""
        products = np.vstack(blocks).astype("f") @ stack(self.atoms).T
        return np.split(products, np.cumsum([len(block) for block in blocks[:-1]]))

    def _sum_over_rows(self, values: Floats) -> Floats:
        """Sum values of shape (n_atoms * n_orient,) within each atom."""
        n_rows = self.atoms.shape[1]
        return values.reshape(-1, n_rows) @ np.ones(n_rows, values.dtype)

    def _power(self, products: Floats) -> Floats:
        """Return each atom's sum of squares in one of the `_products`."""
        return self._sum_over_rows(np.einsum("kr,kr->r", products, products))

    def _gains(self, observed: Floats, expected: Floats) -> Floats:
        """Return the fall in the cost at each atom's best variance, given its total powers."""
        floor = 10 * np.finfo("f").eps * self.energies + 1e-30
        ratio = np.maximum(observed / np.maximum(expected, floor), 1)
        return self.effective_rows * (ratio - 1 - np.log(ratio))
