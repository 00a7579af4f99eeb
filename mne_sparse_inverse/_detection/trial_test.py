"""Test whether trials share a response, or two sets of them differ in one."""

import numpy as np

from .._utils.linalg import correlate, geometric_median, outside, stack, unit, whitening
from .._utils.typing import Floats, Indices
from .average_test import SHORTLIST, AverageTest
from .candidates import orthonormal, orthonormal_fields
from .search import N_DRAWS, RIDGE, Response, fit_gumbel_null


class TrialTest:
    """The trials of an `AverageTest`: a maximum statistic under relabelling.

    With ``z_i`` the topography of trial ``i`` in an atom, scaled to one size, and ``Q`` an
    orthonormal basis of a candidate's lead field, the statistic is the maximum over both
    of ``|sum_i w_i Q z_i|^2 / sum_i w_i^2 |Q z_i|^2``. A Gumbel law is fitted to its draws
    under the null (Nichols and Holmes 2002), which needs independent trials.

    For one condition ``w = 1``, and the null gives it random signs. For two, ``w`` takes the
    difference of their means, the ``z_i`` are taken about their common median, and the null
    permutes ``w``. The denominator then allows for unequal noise.

    Parameters
    ----------
    trials : shape (n_trials, n_directions, n_times)
    first
        Marks those of the first condition, if there are two.
    """

    def __init__(
        self, trials: Floats, average: AverageTest, first: Indices | None
    ) -> None:
        waveforms, span = average.waveforms, average.span
        # Atoms of one width in the span; the time goes with their number.
        most_atoms = 200
        wide = (
            waveforms.hops * waveforms.widths >= (span.stop - span.start) / most_atoms
        )
        self.average, self.atoms = average, np.flatnonzero(average.within & wide)
        matrix = waveforms.matrix[self.atoms].astype("f")
        coefs = np.stack([matrix @ trial.T for trial in trials], axis=1)
        rng = np.random.default_rng(0)
        if first is None:
            self.weights = np.ones(len(trials), "f")
            draws = rng.choice(np.array([-1, 1], "f"), (len(trials), N_DRAWS))
        else:
            self.weights = np.where(first, 1 / first.sum(), -1 / np.sum(~first)).astype(
                "f"
            )
            draws = rng.permuted(np.tile(self.weights[:, None], N_DRAWS), axis=0)
            coefs = coefs - geometric_median(coefs, axis=1)
        self.whitener = uncentred_whitener(unit(coefs))
        self.coefs = unit(correlate(coefs, self.whitener))
        # The statistic is smooth enough for a sparser grid, and the time goes with that too.
        self.tried = np.arange(len(average.candidates.test_dipoles[1]))[::3]
        fields = self._fields(self.tried, self.whitener[:0])
        maxima = [_statistics(fields, one, draws)[1].max(axis=0) for one in self.coefs]
        self.null = fit_gumbel_null(np.max([np.zeros(N_DRAWS), *maxima], axis=0))

    def _fields(self, among: Indices, basis: Floats) -> Floats:
        lead_fields = self.average.candidates.test_dipoles[1][among]
        return orthonormal_fields(correlate(lead_fields, self.whitener), basis)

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
        agreement = np.linalg.norm(self.weights @ coefs, axis=1)
        needed = self.null.isf(level)
        for index in np.argsort(-agreement)[: SHORTLIST**2]:
            sums, ratios = _statistics(fields, coefs[index], self.weights[:, None])
            statistics = ratios[:, 0].astype(float)
            best = int(np.argmax(statistics))
            matches.append(
                Response(
                    float(self.null.sf(statistics[best])),
                    float(np.sqrt(statistics[best] / needed)),
                    among[best],
                    self.whitener @ (sums[best, :, 0] @ fields[best]),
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


def _statistics(
    fields: Floats, topographies: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Return each candidate's ``sum_i w_i Q z_i`` and statistic, for each column of weights."""
    pulls = correlate(fields, topographies.T)
    # Random signs all have the same squares.
    squares = weights[:, :1] ** 2 if abs(weights).min() == 1 else weights**2
    sums = correlate(pulls, weights)
    variances = np.einsum("joi,joi->ji", pulls, pulls) @ squares + 1e-20
    return sums, np.einsum("jok,jok->jk", sums, sums) / variances
