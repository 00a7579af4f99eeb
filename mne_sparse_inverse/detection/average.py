"""Test an average against the noise that it shows itself: a moderated F test."""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc, fdtri

from .._common.linalg import correlate
from .._common.typing import Floats, Indices
from ..dictionaries.waveforms import Waveforms
from .candidates import orthonormal_fields

LEVEL = 0.02  # of significance, for the whole search
SHORTLIST = 6  # atoms of each family, the loudest, that are matched against all dipoles
# Degrees of freedom. The other directions tell the variance along one field only as far as
# the whitener is right, and real noise is never stationary enough to earn more in all.
_DOF_GUESSED, _DOF_MEASURED, _MOST_DOF = 5.0, 16.0, 24.0
_OVERLAP = 2.5  # atoms to one independent sample
_MOST_UNEVEN = 30.0  # times the other directions' variance; a louder field is no noise


@dataclass(frozen=True)
class Match:
    """The candidate and the atom that stand out most.

    Attributes
    ----------
    p_value
        Corrected for the search over both.
    strength
        The amplitude, over the one that would just be significant.
    candidate, atom
        Their indices.
    spatial_filter : shape (n_directions,)
        Gives its time course, and passes nothing of the fields that were set aside.
    """

    p_value: float
    strength: float
    candidate: int
    atom: int
    spatial_filter: Floats


class Average:
    """The whitened average of one recording, matched against waveforms.

    With ``z`` the topography in an atom and ``u`` the unit field of its best dipole, the
    statistic is ``F = (u'z)^2 / v``. The variance ``v`` is the larger of two robust
    estimates from the atom's family: along ``u``, and in all other directions. The null
    distribution is F with one degree of freedom over the prior's plus the family's, as in
    Smyth's (2004) moderated test, with Bonferroni's correction for atoms times directions.

    Parameters
    ----------
    data : shape (n_directions, n_times)
        The whole recording.
    span
        The samples in which to look for responses.
    background
        Samples that hold noise alone, if any are known to.
    guessed
        How far, from 0 to 1, the whitener is a guess and not a measurement.
    """

    def __init__(
        self,
        data: Floats,
        waveforms: Waveforms,
        span: slice,
        background: slice | None,
        guessed: float,
    ) -> None:
        self.data, self.waveforms, self.span = data, waveforms, span
        self.coefs, self.within = waveforms.analysis(data), waveforms.within(span)
        self.background = waveforms.within(background or slice(0, 0))
        self.background &= np.isfinite(waveforms.widths) & bool(background)
        self.prior_dof = guessed * _DOF_GUESSED + (1 - guessed) * _DOF_MEASURED
        self.rounding = 1e-9 * np.sum(self.coefs**2, axis=0).max() + 1e-100
        inside = np.zeros_like(data)
        inside[:, span] = (data - np.median(data, axis=1, keepdims=True))[:, span]
        self._inside = waveforms.analysis(inside)

    def eligible(self, basis: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients outside a basis, and which atoms may be reported.

        An atom in the span must not owe its size to its flanks' reach beyond the span.
        """
        coefs = self.coefs - basis.T @ (basis @ self.coefs)
        own = np.sum(self._inside * coefs, axis=0) >= 0.15 * np.sum(coefs**2, axis=0)
        return coefs, self.within & (own | np.isinf(self.waveforms.widths))

    def best(self, lead_fields: Floats, basis: Floats) -> Match | None:
        """Return what stands out most outside some orthonormal fields, if anything is left."""
        coefs, eligible = self.eligible(basis)
        energies, fields = (
            np.sum(coefs**2, axis=0),
            orthonormal_fields(lead_fields, basis),
        )
        n_tests, matches = self.within.sum() * len(coefs), []
        for family in self.waveforms.families:
            loudness = np.where(eligible & (energies > self.rounding), energies, 0)[
                family
            ]
            order = np.argsort(-loudness)[: min(SHORTLIST, np.count_nonzero(loudness))]
            if not order.size:
                continue
            atoms = family.start + order
            best, units = _best_fields(fields, coefs[:, atoms])
            squares = (units @ coefs[:, family]) ** 2
            variances, dofs = self._variances(squares, energies, family, len(basis))
            rows = np.arange(len(order))
            ratios = squares[rows, order] / variances[rows, order]
            strengths = np.sqrt(ratios / fdtri(1, dofs, 1 - LEVEL / n_tests))
            chances = n_tests * fdtrc(1, dofs, ratios)
            matches += map(Match, chances, strengths, best, atoms, units)
        return max(matches, key=lambda match: match.strength, default=None)

    def _variances(
        self, squares: Floats, energies: Floats, family: slice, n_lost: int
    ) -> tuple[Floats, Floats]:
        """Return ``v`` for some fields in each atom of a family, and the fields' dof."""
        count = squares.shape[1]
        others = (energies[family] - squares) / max(len(self.coefs) - n_lost - 1, 1)
        level = np.median(others, axis=1, keepdims=True) + self.rounding
        along, n_quiet = _quiet_variance(squares)
        # A few atoms may all hold the response, so they can raise the level but little.
        along = np.minimum(along, min(count / 2, _MOST_UNEVEN) * level)
        if (noise := squares[:, self.background[family]]).size:
            # The background's bursts count as the largest of so many Gaussian samples.
            bursts = noise.max(axis=1) / (2 * np.log(noise.shape[1] + 1))
            along = np.maximum(noise.mean(axis=1), bursts)[:, None]
        level = np.maximum(level, others * min(_OVERLAP / count, 1))
        dofs = np.minimum(self.prior_dof + n_quiet / _OVERLAP, _MOST_DOF)
        return np.maximum(level, along), dofs

    def temporal_filter(self, match: Match, basis: Floats) -> Floats:
        """Return the filter that is matched to a response, shape (n_times,).

        It sums the atoms in which the response exceeds the noise, each weighted by its
        coefficient over its variance, and shrunk by the non-negative garrotte.
        """
        coefs, eligible = self.eligible(basis)
        unit = match.spatial_filter / np.linalg.norm(match.spatial_filter)
        course, energies = unit @ coefs, np.sum(coefs**2, axis=0)
        variances = np.concatenate(
            [
                self._variances(course[None, part] ** 2, energies, part, len(basis))[0][
                    0
                ]
                for part in self.waveforms.families
            ]
        )
        ratios = course**2 / variances + 1e-100
        chance = min(2 * np.log(self.within.sum()), ratios[match.atom] / 2)
        weights = eligible * np.maximum(1 - chance / ratios, 0) * course / variances
        matched = self.waveforms.matrix.T @ weights
        return matched / np.linalg.norm(matched)


def _best_fields(fields: Floats, topographies: Floats) -> tuple[Indices, Floats]:
    """Return the candidate that explains most of each column, and its unit field."""
    pulls = correlate(fields, topographies / np.linalg.norm(topographies, axis=0))
    best = np.einsum("jok,jok->jk", pulls, pulls).argmax(axis=0)
    moments = pulls[best, :, np.arange(len(best))].astype(float)
    fitted = np.einsum("ko,koc->kc", moments, fields[best])
    return best, fitted / (np.linalg.norm(fitted, axis=1, keepdims=True) + 1e-100)


def _quiet_variance(squares: Floats) -> tuple[Floats, Floats]:
    """Return each row's mean without what lies beyond three deviations, and the count."""
    variances = np.median(squares, axis=1, keepdims=True) / 0.455  # chi-square's median
    for _ in range(3):
        quiet = squares <= 9 * variances
        variances = np.mean(squares, axis=1, where=quiet, keepdims=True)
    return variances, quiet.sum(axis=1)
