"""Test whether trials share a response, or whether two conditions differ in one."""

import math

import numpy as np

from .._utils.linalg import (
    correlate,
    geometric_median,
    project_out_rows,
    stack,
    unit,
    whitening,
)
from .._utils.typing import Floats, Indices
from .average_test import SHORTLIST, AverageTest
from .candidates import orthonormal, orthonormal_fields
from .search import N_DRAWS, RIDGE, Response, fit_gumbel_null

# Fewer trials than this cannot show their own variance well.
ENOUGH_TRIALS = 16


class TrialTest:
    """A maximum-statistic test of single trials, with a null distribution by resampling.

    Let ``z_i`` be the topography of trial ``i`` in a waveform, whitened and scaled to unit
    norm, and ``Q`` an orthonormal basis of a candidate's lead field. The statistic is the
    maximum over waveforms and candidates of::

        |sum_i w_i Q z_i|^2 / sum_i w_i^2 |Q z_i|^2

    A Gumbel distribution is fitted to its draws under the null hypothesis (Nichols and
    Holmes 2002), which needs independent trials.

    For one condition the weights ``w_i`` are 1, and the null gives them random signs. For
    two conditions the weights take the difference of the means, the ``z_i`` are centred on
    their common median, and the null permutes the weights. The denominator then allows for
    unequal noise in the conditions, unless one has too few trials to show its own. In that
    case ``|Q z_i|^2`` is replaced by its mean over all trials.

    Parameters
    ----------
    trials : shape (n_trials, n_directions, n_times)
        The whitened trials.
    average
        The test of their average, which supplies the waveforms, span and candidates.
    in_first_condition : shape (n_trials,)
        A mask of the first condition's trials, or None if there is one condition.
    """

    def __init__(
        self, trials: Floats, average: AverageTest, in_first_condition: Indices | None
    ) -> None:
        waveforms = average.waveforms
        span = average.span
        # The run time grows with the number of waveforms, so widths are left out that
        # have more than this many in the span.
        most_waveforms = 200
        wide = (
            waveforms.hops * waveforms.widths
            >= (span.stop - span.start) / most_waveforms
        )
        self.average = average
        self.waveform_indices = np.flatnonzero(average.within & wide)
        matrix = waveforms.matrix[self.waveform_indices].astype("f")
        coefs = np.stack([matrix @ trial.T for trial in trials], axis=1)
        rng = np.random.default_rng(0)
        self.pooled = False
        self.smallest_p_value = 0.0
        if in_first_condition is None:
            self.weights = np.ones(len(trials), "f")
            draws = rng.choice(np.array([-1, 1], "f"), (len(trials), N_DRAWS))
        else:
            weights = np.where(
                in_first_condition,
                1 / in_first_condition.sum(),
                -1 / np.sum(~in_first_condition),
            )
            # A mean of this many trials is as precise as half the difference of the means.
            self.pooled = bool(4 / np.sum(weights**2) < ENOUGH_TRIALS)
            n_first = int(in_first_condition.sum())
            # Exchanging two conditions of equal size does not change the statistic.
            n_equal = 2 if 2 * n_first == len(trials) else 1
            self.smallest_p_value = n_equal / math.comb(len(trials), n_first)
            self.weights = weights.astype("f")
            draws = rng.permuted(np.tile(self.weights[:, None], N_DRAWS), axis=0)
            coefs = coefs - geometric_median(coefs, axis=1)
        self.whitener = uncentred_whitener(unit(coefs))
        self.coefs = unit(correlate(coefs, self.whitener))
        # The statistic is smooth enough in space to try only every third candidate.
        self.tried = np.arange(len(average.candidates.test_dipoles[1]))[::3]
        fields = self._fields(self.tried, self.whitener[:0])
        maxima = [
            _statistics(fields, topographies, draws, self.pooled)[1].max(axis=0)
            for topographies in self.coefs
        ]
        self.null = fit_gumbel_null(np.max([np.zeros(N_DRAWS), *maxima], axis=0))

    def _fields(self, among: Indices, nuisance: Floats) -> Floats:
        """Return ``Q`` for some test dipoles, with a whitened nuisance basis projected out."""
        lead_fields = self.average.candidates.test_dipoles[1][among]
        return orthonormal_fields(correlate(lead_fields, self.whitener), nuisance)

    def best(
        self, among: Indices, nuisance: Floats, level: float, n_searches: int = 1
    ) -> Response | None:
        """Return the strongest response outside a nuisance basis, or None.

        Parameters
        ----------
        among
            The indices of the `Candidates.test_dipoles` to try.
        nuisance : shape (n_nuisance, n_directions)
            Orthonormal topographies that are projected out.
        level
            The significance level, to whose threshold the response's strength refers.
        n_searches
            The number of tests that share that level. The p-value is corrected for them.
        """
        eligible = self.average.eligible(nuisance)[1][self.waveform_indices]
        if not eligible.any():
            return None
        whitened_nuisance = orthonormal(nuisance @ self.whitener).astype("f")
        coefs = self.coefs[eligible]
        coefs = unit(project_out_rows(coefs, whitened_nuisance))
        tried = np.intersect1d(among, self.tried)
        if tried.size:
            among = tried
        fields = self._fields(among, whitened_nuisance)
        matches = []
        # Only the waveforms in which the trials agree best are matched against dipoles.
        agreement = np.linalg.norm(self.weights @ coefs, axis=1)
        threshold = self.null.isf(level / n_searches)
        for index in np.argsort(-agreement)[: SHORTLIST**2]:
            sums, ratios = _statistics(
                fields, coefs[index], self.weights[:, None], self.pooled
            )
            statistics = ratios[:, 0].astype(float)
            best = int(np.argmax(statistics))
            matches.append(
                Response(
                    max(
                        float(n_searches * self.null.sf(statistics[best])),
                        self.smallest_p_value,
                    ),
                    float(np.sqrt(statistics[best] / threshold)),
                    among[best],
                    self.whitener @ (sums[best, :, 0] @ fields[best]),
                    int(self.waveform_indices[eligible][index]),
                )
            )
        return self.average.strongest(matches)


def uncentred_whitener(samples: Floats, scales: Floats | float = 1.0) -> Floats:
    """Return a whitener, as columns, that does not depend on the signs of the samples.

    The covariance is not centred, so the same whitener serves every draw of random signs.
    It is regularised by `RIDGE`.

    Parameters
    ----------
    samples : shape (n_waveforms, n_trials, n_directions)
        The topographies, which are pooled over the first two axes.
    scales : shape (n_directions,)
        Factors on the directions. The ridge is added after this scaling.
    """
    rows = stack(samples) * scales
    return (whitening(rows.T @ rows, RIDGE).T * scales).T


def _statistics(
    fields: Floats, topographies: Floats, weights: Floats, pooled: bool
) -> tuple[Floats, Floats]:
    """Return ``sum_i w_i Q z_i`` and the statistic for each candidate and set of weights.

    ``weights`` has the shape (n_trials, n_sets). The results have the shapes
    (n_candidates, n_orient, n_sets) and (n_candidates, n_sets). ``pooled`` says whether all
    trials count alike in the denominator.
    """
    correlations = correlate(fields, topographies.T)
    # Random signs all have the same squares.
    squares = weights[:, :1] ** 2 if abs(weights).min() == 1 else weights**2
    if pooled:
        squares = np.full((len(weights), 1), np.mean(weights**2))
    sums = correlate(correlations, weights)
    variances = np.einsum("joi,joi->ji", correlations, correlations) @ squares + 1e-20
    return sums, np.einsum("jok,jok->jk", sums, sums) / variances
