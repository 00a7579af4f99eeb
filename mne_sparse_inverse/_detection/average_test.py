"""Test an average against the noise that it shows itself: a moderated F test."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import fdtrc, stdtrit

from .._utils.linalg import correlate, geometric_median, quadratic_forms, unit
from .._utils.typing import Floats, Indices
from .candidates import Candidates, grams_outside
from .known_noise import KnownNoise
from .search import LEVEL, Response
from .waveforms import Waveforms, peak_gains

# This many of the largest waveforms of each family are matched against all dipoles.
SHORTLIST = 6
# The degrees of freedom with which the other directions tell the variance along one field.
# That depends on the whitener, so there is a value for a measured and for a guessed one.
_PRIOR_DOF = (12.0, 5.0)
# The noise along one field is at most this many times that along the others, again for both
# whiteners. A field that is louder for much of the time holds neighbouring responses.
_MOST_UNEVEN = (2.0, 30.0)
# Real noise is never stationary enough to earn more degrees of freedom than this.
_MOST_DOF = 20.0
# A burst in all directions raises the variance by at most this factor, because many sources
# at once are also loud in many directions.
_LARGEST_BURST = 2.0
# Waveforms count as independent if they are this many widths apart.
_OVERLAP = 2.5
# A waveform feels a response up to this many widths away.
_LOBES = 3.5
# The samples in the span must give at least this share of a waveform's coefficient.
_MIN_SHARE_IN_SPAN = 0.2
# The share of the noise's variance that may lie in the band of one waveform. It would be one
# for a pure tone, but the noise of the brain is spread over many frequencies.
_SPECTRAL_SHARE = 0.4
# Artefacts give real noise a heavier tail than the F distribution has. So below `LEVEL`, this
# power of p / LEVEL is reported.
TAIL = 0.2


class AverageTest:
    """The whitened average of one recording, matched against waveforms.

    With ``z`` the data's topography in a waveform and ``u`` the unit field of its best
    dipole, the statistic is ``F = (u'z)^2 / v``. The variance ``v`` is the largest of
    three robust estimates from the waveform's family: along ``u``, along other dipoles'
    fields, and along all other directions. A slow response inflates those estimates, so
    they are capped by what a measured covariance or a baseline allows.

    The null distribution is F with one degree of freedom over the prior's plus the family's,
    as in Smyth's (2004) moderated test. Bonferroni's correction counts waveforms times
    directions, and gives each family an equal share of the level.

    Parameters
    ----------
    data : shape (n_directions, n_times)
        The whole recording.
    waveforms
        The time courses to look for.
    span
        The samples in which to look for responses.
    background
        Samples that hold noise alone, if any are known to.
    candidates
        The dipoles to look for.
    n_searched
        The least number of samples whose waveforms are counted, however short the span.
    known_noise
        What a measured covariance or a baseline says about the noise, if anything.
    """

    def __init__(
        self,
        data: Floats,
        waveforms: Waveforms,
        span: slice,
        background: slice | None,
        candidates: Candidates,
        n_searched: float,
        known_noise: KnownNoise | None = None,
    ) -> None:
        self.data = data
        self.waveforms = waveforms
        self.span = span
        self.noise_span = background
        self.candidates = candidates
        self.n_searched = n_searched
        self.coefs = waveforms.analysis(data)
        self.within = waveforms.within(span)
        self.background = waveforms.inside(background or slice(0, 0))
        self.known_noise = known_noise
        self.prior_dof, self.most_uneven = (
            np.interp(candidates.shrinkage, [0, 1], ends)
            for ends in (_PRIOR_DOF, _MOST_UNEVEN)
        )
        self.rounding = 1e-9 * np.sum(self.coefs**2, axis=0).max() + 1e-100
        centred = data - geometric_median(data.T).T
        self._loudness = np.sum(centred**2, axis=0)
        inside = np.zeros_like(data)
        inside[:, span] = centred[:, span]
        self._inside = waveforms.analysis(inside)

    def transformed(self, matrix: Floats) -> "AverageTest":
        """Return the test of the data after a projection ``matrix``."""
        known = self.known_noise
        if known and known.baseline is not None:
            known = replace(known, baseline=matrix @ known.baseline)
        settings = self.span, self.noise_span, self.candidates, self.n_searched
        return AverageTest(matrix @ self.data, self.waveforms, *settings, known)

    def eligible(self, nuisance: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients outside a nuisance basis, and a mask of usable waveforms.

        A waveform in the span must not owe its coefficient to samples beyond the span. Nor
        may it be as weak as the head-model error of the nuisance activity at that time.
        """
        earlier = nuisance @ self.coefs
        coefs = self.coefs - nuisance.T @ earlier
        earlier = np.sum(earlier**2, axis=0)
        energies = np.sum(coefs**2, axis=0)
        families = self.waveforms.families
        sizes = (2 * _LOBES / self.waveforms.hops).astype(int)
        nearby = np.concatenate(
            [maximum_filter1d(earlier[part], sizes[part.start]) for part in families]
        )
        in_span = np.sum(self._inside * coefs, axis=0) >= _MIN_SHARE_IN_SPAN * energies
        in_span |= np.isinf(self.waveforms.widths)
        loud = energies > self.candidates.head_error**2 * nearby + self.rounding
        return coefs, self.within & in_span & loud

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
        coefs, eligible = self.eligible(nuisance)
        loudness = eligible * np.sum(coefs**2, axis=0)
        families = self.waveforms.families
        orders = [np.argsort(-loudness[family])[:SHORTLIST] for family in families]
        shortlist = np.concatenate(
            [f.start + order for f, order in zip(families, orders, strict=True)]
        )
        shortlist = shortlist[loudness[shortlist] > 0]
        if not shortlist.size:
            return None
        return self.strongest(
            self.matches(shortlist, coefs, among, nuisance, level, n_searches)
        )

    def matches(
        self,
        shortlist: Indices,
        coefs: Floats,
        among: Indices,
        nuisance: Floats,
        level: float,
        n_searches: int,
        apart: float = 0.0,
    ) -> list[Response]:
        """Match each of the waveforms in ``shortlist`` against the dipoles, and test it.

        Parameters
        ----------
        shortlist
            The indices of the waveforms.
        coefs : shape (n_directions, n_waveforms)
            The coefficients outside the nuisance basis.
        among, nuisance, level, n_searches
            As in `best`.
        apart
            The background within so many samples of a waveform does not count as its noise.
        """
        families = self.waveforms.families
        lead_fields = self.candidates.test_dipoles[1][among]
        candidates, fields = _best_fields(lead_fields, nuisance, coefs[:, shortlist])
        needed_p = min(level, LEVEL * (level / LEVEL) ** (1 / TAIL))
        matches: list[Response] = []
        for family in families:
            n_waveforms = max(
                self.within[family] @ self.waveforms.hops[family],
                self.n_searched
                / min(self.waveforms.widths[family.start], self.data.shape[1]),
            )
            n_tests = len(families) * n_waveforms * len(coefs) * n_searches
            in_family = (shortlist >= family.start) & (shortlist < family.stop)
            if not in_family.any():
                continue
            indices = shortlist[in_family]
            best = among[candidates[in_family]]
            units = fields[in_family]
            order = indices - family.start
            squares = (units @ coefs[:, family]) ** 2
            variances, bursts, dofs = self._variances(
                units, coefs, family, indices, nuisance, apart
            )
            rows = np.arange(len(order))
            ratios = (squares / np.maximum(variances, bursts))[rows, order]
            strengths = np.sqrt(ratios / stdtrit(dofs, needed_p / n_tests / 2) ** 2)
            p_values = n_tests * fdtrc(1, dofs, ratios)
            p_values = np.maximum(
                p_values, LEVEL * np.minimum(p_values / LEVEL, 1) ** TAIL
            )
            matches += map(Response, p_values, strengths, best, units, indices)
        return matches

    def strongest(self, matches: list[Response]) -> Response | None:
        """Return the strongest match that does not owe its size to samples beyond the span."""

        def arises_in_span(match: Response) -> bool:
            inside, whole = (
                match.spatial_filter @ x[:, match.waveform]
                for x in (self._inside, self.coefs)
            )
            lasting = np.isinf(self.waveforms.widths[match.waveform])
            return bool(lasting or inside * whole >= _MIN_SHARE_IN_SPAN * whole**2)

        return max(
            filter(arises_in_span, matches),
            key=lambda match: match.strength,
            default=None,
        )

    def _variances(
        self,
        units: Floats,
        coefs: Floats,
        family: slice,
        indices: Indices,
        nuisance: Floats,
        apart: float = 0.0,
    ) -> tuple[Floats, Floats, Floats]:
        """Return the noise variances along the unit fields of some waveforms.

        The results are the family's ``v`` for each field, a variance in each of the
        family's waveforms that allows for bursts, and the degrees of freedom.
        """
        centres = self.waveforms.centres
        widths = self.waveforms.widths
        coefs = coefs[:, family]
        hop = self.waveforms.hops[family.start]
        courses = units @ coefs
        count = hop * coefs.shape[1]
        squares = courses**2
        typical = self.candidates.typical_field_covariance
        # With `typical` as the metric, the square of what each field leaves of each waveform.
        seen = typical @ coefs
        typical_power = np.sum(units @ typical * units, axis=1)
        others = np.einsum("ck,ck->k", seen, coefs) + typical_power[:, None] * squares
        others = np.maximum(others - 2 * courses * (units @ seen), 0)
        lost = typical_power + np.vdot(nuisance @ typical, nuisance)
        others /= np.maximum(1 - lost, 0.01)[:, None]
        anywhere = (np.sum(coefs**2, axis=0) - squares) / max(
            len(coefs) - len(nuisance) - 1, 1
        )
        typical_variance = (
            np.median([others, anywhere], axis=2).max(axis=0)[:, None] + self.rounding
        )
        lags = abs(centres[family] - centres[indices, None])
        # Only the nearer half of the waveforms can be kept out as the response's own lobes.
        reach = np.minimum(
            _LOBES * widths[indices, None], np.median(lags, axis=1)[:, None]
        )
        along, n_quiet = _quiet_variance(squares, lags >= reach)
        # A few waveforms may all hold the response, so they can raise the
        # variance only a little.
        along = np.minimum(along, min(count / 2, self.most_uneven) * typical_variance)
        # A constant is the slowest of all waveforms, and drifts have fields of their own.
        drifts = coefs.shape[1] == 1 and len(self.waveforms.families) > 1
        dofs = (_PRIOR_DOF[1] if drifts else self.prior_dof) + hop * n_quiet / _OVERLAP
        if (noise := squares[:, self.background[family]]).size:
            noise = noise * (lags[:, self.background[family]] >= apart)
            # The background's bursts count as the largest of so many Gaussian samples.
            largest = noise.max(axis=1) / (2 * np.log(hop * noise.shape[1] + 1))
            along = np.maximum(noise.mean(axis=1), largest)[:, None]
        most = self._most_family_variance(units, family)
        if hop * noise.shape[1] / _OVERLAP >= _MOST_DOF:
            # So long a background shows the noise itself, with its rhythms and bursts.
            most = np.maximum(most, along)
        is_capped = np.maximum(typical_variance, along)[:, 0] > most[:, 0]
        dofs = np.where(is_capped, _MOST_DOF, dofs)
        typical_variance = np.minimum(typical_variance, most)
        along = np.minimum(along, most)
        # An artefact is loud in all directions.
        bursts = np.clip(anywhere, typical_variance, _LARGEST_BURST * typical_variance)
        return np.maximum(typical_variance, along), bursts, np.minimum(dofs, _MOST_DOF)

    def _most_family_variance(self, units: Floats, family: slice) -> Floats:
        """Return the most noise that unit fields can have in a family, (n_fields, 1)."""
        gain = self.waveforms.peak_gains[self.waveforms.families.index(family)]
        most = self._most_variance(units, gain[None])
        if family.stop - family.start > 1:
            return most
        # The constant is the difference of two means: that of the span, and that of a
        # baseline that was cut off. It can have four times the variance of either.
        return 4 / _SPECTRAL_SHARE * most

    def _most_variance(self, units: Floats, gains: Floats) -> Floats:
        """Return the most noise that unit fields can have through some temporal filters.

        ``gains`` are the filters' `peak_gains`, and the result has the shape (n_fields,
        n_filters). It is infinite if nothing is known about the noise.
        """
        if self.known_noise is None:
            return np.full((len(units), len(gains)), np.inf)
        variances = self.known_noise.sample_variances(units, self.candidates)
        return _SPECTRAL_SHARE * np.outer(variances, gains) + self.rounding

    def most_noise_in(self, response: Response) -> float:
        """Return the largest variance that the noise can have in a response's topography."""
        field, gains = (
            unit(response.spatial_filter),
            peak_gains(response.temporal_filter[None]),
        )
        return self._most_variance(field[None], gains).item()

    def temporal_filter(self, match: Response, nuisance: Floats) -> Floats:
        """Return the filter that is matched to a response, shape (n_times,).

        It sums the waveforms in which the response exceeds the noise, each weighted by its
        coefficient over its variance, and shrunk by the non-negative garrotte.
        """
        coefs, eligible = self.eligible(nuisance)
        spatial = unit(match.spatial_filter)
        course = spatial @ coefs
        index = np.array([match.waveform])
        parts = (
            self._variances(spatial[None], coefs, family, index, nuisance)[0]
            for family in self.waveforms.families
        )
        sizes = [family.stop - family.start for family in self.waveforms.families]
        variances = np.repeat(np.ravel([*parts]), sizes)
        ratios = course**2 / variances + 1e-100
        threshold = min(
            2 * np.log(self.within @ self.waveforms.hops + 1),
            ratios[match.waveform] / 2,
        )
        weights = eligible * np.maximum(1 - threshold / ratios, 0) * course / variances
        matched = self.waveforms.matrix.T @ weights
        outside = np.delete(np.arange(len(matched)), self.span)
        if outside.size:
            # What lies there is not to be fitted, so its quieter half serves as a baseline.
            quiet = outside[
                np.argsort(self._loudness[outside])[: outside.size // 2 + 1]
            ]
            beyond = matched[outside].sum()
            matched[outside] = 0
            matched[quiet] = beyond / quiet.size
        return matched / np.linalg.norm(matched)


def _best_fields(
    lead_fields: Floats, nuisance: Floats, topographies: Floats
) -> tuple[Indices, Floats]:
    """Return the best candidate for each topography, and its unit field.

    The topographies are columns. They and the fields are orthogonal to ``nuisance``.
    """
    grams = grams_outside(lead_fields, nuisance)
    correlations = correlate(
        lead_fields, topographies / np.linalg.norm(topographies, axis=0)
    )
    explained = quadratic_forms(
        grams[:, :, None], correlations.transpose(1, 2, 0).copy()
    )
    best = explained.argmax(axis=1)
    moments = np.linalg.solve(
        grams.T[best].astype(float), correlations[best, :, np.arange(len(best)), None]
    )
    fitted = np.sum(moments * lead_fields[best], axis=1)
    fitted -= fitted @ nuisance.T @ nuisance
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
