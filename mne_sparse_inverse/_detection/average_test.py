"""Test an average against the noise that it shows itself: a moderated F test."""

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import fdtrc, stdtrit

from .._utils.linalg import correlate, geometric_median, quadratic_forms, unit
from .._utils.typing import Floats, Indices
from .candidates import Candidates, grams_outside
from .likelihood import HEAD_ERROR
from .search import LEVEL, Response
from .waveforms import Waveforms

SHORTLIST = 6  # atoms of each family, the loudest, that are matched against all dipoles
# The other directions tell the variance along one field only as far as the whitener is
# right. So these go from a measured whitener's value to a guessed one's.
_PRIOR_DOF = (12.0, 5.0)
_MOST_UNEVEN = (2.0, 30.0)  # times their variance; a louder field is no noise
_MOST_DOF = 20.0  # real noise is never stationary enough to earn more
_OVERLAP = 2.5  # widths to one independent sample
_FEWEST_ATOMS = 24  # as counted: with fewer, freely turning dipoles make up for them
_LOBES = 3.5  # widths, over which a bump feels a response
_OWN = 0.2  # of a coefficient, which the samples in the span must give
_TAIL = 0.2  # the power of p / LEVEL that is reported, as artefacts outdo the F law


class AverageTest:
    """The whitened average of one recording, matched against waveforms.

    With ``z`` the topography in an atom and ``u`` the unit field of its best dipole, the
    statistic is ``F = (u'z)^2 / v``. The variance ``v`` is the largest of three robust
    estimates from the atom's family: along ``u``, along other dipoles' fields, and along all
    other directions. The null
    distribution is F with one degree of freedom over the prior's plus the family's, as in
    Smyth's (2004) moderated test, with Bonferroni's correction for atoms times directions,
    in which each family has an equal share of the level.

    Parameters
    ----------
    data : shape (n_directions, n_times)
        The whole recording.
    span
        The samples in which to look for responses.
    background
        Samples that hold noise alone, if any are known to.
    n_searched
        The least number of samples whose atoms are counted, however short the span.
    """

    def __init__(
        self,
        data: Floats,
        waveforms: Waveforms,
        span: slice,
        background: slice | None,
        candidates: Candidates,
        n_searched: float,
    ) -> None:
        self.data, self.waveforms, self.span = data, waveforms, span
        self.candidates, self.n_searched = candidates, n_searched
        self.coefs, self.within = waveforms.analysis(data), waveforms.within(span)
        self.background = waveforms.within(background or slice(0, 0))
        self.background &= np.isfinite(waveforms.widths) & bool(background)
        self.prior_dof, self.most_uneven = (
            np.interp(candidates.shrinkage, [0, 1], ends)
            for ends in (_PRIOR_DOF, _MOST_UNEVEN)
        )
        self.rounding = 1e-9 * np.sum(self.coefs**2, axis=0).max() + 1e-100
        centred = data - geometric_median(data.T).T
        self._loudness, inside = np.sum(centred**2, axis=0), np.zeros_like(data)
        inside[:, span] = centred[:, span]
        self._inside = waveforms.analysis(inside)

    def eligible(self, basis: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients outside a basis, and which atoms may be reported.

        An atom in the span must not owe its size to its flanks' reach beyond the span, nor
        be as faint as the head model's error in what the basis holds at that time.
        """
        earlier = basis @ self.coefs
        coefs, earlier = self.coefs - basis.T @ earlier, np.sum(earlier**2, axis=0)
        energies, families = np.sum(coefs**2, axis=0), self.waveforms.families
        sizes = (2 * _LOBES / self.waveforms.hops).astype(int)
        nearby = np.concatenate(
            [maximum_filter1d(earlier[part], sizes[part.start]) for part in families]
        )
        own = np.sum(self._inside * coefs, axis=0) >= _OWN * energies
        own |= np.isinf(self.waveforms.widths)
        loud = energies > HEAD_ERROR**2 * nearby + self.rounding
        return coefs, self.within & own & loud

    def best(self, among: Indices, basis: Floats, level: float) -> Response | None:
        """Return which of some `Candidates.tested` stands out most outside a basis, if any."""
        coefs, eligible = self.eligible(basis)
        loudness = eligible * np.sum(coefs**2, axis=0)
        families = self.waveforms.families
        orders = [np.argsort(-loudness[family])[:SHORTLIST] for family in families]
        shortlist = np.concatenate(
            [f.start + order for f, order in zip(families, orders, strict=True)]
        )
        shortlist = shortlist[loudness[shortlist] > 0]
        if not shortlist.size:
            return None
        lead_fields = self.candidates.test_dipoles[1][among]
        candidates, fields = _best_fields(lead_fields, basis, coefs[:, shortlist])
        needed = min(level, LEVEL * (level / LEVEL) ** (1 / _TAIL))
        matches: list[Response] = []
        for family in families:
            n_atoms = max(
                self.within[family] @ self.waveforms.hops[family],
                self.n_searched
                / min(self.waveforms.widths[family.start], self.data.shape[1]),
            )
            n_tests = max(len(families) * n_atoms, _FEWEST_ATOMS) * len(coefs)
            own = (shortlist >= family.start) & (shortlist < family.stop)
            if not own.any():
                continue
            atoms, best, units = shortlist[own], among[candidates[own]], fields[own]
            order = atoms - family.start
            squares = (units @ coefs[:, family]) ** 2
            variances, bursts, dofs = self._variances(
                units, coefs, family, atoms, basis
            )
            rows = np.arange(len(order))
            ratios = (squares / np.maximum(variances, bursts))[rows, order]
            strengths = np.sqrt(ratios / stdtrit(dofs, needed / n_tests / 2) ** 2)
            chances = n_tests * fdtrc(1, dofs, ratios)
            chances = np.maximum(
                chances, LEVEL * np.minimum(chances / LEVEL, 1) ** _TAIL
            )
            matches += map(Response, chances, strengths, best, units, atoms)
        return self.strongest(matches)

    def strongest(self, matches: list[Response]) -> Response | None:
        """Return the strongest that does not owe its size to samples beyond the span."""

        def is_own(match: Response) -> bool:
            inside, whole = (
                match.spatial_filter @ x[:, match.waveform]
                for x in (self._inside, self.coefs)
            )
            lasting = np.isinf(self.waveforms.widths[match.waveform])
            return bool(lasting or inside * whole >= _OWN * whole**2)

        return max(
            filter(is_own, matches), key=lambda match: match.strength, default=None
        )

    def _variances(
        self,
        units: Floats,
        coefs: Floats,
        family: slice,
        atoms: Indices,
        basis: Floats,
    ) -> tuple[Floats, Floats, Floats]:
        """Return for some atoms' fields a family's ``v``, its own in each atom, and the dof."""
        centres, widths = self.waveforms.centres, self.waveforms.widths
        coefs, hop = coefs[:, family], self.waveforms.hops[family.start]
        courses, count = units @ coefs, hop * coefs.shape[1]
        squares, typical = courses**2, self.candidates.typical_field_covariance
        # With `typical` as the metric, the square of what each field leaves of each atom.
        seen, own = typical @ coefs, np.sum(units @ typical * units, axis=1)
        others = np.einsum("ck,ck->k", seen, coefs) + own[:, None] * squares
        others = np.maximum(others - 2 * courses * (units @ seen), 0)
        lost = own + np.vdot(basis @ typical, basis)
        others /= np.maximum(1 - lost, 0.01)[:, None]
        anywhere = (np.sum(coefs**2, axis=0) - squares) / max(
            len(coefs) - len(basis) - 1, 1
        )
        level = (
            np.median([others, anywhere], axis=2).max(axis=0)[:, None] + self.rounding
        )
        # Only the nearer half of the atoms can be kept out as the response's own lobes.
        lags = abs(centres[family] - centres[atoms, None])
        reach = np.minimum(
            _LOBES * widths[atoms, None], np.median(lags, axis=1)[:, None]
        )
        along, n_quiet = _quiet_variance(squares, lags >= reach)
        # A few atoms may all hold the response, so they can raise the level but little.
        along = np.minimum(along, min(count / 2, self.most_uneven) * level)
        # A constant is the slowest of all waveforms, and drifts have fields of their own.
        drifts = coefs.shape[1] == 1 and len(self.waveforms.families) > 1
        dofs = (_PRIOR_DOF[1] if drifts else self.prior_dof) + hop * n_quiet / _OVERLAP
        if (noise := squares[:, self.background[family]]).size:
            # The background's bursts count as the largest of so many Gaussian samples.
            largest = noise.max(axis=1) / (2 * np.log(hop * noise.shape[1] + 1))
            along = np.maximum(noise.mean(axis=1), largest)[:, None]
        # An artefact is loud in all directions.
        bursts = np.clip(anywhere, level, _MOST_UNEVEN[0] * level)
        return np.maximum(level, along), bursts, np.minimum(dofs, _MOST_DOF)

    def temporal_filter(self, match: Response, basis: Floats) -> Floats:
        """Return the filter that is matched to a response, shape (n_times,).

        It sums the atoms in which the response exceeds the noise, each weighted by its
        coefficient over its variance, and shrunk by the non-negative garrotte.
        """
        coefs, eligible = self.eligible(basis)
        spatial = unit(match.spatial_filter)
        course = spatial @ coefs
        atom = np.array([match.waveform])
        parts = (
            self._variances(spatial[None], coefs, family, atom, basis)[0]
            for family in self.waveforms.families
        )
        sizes = [family.stop - family.start for family in self.waveforms.families]
        variances = np.repeat(np.ravel([*parts]), sizes)
        ratios = course**2 / variances + 1e-100
        chance = min(
            2 * np.log(self.within @ self.waveforms.hops + 1),
            ratios[match.waveform] / 2,
        )
        weights = eligible * np.maximum(1 - chance / ratios, 0) * course / variances
        matched = self.waveforms.matrix.T @ weights
        outside = np.delete(np.arange(len(matched)), self.span)
        if outside.size:
            # What lies there is not to be fitted, so its quieter half serves as a baseline.
            quiet = outside[
                np.argsort(self._loudness[outside])[: outside.size // 2 + 1]
            ]
            beyond, matched[outside] = matched[outside].sum(), 0
            matched[quiet] = beyond / quiet.size
        return matched / np.linalg.norm(matched)


def _best_fields(
    lead_fields: Floats, basis: Floats, topographies: Floats
) -> tuple[Indices, Floats]:
    """Return the candidate that explains most of each column, and its unit field.

    All lie outside a basis.
    """
    grams = grams_outside(lead_fields, basis)
    pulls = correlate(lead_fields, topographies / np.linalg.norm(topographies, axis=0))
    explained = quadratic_forms(grams[:, :, None], pulls.transpose(1, 2, 0).copy())
    best = explained.argmax(axis=1)
    moments = np.linalg.solve(
        grams.T[best].astype(float), pulls[best, :, np.arange(len(best)), None]
    )
    fitted = np.sum(moments * lead_fields[best], axis=1)
    fitted -= fitted @ basis.T @ basis
    return best, unit(fitted)


def _quiet_variance(squares: Floats, used: Floats) -> tuple[Floats, Floats]:
    """Return each row's mean without what lies beyond three deviations, and the count."""
    ordered = np.sort(np.where(used, squares, np.inf), axis=1)
    medians = np.take_along_axis(ordered, used.sum(axis=1, keepdims=True) // 2, axis=1)
    variances = medians / 0.455  # the median of chi-square
    for _ in range(3):
        quiet = used & (squares <= 9 * variances)
        counts = quiet.sum(axis=1)
        variances = (np.einsum("ak,ak->a", squares, quiet) / counts)[:, None]
    return variances, counts
