"""Match the data against pairs of a dipole and a cosine atom, and test the best.

The best pair's field is projected out, and its energy is compared with the noise by F
tests, corrected for their number. That repeats while something stands out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import fdtrc, fdtri

from .._common.linalg import correlate, inverses
from .._common.typing import Floats, Indices
from .gauges import Level, Residual

_SIGNIFICANCE = 0.02
_TESTS_PER_FIELD = 20  # independent dipoles, for each direction in sensor space
_FEWEST_ATOMS = 8  # as counted: with fewer, freer dipoles make up for them
_MOST = 12  # fields
_PATIENCE = 3  # fields that may fail in a row, as sources that are left mask each other
_SHORTLIST = 32  # atoms, by each of three scores, that are matched against all dipoles
# The share of a source's energy that a wrong head model lets a second dipole explain.
_LEAST_ERROR, _MOST_ERROR = 0.02, 0.15


@dataclass(frozen=True)
class Candidate:
    """A dipole, and how it fared.

    Attributes
    ----------
    source, moment
        Where it is, and its direction, shape (n_orient,).
    atom
        The one that it was matched in.
    sample
        The middle of the window in which it stands out most.
    strength
        Its amplitude there, over the one that would just be significant.
    """

    source: int
    moment: Floats
    atom: int
    sample: int = 0
    strength: float = 0.0


def search(data: Floats, gain: Floats, gauges: Sequence[Residual]) -> "Rest":
    """Return the dipoles that were tried, and what they leave of recordings end to end."""
    scene = _Scene(data, gain, gauges)
    rest, n_found = Rest(scene, []), 0
    most = np.clip(len(data) // 3, 1, _MOST)
    while len(rest.taken) < min(most, n_found + _PATIENCE):
        new = rest.best_pair()
        if new is None:
            break
        rest = Rest(scene, [*rest.taken, new]).rearranged()
        # Sources that are active together mask each other, so all are tested again.
        rest.taken = [rest.tested(index) for index in range(len(rest.taken))]
        passed = [n for n, one in enumerate(rest.taken, 1) if one.strength >= 1]
        n_found = max(passed, default=0)
    return rest


def model_error(before: Floats, rest: Floats) -> Floats:
    """Return the energy that earlier sources may leave for one more dipole to explain.

    The more that this dipole leaves too, the worse the head model evidently is.
    """
    return np.clip(2 * rest, _LEAST_ERROR * before, _MOST_ERROR * before)


class _Scene:
    """The atoms of all recordings side by side, and the dipoles."""

    def __init__(self, data: Floats, gain: Floats, gauges: Sequence[Residual]) -> None:
        self.gain, self.gauges = gain, gauges
        parts, first_sample, first_atom = [], 0, 0
        for atoms in (gauge.atoms for gauge in gauges):
            firsts, sizes = atoms.bands()
            coefs = atoms.analysis(data[:, first_sample : first_sample + atoms.n_times])
            middles = first_sample + atoms.starts + atoms.widths // 2
            parts.append((coefs, middles, first_atom + firsts, sizes))
            first_sample += atoms.n_times
            first_atom += len(middles)
        self.coefs, self.middles, self.firsts, self.sizes = map(
            np.hstack, zip(*parts, strict=True)
        )
        self.stops = np.cumsum([len(gauge.atoms.starts) for gauge in gauges])[:-1]
        # The ridge spares directions that are nearly silent, or nearly taken out.
        gram = (gain @ gain.swapaxes(1, 2)).astype(float)
        trace = np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-20
        self.gram = 1.03 * gram + 0.002 * trace * np.eye(gain.shape[1])

    def basis(self, dipoles: Sequence[Candidate]) -> Floats:
        """Return their fields as columns, each made orthonormal to the earlier ones."""
        fields = [dipole.moment @ self.gain[dipole.source] for dipole in dipoles]
        return np.linalg.qr(np.reshape(fields, (-1, len(self.coefs))).T)[0]

    def match(self, basis: Floats, atoms: Indices) -> tuple[list[Candidate], Floats]:
        """Return each atom's best dipole beside a basis, and the share that it explains."""
        coefs = self.coefs[:, atoms] - basis @ (basis.T @ self.coefs[:, atoms])
        coefs /= np.linalg.norm(coefs, axis=0) + 1e-300
        overlaps, pulls = np.split(
            correlate(self.gain, np.hstack([basis, coefs])), [basis.shape[1]], axis=2
        )
        inverse = inverses(self.gram - overlaps @ overlaps.swapaxes(1, 2))
        moments = inverse.astype(pulls.dtype, order="C") @ pulls
        shares = np.einsum("jok,jok->jk", pulls, moments)
        best = [
            Candidate(int(source), moments[source, :, column].astype(float), int(atom))
            for column, (source, atom) in enumerate(
                zip(shares.argmax(axis=0), atoms, strict=True)
            )
        ]
        return best, shares.max(axis=0)


