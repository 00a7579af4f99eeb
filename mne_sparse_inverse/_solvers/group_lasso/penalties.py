"""The sparse-group penalty, of which MxNE, MCE, TF-MxNE and STS are cases."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._utils.linalg import magnitudes, norms, shrinkage_factors
from ..._utils.typing import Floats, Indices


def _row_norms(rows: Floats) -> Floats:
    """Return the Euclidean norm of each row of a matrix."""
    return np.sqrt(np.einsum("jk,jk->j", rows, rows))


@dataclass(frozen=True)
class SparseGroup:
    """The penalty ``sum_j a_j |Z_j| + sum_jk b_jk |Z_jk|``, in Euclidean norms.

    ``Z_j`` holds all coefficients of source ``j``, and ``Z_jk`` those of its atom ``k``.
    Both norms run over the orientations too (Strohmeier et al. 2011, Eq. 3). With
    constant weights this is the penalty of their Eq. 2. With weights of their own for
    each source and atom it is Eq. 3 of Bekhti et al. (2016), and with ``a = 0`` it is
    the penalty in Eq. 8 of Bolstad et al. (2009).

    A source is zero at the optimum if its correlations with the residual lie in its
    *dual set*. That is the set of correlations whose norm is at most ``a_j`` after each
    atom has been soft-thresholded by ``b_jk``.

    Multiplying the penalty by a number, or by one for each source, scales its weights, and
    indexing it selects sources. Coefficients have the shape that `Frame` describes.

    Attributes
    ----------
    source : shape (n_sources,)
        The weights ``a``.
    atom : shape (n_sources, n_atoms) or (1, n_atoms)
        The weights ``b``. A single row applies to every source.
    """

    source: Floats
    atom: Floats

    @classmethod
    def mixed(cls, n_sources: int, atom_weights: Floats, l1_ratio: float) -> Self:
        """Return ``(1 - l1_ratio)`` times the l21 norm plus ``l1_ratio`` times the l1 norm.

        This is ``Omega`` in Eq. 2 of Strohmeier et al. (2011), whose ``rho`` is
        ``l1_ratio``. ``atom_weights``, of shape (n_atoms,), weights the l1 norm's terms.
        """
        return cls(np.full(n_sources, 1.0 - l1_ratio), l1_ratio * atom_weights[None])

    def __mul__(self, factor: float | Floats) -> Self:
        return type(self)(self.source * factor, self.atom * np.reshape(factor, (-1, 1)))

    def __getitem__(self, sources: Indices) -> Self:
        atom = self.atom if len(self.atom) == 1 else self.atom[sources]
        return type(self)(self.source[sources], atom)

    def on(self, atoms: Indices | slice) -> Self:
        """Return the penalty on the given ``atoms``, for when all the others are zero."""
        return type(self)(self.source, self.atom[:, atoms])

    @property
    def radius(self) -> Floats:
        """The radius of the largest ball in each source's dual set, shape (n_sources,).

        A source is certainly zero if the norm of its correlations is below this threshold.
        """
        return self.source + self.atom.min(axis=1)

    def values(self, coefs: Floats) -> Floats:
        """Return each source's term of the penalty at some coefficients, shape (n_sources,)."""
        sizes = magnitudes(coefs)
        return self.source * _row_norms(sizes) + np.sum(self.atom * sizes, axis=1)

    def value(self, coefs: Floats) -> float:
        """Return the value of the penalty at some coefficients."""
        return float(self.values(coefs).sum())

    def prox_factors(self, coefs: Floats, step: float) -> Floats:
        """Return the factors by which the proximal operator multiplies ``coefs``.

        The operator is that of ``step`` times the penalty. It soft-thresholds the atoms,
        and then the sources (Strohmeier et al. 2011, Eq. 4). The shape is
        (n_sources, 1, n_atoms), or (n_sources, 1, 1) if no atom is penalised.
        """
        if not self.atom.any():
            factors = shrinkage_factors(norms(coefs), step * self.source)
            return factors.astype(coefs.dtype)[:, None, None]
        sizes = magnitudes(coefs)
        # Eq. 7 of Bekhti et al. (2016) thresholds the atoms, and Eq. 8 the sources.
        factors = shrinkage_factors(sizes, (step * self.atom).astype(coefs.dtype))
        # Strohmeier's Eq. 4 misprints this norm: it omits the squares under the root.
        thresholded_norms = _row_norms(sizes * factors)
        factors *= shrinkage_factors(thresholded_norms, step * self.source)[:, None]
        return factors[:, None]

    def excess(self, sizes: Floats) -> Floats:
        """Return by how much each source lies outside its dual set, shape (n_sources,).

        ``sizes``, of shape (n_sources, n_atoms), holds the `magnitudes` of the sources'
        correlations with the residual. The excess is a signed distance, and zero is
        optimal for a source exactly when its excess is not positive. The excess changes
        by no more than the correlations do, which the solver's screening relies on.
        """
        over = sizes - self.atom.astype(sizes.dtype, copy=False)
        inside = np.minimum(over.max(axis=1), 0)
        return _row_norms(np.maximum(over, 0, out=over)) + inside - self.source

    def dual_norm(self, correlations: Floats, at_least: float = 0.0) -> float:
        """Return the smallest multiple of the penalty that keeps every source at zero.

        ``correlations`` is shaped like the coefficients. The result is never below
        ``at_least``.

        For a source with correlations ``c``, the multiple ``t`` is the root of
        ``|soft_threshold(c, t b)| - t a``. This function is convex and falls with ``t``, so
        Newton's method climbs to the largest root of any source without passing it.
        """
        if not self.atom.any():
            return max(at_least, float(np.max(norms(correlations) / self.source)))
        sizes = magnitudes(correlations)
        source = self.source
        atom = self.atom.astype(sizes.dtype, copy=False)
        lower_bounds = sizes.max(axis=1) / (source + atom.max(1))
        multiple = max(at_least, float(np.max(lower_bounds)))
        if not source.any():
            return max(multiple, float(np.max(sizes / atom)))
        precision = 10 * np.finfo(sizes.dtype).eps
        while True:
            over = np.maximum(sizes - multiple * atom, 0)
            length = _row_norms(over)
            above = length > multiple * source * (1 + precision)
            if not above.any():
                return multiple
            sizes, source, length = sizes[above], source[above], length[above]
            atom = atom if len(atom) == 1 else atom[above]
            slope = source + np.sum(over[above] * atom, axis=1) / length
            step = float(np.max((length - multiple * source) / slope))
            multiple += step
            if step <= precision * multiple:
                return multiple
