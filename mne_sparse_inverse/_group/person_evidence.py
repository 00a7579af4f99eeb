"""One person's evidence for a source at each location and latency, and its null draws.

In the formulas, the rows of ``Q`` are an orthonormal basis of one dipole's lead field.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from .._detection.candidates import orthonormal, orthonormal_fields
from .._detection.trial_test import uncentred_whitener
from .._rhythms.power_search import PowerSearch, extreme_eigenvalues
from .._utils.linalg import correlate, project_out_rows, unit
from .._utils.typing import Floats, Indices
from .lattice import is_tested
from .person import PersonSummary

N_DRAWS = 128  # from the null distribution
# The share of a source's energy that remains, through the head model's error, after its
# modelled fields are projected out.
_LEAKAGE = 0.05


@dataclass(frozen=True)
class PersonEvidence:
    """One person's evidence for a further source, after earlier ones are projected out.

    The evidence is the logarithm of a test statistic, minus its mean under the null
    hypothesis. The logarithm keeps one strong response from outweighing many people. In
    the arrays of statistics, the last axis holds the observed value and then the draws.

    Attributes
    ----------
    person
        The person's data.
    basis : shape (n_fields, n_directions)
        The orthonormal nuisance basis, which holds the artefacts and the earlier sources.
    windows : shape (n_windows, 2)
        The start and stop of each latency window, in s. A rhythm has two rows of NaN, which
        stand for a fall and for a rise in power.
    seed
        The random seed of the null draws.
    """

    person: PersonSummary
    basis: Floats
    windows: Floats
    seed: tuple[int, ...]

    @cached_property
    def tested(self) -> tuple[Indices, Floats]:
        """The person's cells at which the group is tested, and their lead fields.

        Mirrored pairs are not tested. Either side of a pair shows in the test of a single
        dipole, so pairs would only raise the threshold.
        """
        rows = is_tested(self.person["cells"])
        return self.person["cells"][rows], self.person["gain"][rows]

    def values(self, lead_fields: Floats) -> Floats:
        """Return the evidence for some dipoles, shape (n_dipoles, 2, n_windows, 1 + N_DRAWS).

        The evidence of several conditions is summed. The second axis holds two variants of
        the test of trials. The first uses bumps that are scaled to unit norm and fully
        whitened, and suits a brief, focal response. The second uses time bins, whitened with
        5% added to the channels' covariance, and suits a slow, widespread response. For an
        average or a rhythm, the two variants are equal.
        """
        rng = np.random.default_rng(self.seed)
        lead_fields = self._project_out(lead_fields)
        values = np.zeros((len(lead_fields), 2, len(self.windows), 1 + N_DRAWS), "f")
        if not self.person.conditions:
            values += np.log1p(self._power_statistics(lead_fields, rng))[:, None]
        for condition, (coefs, waveforms) in enumerate(self.person.conditions):
            if coefs.shape[1] == 1:
                for window, statistics in self._shift_statistics(
                    coefs, waveforms, lead_fields, rng
                ):
                    values[:, :, window] += np.log(statistics)[:, None]
                continue
            signs = rng.choice(np.array([-1, 1], "f"), (coefs.shape[1], 1 + N_DRAWS))
            signs[:, 0] = 1
            variants = [
                (*self._unit_bumps(condition), 1.0),
                (coefs, waveforms, (self.person["error_variances"] + 1e-6) ** -0.5),
            ]
            for variant, (trials, trial_waveforms, scales) in enumerate(variants):
                for window, statistics in self._sign_statistics(
                    trials, trial_waveforms, lead_fields, signs, scales
                ):
                    values[:, variant, window] += np.log(statistics + 1e-6)
        return values - values[..., 1:].mean(axis=3, keepdims=True)

    def _unit_bumps(self, condition: int) -> tuple[Floats, Floats]:
        """Return `PersonSummary.trial_bumps`, with each topography scaled to unit norm."""
        coefs, waveforms = self.person.trial_bumps(condition)
        return unit(coefs), waveforms

    def dipole_gains(self, window: int) -> Floats | None:
        """Return the log-likelihood gain of a dipole at each cell, from the trials' bumps.

        The likelihood is averaged over all the fully whitened bumps in a window, because a
        single topography of a weak response would depend on which bump was chosen. The
        result has shape (n_cells,) and the scale of `LikelihoodGains`. It is None if the
        person has no trials, or the window no bumps.
        """
        energies = []
        for condition, (coefs, _) in enumerate(self.person.conditions):
            if coefs.shape[1] == 1:
                continue
            bumps, waveforms = self._unit_bumps(condition)
            inside = self._in_windows(waveforms)[window]
            if not inside.any():
                continue
            bumps = self._project_out(bumps)
            whitener = uncentred_whitener(bumps)
            gain = correlate(self._project_out(self.person["gain"]), whitener)
            whitened = correlate(bumps[inside], whitener)
            deviations = np.sqrt(np.mean(whitened**2, axis=2).sum(axis=1))
            sums = whitened.sum(axis=1).T / deviations
            correlations = correlate(orthonormal_fields(gain, self.basis[:0]), sums)
            energies.append(np.sum(correlations**2, axis=1))
        if not energies:
            return None
        # As in `Likelihood`, the energy is scaled down because real noise resembles
        # sources, and the logarithm makes a large gain count for less.
        return 24 * np.log1p(logsumexp(np.hstack(energies) / 3, axis=1) / 12)

    def _in_windows(self, waveforms: Floats) -> Indices:
        """Return a mask, (n_windows, n_waveforms), of the tested waveforms in each window."""
        starts, stops = self.windows.T[:, :, None]
        centres = waveforms[:, 0]
        return (starts <= centres) & (centres <= stops) & (waveforms[:, 2] > 0)

    def _project_out(self, blocks: Floats) -> Floats:
        """Project the nuisance basis out of the last axis of data or of lead fields."""
        return project_out_rows(blocks, self.basis)

    def _sign_statistics(
        self,
        trials: Floats,
        waveforms: Floats,
        lead_fields: Floats,
        signs: Floats,
        scales: Any,
    ) -> Iterator[tuple[int, Floats]]:
        """Yield each window's index and its statistics, shape (n_dipoles, 1 + N_DRAWS).

        The statistic is ``|sum_i s_i Q X_i|^2 / sum_i |Q X_i|^2``, where ``X_i`` holds the
        coefficients of trial ``i`` in the window, and ``s_i`` is that trial's sign in one
        column of ``signs``. The trials are whitened by their uncentred covariance, which
        does not depend on the signs. It is regularised after the directions are multiplied
        by ``scales``.
        """
        if not len(trials):
            return
        residual = self._project_out(trials)
        removed_energy = np.sum((trials - residual).sum(axis=1) ** 2, axis=1)
        # The fields of dipoles hold about a quarter of the noise.
        noise = np.sum(residual**2, axis=(1, 2)) / 4
        whitener = uncentred_whitener(residual, scales)
        fields = orthonormal_fields(correlate(lead_fields, whitener), self.basis[:0])
        whitened = correlate(residual, whitener).swapaxes(1, 2)
        # The windows overlap, so each stretch between their edges is computed only once.
        memberships, stretches = np.unique(
            self._in_windows(waveforms), axis=1, return_inverse=True
        )
        # The last column collects the denominator, and the others the numerators.
        sums = np.zeros((len(self.windows), len(fields), 2 + N_DRAWS), "f")
        for stretch in np.flatnonzero(memberships.any(axis=0)):
            correlations = correlate(
                fields, np.hstack([*whitened[stretches == stretch]])
            )
            correlations = correlations.reshape(len(fields), -1, len(signs))
            grams = correlations.swapaxes(1, 2) @ correlations
            energies = np.einsum("jik,ik->jk", correlate(grams, signs), signs)
            sums[memberships[:, stretch]] += np.c_[energies, np.einsum("jii->j", grams)]
        for window, inside in enumerate(self._in_windows(waveforms)):
            if inside.any():
                ratios = sums[window, :, :-1] / (sums[window, :, -1:] + 1e-30)
                # What leaks from the earlier sources must not count as a new source.
                leakage = _LEAKAGE * removed_energy[inside].sum() / noise[inside].sum()
                ratios[:, 0] /= 1 + leakage
                yield window, ratios

    def _shift_statistics(
        self,
        coefs: Floats,
        waveforms: Floats,
        lead_fields: Floats,
        rng: np.random.Generator,
    ) -> Iterator[tuple[int, Floats]]:
        """Yield each window's index and its statistics, shape (n_dipoles, 1 + N_DRAWS).

        The statistic is ``1 + max |Q z|^2 / m`` over the coefficients ``z`` of the bumps in
        the window. ``m`` is the median of ``|Q z|^2`` over all bumps of the same width, plus
        the leakage of the earlier sources. An average has no trials whose signs could be
        flipped, so the null draws shift its bumps circularly in time.
        """
        residual = self._project_out(coefs)[:, 0]
        removed_energy = np.sum((coefs[:, 0] - residual) ** 2, axis=1)
        fields = orthonormal_fields(lead_fields, self.basis[:0])
        energies = np.sum(correlate(fields, residual.T) ** 2, axis=1).T
        shifts = np.append(0, rng.random(N_DRAWS))  # as fractions of a full circle
        shifted = np.zeros((len(waveforms), len(shifts)), int)
        for width in np.unique(waveforms[:, 1]):
            family = np.flatnonzero(waveforms[:, 1] == width)
            leakage = _LEAKAGE * removed_energy[family, None]
            background = np.median(energies[family], axis=0) + leakage
            energies[family] /= background + 1e-20
            steps = np.arange(len(family))[:, None] + (shifts * len(family)).astype(int)
            shifted[family] = family[steps % len(family)]
        for window, inside in enumerate(self._in_windows(waveforms)):
            if inside.any():
                maxima = [energies[bumps].max(axis=0) for bumps in shifted[inside].T]
                yield window, 1 + np.array(maxima).T

    @cached_property
    def _power_search(self) -> PowerSearch:
        """The search for changes in this person's band power."""
        person = self.person
        rng = np.random.default_rng(0)
        return PowerSearch(
            person["covariances"], person.contrast, person.candidates, rng
        )

    def _power_statistics(
        self, lead_fields: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return the statistic of `PowerSearch` for a fall and for a rise in power.

        The result has shape (n_dipoles, 2, 1 + N_DRAWS), and is divided by its mean under
        the null hypothesis. A band that is compared with its flanks can only rise.
        """
        contrast = self._power_search.contrast
        features = self._power_search.features(lead_fields, self.basis)[1]
        weights = np.c_[contrast.weights, contrast.relabelled(rng, N_DRAWS)]
        lowest, highest = extreme_eigenvalues(features @ weights.astype("f"))
        falls = np.zeros_like(lowest) if self.person["flanks"] else -lowest
        squares = np.maximum(np.stack([falls, highest], axis=1), 0) ** 2
        return squares / (squares[..., 1:].mean(axis=2, keepdims=True) + 1e-20)

    def topography(self, lead_field: Floats, window: int) -> Floats:
        """Return the topography in a window that a lead field explains best.

        ``lead_field`` has shape (n_orient, n_directions). The topography has shape
        (n_directions,), and is scaled so that its noise has unit variance.
        """
        if not self.person.conditions:
            search = self._power_search
            (filters,), (features,) = search.features(lead_field[None], self.basis)
            best = search.beamformer(filters, features, rise=bool(window))
            return search.topography(best)
        field = orthonormal(self._project_out(lead_field[None])[0])
        topographies = [np.zeros(lead_field.shape[1])]
        trial_sets = []
        for coefs, waveforms in self.person.conditions:
            inside = self._in_windows(waveforms)[window]
            if not inside.any():
                continue
            if coefs.shape[1] > 1:
                trial_sets.append(coefs[inside])
            else:
                topographies += [
                    *self._bump_topographies(coefs[:, 0], waveforms)[inside]
                ]
        if trial_sets:
            topographies.append(self._trial_topography(trial_sets, field))
        return max(topographies, key=lambda z: float(np.sum((field @ z) ** 2)))

    def _trial_topography(self, trial_sets: list[Floats], field: Floats) -> Floats:
        """Project the averages on a dipole's main time course, and scale by the standard error.

        ``trial_sets`` holds each condition's coefficients in the window. One time course
        runs through all conditions, so that no single condition's noise decides it.
        """
        means = np.vstack(
            [trials.mean(axis=1) * trials.shape[1] ** 0.5 for trials in trial_sets]
        )
        course = np.linalg.svd(means @ field.T, full_matrices=False)[0][:, 0]
        parts = np.split(course, np.cumsum([*map(len, trial_sets)])[:-1])
        field_covariance = self.person.candidates.typical_field_covariance
        variance = 1e-30
        for part, trials in zip(parts, trial_sets, strict=True):
            noise = np.tensordot(part, trials, 1)
            noise -= noise.mean(axis=0)
            variance += np.sum(noise @ field_covariance * noise) / (len(noise) - 1)
        return course @ means / np.sqrt(variance)

    def _bump_topographies(self, coefs: Floats, waveforms: Floats) -> Floats:
        """Scale the topography of each bump of an average so that its noise has unit variance.

        The noise variance is the 30th percentile of the energy of the bumps of the same
        width, measured along the fields of typical dipoles.
        """
        field_covariance = self.person.candidates.typical_field_covariance
        energies = np.sum(coefs @ field_covariance * coefs, axis=1)
        widths = waveforms[:, 1]
        variances = [np.quantile(energies[widths == width], 0.3) for width in widths]
        return coefs / np.sqrt(np.c_[variances] + 1e-30)