class Rest:
    """What some dipoles leave of a scene."""

    def __init__(self, scene: _Scene, taken: list[Candidate]) -> None:
        self.scene, self.taken, self.basis = scene, taken, scene.basis(taken)
        courses = self.basis.T @ scene.coefs
        self.coefs = scene.coefs - self.basis @ courses
        self.seen, self.left = courses**2, np.sum(self.coefs**2, axis=0)
        self.size = max(len(self.coefs) - len(taken), 1)

    @property
    def standing(self) -> list[Candidate]:
        return [one for one in self.taken if one.strength >= 1]

    @cached_property
    def levels(self) -> list[Level]:
        pairs = zip(
            self.scene.gauges, np.split(self.coefs, self.scene.stops, 1), strict=True
        )
        return [gauge.level(coefs, self.size) for gauge, coefs in pairs]

    def best_pair(self) -> Candidate | None:
        """Return the dipole that stands out most in any atom, if any explains something."""
        usual = np.concatenate([level.usual for level in self.levels])
        before, left = self.seen.sum(axis=0), self.left
        scores = [
            left / (self.size * usual + s * before) for s in (_LEAST_ERROR, _MOST_ERROR)
        ]
        # Where a waveform has a single place, its usual level holds the source too.
        scores.append(left - _LEAST_ERROR * before)
        atoms = np.unique([np.argsort(-score)[:_SHORTLIST] for score in scores])
        dipoles, shares = self.scene.match(self.basis, atoms)
        seen, rest = shares * left[atoms], (1 - shares) * left[atoms]
        noise = np.clip(rest / self.size, (1 - shares) * usual[atoms], 4 * usual[atoms])
        best = np.argmax((seen - model_error(before[atoms], rest)) / (noise + 1e-300))
        return dipoles[best] if shares[best] > 1e-6 else None

    def rearranged(self) -> "Rest":
        """Move the dipoles that are active with the newest, which had to stand in for it."""
        taken, moved = list(self.taken), False
        for index, one in enumerate(taken[:-1]):
            if self.seen[-1, one.atom] > _MOST_ERROR * self.left[one.atom]:
                for which in (index, len(taken) - 1):
                    others = self.scene.basis(taken[:which] + taken[which + 1 :])
                    (new,), _ = self.scene.match(others, np.array([taken[which].atom]))
                    taken[which] = replace(
                        taken[which], source=new.source, moment=new.moment
                    )
                moved = True
        return Rest(self.scene, taken) if moved else self

    def tested(self, index: int) -> Candidate:
        """Return a dipole with its strength, unless it has been stronger before."""
        scene, one = self.scene, self.taken[index]
        if one.strength >= 1:
            return one
        ratios, dofs = self._ratios(self.basis[:, index], self.seen[: index + 1])
        kinds, which = np.unique(scene.sizes + 1j * dofs, return_inverse=True)
        needed = fdtri(kinds.real, kinds.imag, 1 - _SIGNIFICANCE / self._n_tests)
        strengths = np.sqrt(ratios / needed[which])
        best = np.argmax(strengths)
        if not strengths[best] > one.strength:
            return one
        sample = int(scene.middles[scene.firsts[best]])
        return replace(one, sample=sample, strength=float(strengths[best]))

    def p_values(self, fields: Floats) -> Floats:
        """Return how often noise would give any dipole as much as each field adds.

        They are rows, and each is tested beside the earlier ones. Beyond as many as the
        search would try, the noise cannot be told from them, and they get one.
        """
        basis = np.linalg.qr(fields[:_MOST].T)[0]
        seen, chances = (basis.T @ self.scene.coefs) ** 2, np.ones(len(fields))
        for index, field in enumerate(basis.T):
            ratios, dofs = self._ratios(field, seen[: index + 1])
            chances[index] = self._n_tests * fdtrc(self.scene.sizes, dofs, ratios).min()
        return np.minimum(chances, 1)

    def _ratios(self, field: Floats, seen: Floats) -> tuple[Floats, Floats]:
        """Return the F statistic along a field in each band, and the noise's dof.

        The last row of ``seen`` is the atoms' energy along it; the others, earlier fields'.
        """
        scene = self.scene
        parts = zip(
            scene.gauges, np.split(seen[-1], scene.stops), self.levels, strict=True
        )
        variance, dof = np.hstack([g.along(field, s, v) for g, s, v in parts])
        excess = seen[-1] - model_error(seen[:-1].sum(axis=0), self.left)
        total = np.concatenate([[0], np.cumsum(np.maximum(excess, 0) / variance)])
        means = (total[scene.firsts + scene.sizes] - total[scene.firsts]) / scene.sizes
        return np.maximum(means, 0), np.round(dof[scene.firsts + scene.sizes // 2])

    @property
    def _n_tests(self) -> float:
        n_sources, n_orient, n_fields = self.scene.gain.shape
        n_dipoles = min(_TESTS_PER_FIELD * n_fields, n_sources * n_orient**3)
        n_atoms = sum(level.live.sum() for level in self.levels)
        return float(n_dipoles * max(n_atoms, _FEWEST_ATOMS))
