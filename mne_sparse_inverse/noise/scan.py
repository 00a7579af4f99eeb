"""Where one source may lie: the posterior of a dipole that stands in for it.

The constants are calibrated on the errors of `simulation.wrong_forward`, by
``benchmarks/accuracy.py``.
"""

import numpy as np

from .._common.linalg import correlate
from .._common.typing import Floats

_BLUR = 0.01  # of the field's energy: the head model's error in any one direction
_MISFIT = 0.2  # the same, of what the best dipole leaves beyond the noise
TEMPER = 3.0  # on the noise's variance, as real noise and errors resemble sources
_SPREAD = 1.36  # the 90% radius over the posterior's root mean square distance
_MISPLACED = 0.0035  # m, from coregistration and the skull
_MISPLACED_MEG = 0.006  # more, as electrodes at least stay on the scalp
_UNSEEN = 0.085  # m, times the share of a magnetic field that no dipole gives
_MOST_UNSEEN = 0.18  # a larger share is real noise
_BETWEEN = 0.5  # of the distance between sources


def beside(others: Floats, data: Floats) -> Floats:
    """Return data without some fields, given as rows, whose amplitudes are left free."""
    return data - others.T @ np.linalg.lstsq(others.T, data)[0]


def explained(gain: Floats, others: Floats, data: Floats) -> Floats:
    """Return the energy that each dipole, free to turn, explains `beside` other fields."""
    gain = gain.astype(float)
    gram = gain @ gain.swapaxes(1, 2)
    overlaps = correlate(gain, np.linalg.qr(others.T)[0])
    ridge = 1e-4 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-20
    gram += ridge * np.eye(gain.shape[1]) - overlaps @ overlaps.swapaxes(1, 2)
    pulls = correlate(gain, beside(others, data))
    return np.sum(pulls * np.linalg.solve(gram, pulls), axis=(1, 2))


class Scan:
    """How well each of some dipoles explains one source's field.

    Parameters
    ----------
    gain : shape (n_dipoles, n_orient, n_fields)
        Whitened, in any unit.
    places : shape (n_dipoles, 3)
        Where they are.
    components : shape (n_fields, n_components)
        The data, with noise of unit variance.
    own, others : shape (n, n_fields)
        This source's fields, which pick its time courses; and the other sources'.
    """

    def __init__(
        self,
        gain: Floats,
        places: Floats,
        components: Floats,
        own: Floats,
        others: Floats,
    ) -> None:
        components = beside(others, components)
        seen = components @ np.linalg.qr((own @ components).T)[0]
        self.explained = explained(gain, others, seen)
        self.places, self.best = places, int(np.argmax(self.explained))
        self.energy = float(np.sum(seen**2))
        size = max(len(seen) - len(others), 1) * seen.shape[1]
        misfit = max(self.energy - self.explained[self.best], size)
        self.variance, self.excess = misfit / size, misfit - size

    def _posterior(self, variance: float, penalties: Floats | float = 0.0) -> Floats:
        costs = penalties - self.explained / variance
        odds = np.exp((costs.min() - costs) / 2)
        return odds / odds.sum()

    def centre(self, guess: Floats, slack: float, magnetic: bool) -> Floats:
        """Return the posterior mean, from a guess with some deviation along each axis.

        That is ``slack`` in MEG, and twice it in EEG, which tells less of a source's shape.
        """
        slack *= 1 if magnetic else 2
        penalties = np.sum((self.places - guess) ** 2, axis=1) / slack**2
        variance = self.variance + _BLUR * self.energy + _MISFIT * self.excess
        return self._posterior(variance, penalties) @ self.places

    def radius(self, centre: Floats, magnetic: bool) -> float:
        """Return the distance from a centre that holds the true one nine times in ten.

        MEG misses much of a source that spans a fold, so there a field that is unlike a
        dipole's warns of a larger error.
        """
        squares = np.sum((self.places - centre) ** 2, axis=1)
        spread = np.sqrt(self._posterior(TEMPER * self.variance) @ squares)
        steps = np.linalg.norm(self.places - self.places[self.best], axis=1)
        unlike = np.sqrt(self.excess / max(self.energy, 1.0))
        errors = [
            _SPREAD * spread,
            _BETWEEN * np.sort(steps)[:3].max(),
            _MISPLACED_MEG if magnetic else _MISPLACED,
            magnetic * _UNSEEN * min(unlike, _MOST_UNSEEN),
        ]
        return float(np.linalg.norm(errors))
