"""What each atom of a dictionary would save, estimated for all at once."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._utils.linalg import stack
from ..._utils.typing import Floats
from .evidence import Covariance, Evidence


class AtomScanner:
    """A dictionary, also in single precision. An atom's rows are taken to be alike."""

    def __init__(self, atoms: Floats) -> None:
        self.exact, self.atoms = atoms, atoms.astype(np.float32, copy=False)
        self.squares = np.einsum("joc,joc->jo", self.atoms, self.atoms)
        self.energies = self._pooled(self.squares.ravel())
        self.rows = self.energies / np.maximum(self.squares.max(axis=1), 1e-30)

    def alone(self, parts: Sequence[Evidence]) -> Iterator[Floats]:
        """Yield the cost per sample that each atom alone saves, in each of some data."""
        for part, pulls in zip(
            parts, self._products([p.data.T for p in parts]), strict=True
        ):
            yield self._saving(self._power(pulls) / part.n_samples, self.energies)

    def gains(
        self, evidence: Evidence, given: Covariance, releases: Sequence[Floats]
    ) -> Iterator[Floats]:
        """Yield the same on top of a ``given`` model, and then of its variants.

        Each of those adds ``U' U`` to the inverse covariance, for a ``U`` of ``releases``;
        so one pass over the dictionary serves all.
        """
        data, n_samples = evidence.data, evidence.n_samples
        pulls, taken, *freed = self._products(
            [given.solve(data).T, given.root, *releases]
        )
        expected = self.energies - self._power(taken)
        yield self._saving(self._power(pulls) / n_samples, expected)
        for release, product in zip(releases, freed, strict=True):
            seen = self._power(pulls + (release @ data).T.astype("f") @ product)
            yield self._saving(seen / n_samples, expected + self._power(product))

    def _products(self, blocks: Sequence[Floats]) -> list[Floats]:
        products = np.vstack(blocks).astype("f") @ stack(self.atoms).T
        return np.split(products, np.cumsum([len(block) for block in blocks[:-1]]))

    def _pooled(self, values: Floats) -> Floats:
        """Sum over each atom's rows."""
        n_rows = self.atoms.shape[1]
        return values.reshape(-1, n_rows) @ np.ones(n_rows, values.dtype)

    def _power(self, products: Floats) -> Floats:
        return self._pooled(np.einsum("kr,kr->r", products, products))

    def _saving(self, seen: Floats, expected: Floats) -> Floats:
        floor = 10 * np.finfo("f").eps * self.energies + 1e-30
        ratio = np.maximum(seen / np.maximum(expected, floor), 1)
        return self.rows * (ratio - 1 - np.log(ratio))
