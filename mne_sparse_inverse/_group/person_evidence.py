"""What one person says for each place and window, as observed and under the null."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from .._detection.candidates import orthonormal, orthonormal_fields
from .._detection.trial_test import uncentred_whitener
from .._rhythms.power_search import PowerSearch, extreme_eigenvalues
from .._utils.linalg import correlate, outside, unit
from .._utils.typing import Floats, Indices
from .lattice import is_tested
from .person import PersonSummary

N_DRAWS = 128
# Of a source's energy, which the head model's error leaves beside its fields.
_LEAK = 0.05


@dataclass(frozen=True)
class PersonEvidence:
    """A person's evidence outside an orthonormal ``basis`` of what was found before.

    Its values are logarithms of a statistic, less their null mean. The logarithm keeps a
    strong response from outweighing many people. The last axis holds the observed value
    and then the draws.

    Attributes
    ----------
    windows : shape (n_windows, 2)
        Of latency, in s. For a rhythm the two windows are a fall and a rise.
    """

    person: PersonSummary
    basis: Floats
    windows: Floats
    seed: tuple[int, ...]

    @cached_property
    def tested(self) -> tuple[Indices, Floats]:
        """The lattice's points that are tested, and their lead fields.

        Either side of a pair shows in a dipole's test, so pairs would only raise the threshold.
        """
        rows = is_tested(self.person["cells"])
        return self.person["cells"][rows], self.person["gain"][rows]

    def values(self, lead_fields: Floats) -> Floats:
        """Return them, shape (n_candidates, 2, n_windows, 1 + N_DRAWS). Conditions add up.

        Trials are tested in two ways. Bumps of one size, fully whitened, suit a brief and focal
        response; samples, whitened with 5% added to the channels' covariance, a slow, wide one.
        """
        rng, lead_fields = np.random.default_rng(self.seed), self._outside(lead_fields)
        values = np.zeros((len(lead_fields), 2, len(self.windows), 1 + N_DRAWS), "f")
        if not self.person.conditions:
            values += np.log1p(self._changes(lead_fields, rng))[:, None]
        for k, (coefs, atoms) in enumerate(self.person.conditions):
            if coefs.shape[1] == 1:
                for window, own in self._under_shifts(coefs, atoms, lead_fields, rng):
                    values[:, :, window] += np.log(own)[:, None]
                continue
            signs = rng.choice(np.array([-1, 1], "f"), (coefs.shape[1], 1 + N_DRAWS))
            signs[:, 0] = 1
            ways = [
                (*self._bumps(k), 1.0),
                (coefs, atoms, (self.person["errors"] + 1e-6) ** -0.5),
            ]
            for way, (samples, times, scales) in enumerate(ways):
                for window, own in self._under_signs(
                    samples, times, lead_fields, signs, scales
                ):
                    values[:, way, window] += np.log(own + 1e-6)
        return values - values[..., 1:].mean(axis=3, keepdims=True)

    def _bumps(self, condition: int) -> tuple[Floats, Floats]:
        """Return the trials' bumps, each scaled to one size, and their atoms."""
        person = self.person
        return unit(person[f"bumps{condition}"]), person[f"centres{condition}"]

    def dipole_savings(self, window: int) -> Floats | None:
        """Return what a dipole at each cell saves in the trials' bumps, on `LikelihoodGains`' scale.

        It averages the likelihood over a window's bumps, fully whitened, where a weak
        response's one topography would rest on the choice of one. None without such bumps.
        """
        energies = []
        for condition, (coefs, _) in enumerate(self.person.conditions):
            if coefs.shape[1] > 1:
                bumps, atoms = self._bumps(condition)
                if (inside := self._inside(atoms)[window]).any():
                    whitener = uncentred_whitener(bumps := self._outside(bumps))
                    gain = correlate(self._outside(self.person["gain"]), whitener)
                    white = correlate(bumps[inside], whitener)
                    sums = white.sum(axis=1).T / np.sqrt(
                        np.mean(white**2, axis=2).sum(axis=1)
                    )
                    pulls = correlate(orthonormal_fields(gain, self.basis[:0]), sums)
                    energies.append(np.sum(pulls**2, axis=1))
        if not energies:
            return None
        # As in `Likelihood`, real noise resembles sources, and a large saving counts less.
        return 24 * np.log1p(logsumexp(np.hstack(energies) / 3, axis=1) / 12)

    def _inside(self, atoms: Floats) -> Indices:
        """Mark the atoms of each window, shape (n_windows, n_atoms)."""
        starts, stops = self.windows.T[:, :, None]
        return (starts <= atoms[:, 0]) & (atoms[:, 0] <= stops) & (atoms[:, 2] > 0)

    def _outside(self, coefs: Floats) -> Floats:
        return outside(coefs, self.basis)

    def _under_signs(
        self,
        samples: Floats,
        atoms: Floats,
        lead_fields: Floats,
        signs: Floats,
        scales: Any,
    ) -> Iterator[tuple[int, Floats]]:
        """Yield ``|sum_i s_i Q X_i|^2 / sum_i |Q X_i|^2`` for each window's trials ``X_i``.

        They are whitened by their uncentred covariance, which no signs ``s`` alter. It is
        regularised in the basis that the ``scales`` give.
        """
        if not len(samples):
            return
        left = self._outside(samples)
        found = np.sum((samples - left).sum(axis=1) ** 2, axis=1)
        # Dipoles' fields hold about a quarter of the noise.
        noise = np.sum(left**2, axis=(1, 2)) / 4
        whitener = uncentred_whitener(left, scales)
        fields = orthonormal_fields(correlate(lead_fields, whitener), self.basis[:0])
        white = correlate(left, whitener).swapaxes(1, 2)
        # Windows overlap, so each stretch between their edges is computed once.
        memberships, stretches = np.unique(
            self._inside(atoms), axis=1, return_inverse=True
        )
        sums = np.zeros((len(self.windows), len(fields), 2 + N_DRAWS), "f")
        for stretch in np.flatnonzero(memberships.any(axis=0)):
            pulls = correlate(fields, np.hstack([*white[stretches == stretch]]))
            pulls = pulls.reshape(len(fields), -1, len(signs))
            grams = pulls.swapaxes(1, 2) @ pulls
            energies = np.einsum("jik,ik->jk", correlate(grams, signs), signs)
            sums[memberships[:, stretch]] += np.c_[energies, np.einsum("jii->j", grams)]
        for window, inside in enumerate(self._inside(atoms)):
            if inside.any():
                ratios = sums[window, :, :-1] / (sums[window, :, -1:] + 1e-30)
                ratios[:, 0] /= 1 + _LEAK * found[inside].sum() / noise[inside].sum()
                yield window, ratios

    def _under_shifts(
        self,
        coefs: Floats,
        atoms: Floats,
        lead_fields: Floats,
        rng: np.random.Generator,
    ) -> Iterator[tuple[int, Floats]]:
        """Yield ``1 + max |Q z|^2`` of each window's bumps ``z``, over their width's median.

        An average has no trials, so its bumps are shifted around the recording instead.
        """
        left = self._outside(coefs)[:, 0]
        found = np.sum((coefs[:, 0] - left) ** 2, axis=1)
        pulls = correlate(orthonormal_fields(lead_fields, self.basis[:0]), left.T)
        energies, shifts = np.sum(pulls**2, axis=1).T, np.append(0, rng.random(N_DRAWS))
        moved = np.zeros((len(atoms), len(shifts)), int)
        for width in np.unique(atoms[:, 1]):
            family = np.flatnonzero(atoms[:, 1] == width)
            levels = np.median(energies[family], axis=0) + _LEAK * found[family, None]
            energies[family] /= levels + 1e-20
            steps = np.c_[: len(family)] + (shifts * len(family)).astype(int)
            moved[family] = family[steps % len(family)]
        for window, inside in enumerate(self._inside(atoms)):
            if inside.any():
                yield (
                    window,
                    1 + np.array([energies[k].max(axis=0) for k in moved[inside].T]).T,
                )

    @cached_property
    def _search(self) -> PowerSearch:
        person, rng = self.person, np.random.default_rng(0)
        return PowerSearch(
            person["covariances"], person.contrast, person.candidates, rng
        )

    def _changes(self, lead_fields: Floats, rng: np.random.Generator) -> Floats:
        """Return `PowerSearch`'s statistic for a fall and for a rise, over its null mean."""
        contrast = self._search.contrast
        features = self._search.features(lead_fields, self.basis)[1]
        weights = np.c_[contrast.weights, contrast.relabelled(rng, N_DRAWS)]
        lowest, highest = extreme_eigenvalues(features @ weights.astype("f"))
        falls = -lowest * ~self.person["flanks"]
        squares = np.maximum(np.stack([falls, highest], axis=1), 0) ** 2
        return squares / (squares[..., 1:].mean(axis=2, keepdims=True) + 1e-20)

    def topography(self, lead_field: Floats, window: int) -> Floats:
        """Return the one that matches a candidate best in a window, with unit noise."""
        if not self.person.conditions:
            (filters,), (features,) = self._search.features(
                lead_field[None], self.basis
            )
            best = self._search.beamformer(filters, features, rise=bool(window))
            return self._search.topography(best)
        field = orthonormal(self._outside(lead_field[None])[0])
        options, sets = [np.zeros(lead_field.shape[1])], []
        for coefs, atoms in self.person.conditions:
            if (inside := self._inside(atoms)[window]).any() and coefs.shape[1] > 1:
                sets.append(coefs[inside])
            elif inside.any():
                options += [*self._of_bumps(coefs[:, 0], atoms)[inside]]
        options += [self._of_trials(sets, field)] if sets else []
        return max(options, key=lambda z: float(np.sum((field @ z) ** 2)))

    def _of_trials(self, sets: list[Floats], field: Floats) -> Floats:
        """Take the averages along the candidate's main time course, over the standard error.

        That course runs through all conditions, so that none's noise alone chooses it.
        """
        means = np.vstack([one.mean(axis=1) * one.shape[1] ** 0.5 for one in sets])
        course = np.linalg.svd(means @ field.T, full_matrices=False)[0][:, 0]
        parts, variance = np.split(course, np.cumsum([*map(len, sets)])[:-1]), 1e-30
        for part, samples in zip(parts, sets, strict=True):
            noise = np.tensordot(part, samples, 1)
            noise -= noise.mean(axis=0)
            variance += np.sum(
                noise @ self.person.candidates.typical_field_covariance * noise
            ) / (len(noise) - 1)
        return course @ means / np.sqrt(variance)

    def _of_bumps(self, coefs: Floats, atoms: Floats) -> Floats:
        """Scale each by the quieter ones of its width, along dipoles' fields."""
        sizes = np.sum(
            coefs @ self.person.candidates.typical_field_covariance * coefs, axis=1
        )
        variances = [
            np.quantile(sizes[atoms[:, 1] == width], 0.3) for width in atoms[:, 1]
        ]
        return coefs / np.sqrt(np.c_[variances] + 1e-30)
