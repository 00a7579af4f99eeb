"""Test whether trials share a response: the maximum statistic under random signs."""

import numpy as np

from .._utils.linalg import correlate, outside, stack, unit, whitening
from .._utils.typing import Floats, Indices
from .average import SHORTLIST, Average
from .candidates import orthonormal, orthonormal_fields
from .search import N_DRAWS, RIDGE, Response, null_of


class Signs:
    """The trials of an `Average`.

    With ``z_i`` the topography of trial ``i`` in an atom, scaled to one size, and ``Q`` an
    orthonormal basis of a candidate's lead field, the statistic is the maximum over both
    of ``|sum_i s_i Q z_i|^2 / sum_i |Q z_i|^2`` for ``s = 1``. If the trials are independent
    and their noise is symmetric, random signs ``s`` give its null distribution (Nichols
    and Holmes 2002). A Gumbel law is fitted to those maxima, for their tail.

    Parameters
    ----------
    trials : shape (n_trials, n_directions, n_times)
    """

    def __init__(self, trials: Floats, average: Average) -> None:
        waveforms, span = average.waveforms, average.span
        # Atoms of one width in the span; the time goes with their number.
        most_atoms = 200
        wide = (
            waveforms.hops * waveforms.widths >= (span.stop - span.start) / most_atoms
        )
        self.average, self.atoms = average, np.flatnonzero(average.within & wide)
        matrix = waveforms.matrix[self.atoms].astype("f")
        coefs = np.stack([matrix @ trial.T for trial in trials], axis=1)
        self.whitener = uncentred_whitener(unit(coefs))
        self.coefs = unit(correlate(coefs, self.whitener))
        # The statistic is smooth enough for a sparser grid, and the time goes with that too.
        self.tried = np.arange(len(average.candidates.tested[1]))[::3]
        self.null = null_of(
            self._null_maxima(self._fields(self.tried, self.whitener[:0]))
        )

    def _fields(self, among: Indices, basis: Floats) -> Floats:
        lead_fields = self.average.candidates.tested[1][among]
        return orthonormal_fields(correlate(lead_fields, self.whitener), basis)

    def _null_maxima(self, fields: Floats) -> Floats:
        shape = self.coefs.shape[1], N_DRAWS
        signs = np.random.default_rng(0).choice(np.array([-1, 1], "f"), shape)
        maxima = np.zeros(N_DRAWS)
        for topographies in self.coefs:
            sums = correlate(_studentised(fields, topographies), signs)
            maxima = np.maximum(
                maxima, np.einsum("jok,jok->jk", sums, sums).max(axis=0)
            )
        return maxima

    def best(self, among: Indices, basis: Floats, level: float) -> Response | None:
        """Return which of some `Candidates.tested` stands out most outside a basis, if any."""
        eligible = self.average.eligible(basis)[1][self.atoms]
        if not eligible.any():
            return None
        aside = orthonormal(basis @ self.whitener).astype("f")
        coefs = self.coefs[eligible]
        coefs = unit(outside(coefs, aside))
        among = tried if (tried := np.intersect1d(among, self.tried)).size else among
        fields, matches = self._fields(among, aside), []
        agreement = np.linalg.norm(coefs.sum(axis=1), axis=1)
        needed = self.null.isf(level)
        for index in np.argsort(-agreement)[: SHORTLIST**2]:
            sums = _studentised(fields, coefs[index]).sum(axis=2)
            statistics = np.sum(sums**2, axis=1, dtype=float)
            best = int(np.argmax(statistics))
            matches.append(
                Response(
                    float(self.null.sf(statistics[best])),
                    float(np.sqrt(statistics[best] / needed)),
                    among[best],
                    self.whitener @ (sums[best] @ fields[best]),
                    int(self.atoms[eligible][index]),
                )
            )
        return self.average.strongest(matches)


def uncentred_whitener(samples: Floats, scales: Floats | float = 1.0) -> Floats:
    """Return, as columns, the whitener of samples that no change of their signs alters.

    Their covariance is not centred. It gets 5% of its mean variance on its diagonal, in
    the basis that the ``scales`` give.
    """
    rows = stack(samples) * scales
    return (whitening(rows.T @ rows, RIDGE).T * scales).T


def _studentised(fields: Floats, topographies: Floats) -> Floats:
    """Return ``Q z_i / sqrt(sum_i |Q z_i|^2)``, (n_candidates, n_orient, n_trials)."""
    pulls = correlate(fields, topographies.T)
    return pulls / np.sqrt(np.einsum("joi,joi->j", pulls, pulls) + 1e-20)[:, None, None]
