"""The sparse-group penalty, of which MxNE, MCE, TF-MxNE and STS are cases."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._utils.linalg import magnitudes, norms, shrinkage_factors
from ..._utils.typing import Floats, Indices


def _row_norms(rows: Floats) -> Floats:
    return np.sqrt(np.einsum("jk,jk->j", rows, rows))


@dataclass(frozen=True)
class SparseGroup:
    """The penalty ``sum_j a_j |Z_j| + sum_jk b_jk |Z_jk|``, in Euclidean norms.

    ``j`` runs over sources and ``k`` over atoms (Strohmeier et al. 2011, Eq. 2 to 4).

    Attributes
    ----------
    source : shape (n_sources,)
        The weights ``a``.
    atom : shape (n_sources, n_atoms) or (1, n_atoms)
        The weights ``b``; a single row serves every source.
    """

    source: Floats
    atom: Floats

    @classmethod
    def mixed(cls, n_sources: int, atom_weights: Floats, l1_ratio: float) -> Self:
        """Return ``(1 - l1_ratio)`` times the l21 norm plus ``l1_ratio`` times l1."""
        return cls(np.full(n_sources, 1.0 - l1_ratio), l1_ratio * atom_weights[None])

    def __mul__(self, level: float) -> Self:
        return type(self)(self.source * level, self.atom * level)

    def __getitem__(self, sources: Indices) -> Self:
        atom = self.atom if len(self.atom) == 1 else self.atom[sources]
        return type(self)(self.source[sources], atom)

    def on(self, atoms: Indices | slice) -> Self:
        """Return the penalty when all other atoms are zero."""
        return type(self)(self.source, self.atom[:, atoms])

    @property
    def radius(self) -> Floats:
        """The radius of the largest ball in each source's dual set."""
        return self.source + self.atom.min(axis=1)

    def value(self, coefs: Floats) -> float:
        sizes = magnitudes(coefs)
        return float(self.source @ _row_norms(sizes) + np.sum(self.atom * sizes))

    def prox_factors(self, coefs: Floats, step: float) -> Floats:
        """Return what the prox multiplies by: it thresholds atoms, then sources."""
        if not self.atom.any():
            factors = shrinkage_factors(norms(coefs), step * self.source)
            return factors.astype(coefs.dtype)[:, None, None]
        sizes = magnitudes(coefs)
        factors = shrinkage_factors(sizes, (step * self.atom).astype(coefs.dtype))
        factors *= shrinkage_factors(_row_norms(sizes * factors), step * self.source)[
            :, None
        ]
        return factors[:, None]

    def excess(self, sizes: Floats) -> Floats:
        """Return each source's signed distance to its dual set, from its `magnitudes`.

        A source may rest at zero exactly when this is not positive. The distance
        moves no faster than the correlations do, which is what screening relies on.
        """
        over = sizes - self.atom.astype(sizes.dtype, copy=False)
        inside = np.minimum(over.max(axis=1), 0)
        return _row_norms(np.maximum(over, 0, out=over)) + inside - self.source

    def dual_norm(self, correlations: Floats, at_least: float = 0.0) -> float:
        """Return the smallest multiple of the penalty that keeps every source at zero.

        Each source's ``|soft(c, t b)| - t a`` is convex and falls with ``t``, so
        Newton's steps climb to the largest root without passing it.
        """
        if not self.atom.any():
            return max(at_least, float(np.max(norms(correlations) / self.source)))
        sizes = magnitudes(correlations)
        source, atom = self.source, self.atom.astype(sizes.dtype, copy=False)
        level = max(at_least, float(np.max(sizes.max(axis=1) / (source + atom.max(1)))))
        if not source.any():
            return max(level, float(np.max(sizes / atom)))
        precision = 10 * np.finfo(sizes.dtype).eps
        while True:
            over = np.maximum(sizes - level * atom, 0)
            length = _row_norms(over)
            above = length > level * source * (1 + precision)
            if not above.any():
                return level
            sizes, source, length = sizes[above], source[above], length[above]
            atom = atom if len(atom) == 1 else atom[above]
            slope = source + np.sum(over[above] * atom, axis=1) / length
            step = float(np.max((length - level * source) / slope))
            level += step
            if step <= precision * level:
                return level
