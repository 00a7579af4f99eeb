"""Which fields in the data stand out from the noise: the test that all methods share.

`search` finds them; this module chooses the measure of the noise, and divides the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from .._common.linalg import Directions, correlate, norms, sample
from .._common.typing import Floats
from .gauges import Residual, Stretch, Trials
from .search import Candidate, Rest, search

MARGIN = 1.25  # over the residual's pull, as a shrunk source leaves some of its own
ABOVE_NOISE = 25.0  # variances; in a given time course the luckiest field has about 15
_BURSTS = 1.6  # times as strong as those in a stretch of background


@dataclass(frozen=True)
class Detection:
    """The data, divided into what stands out and the rest.

    Attributes
    ----------
    fields : shape (n_found, n_channels)
        An orthonormal basis of the fields that stand out, in the order found.
    courses : shape (n_found, n_times)
        The data along them.
    residual : shape (n_channels, n_times)
        The data in all other directions: noise, and the head model's error.
    space : shape (n_channels, n_fields)
        The directions in which sources are seen.
    rest
        The dipoles that were tried, and the noise beside them, within ``space``.
    origin
        Where the noise level came from.
    """

    fields: Floats
    courses: Floats
    residual: Floats
    space: Floats
    rest: Rest
    origin: str

    @property
    def found(self) -> bool:
        return bool(len(self.fields))

    @property
    def best(self) -> Candidate | None:
        """The strongest candidate, significant or not; None if the data are zero."""
        return max(self.rest.taken, key=attrgetter("strength"), default=None)

    @property
    def noise(self) -> Floats:
        """The residual, with the energy that noise has in all directions."""
        size = len(self.residual)
        return self.residual * np.sqrt(size / max(size - len(self.fields), 1))


@dataclass(frozen=True)
class Reference:
    """What a recording shows of its noise besides the fitted samples, whitened.

    Attributes
    ----------
    trials : shape (n, n_channels, n_times) | None
        Samples of the average's noise, from ``nave`` trials.
    stretch : shape (n_channels, n_samples) | None
        Background alone.
    """

    n_times: int
    nave: float = 1
    trials: Floats | None = None
    stretch: Floats | None = None


class Leads:
    """Every dipole's whitened gain; the ``space`` that it fills, and the gain ``within``."""

    def __init__(self, gain: Floats) -> None:
        self.gain, self.space = gain, _field_space(gain)
        self.within = correlate(gain, self.space)
        # Its squares must fit in single precision.
        self.within /= max(self.within.max(), -self.within.min())


def detect(
    data: Floats, leads: Leads, references: Sequence[Reference], guessed: float = 0.0
) -> Detection:
    """Test whitened recordings that lie end to end.

    ``guessed``, from 0 to 1, is how far the whitener is a guess and not a measurement.
    """
    gain, space, seen = leads.gain, leads.space, leads.within
    gauges = [_gauge(reference, space, seen, guessed) for reference in references]
    rest = search(space.T @ data, seen, gauges)
    found = [c.moment @ gain[c.source] for c in rest.standing]
    fields = np.linalg.qr(np.reshape(found, (-1, len(data))).T)[0].T
    courses = fields @ data
    origin = " and ".join(sorted({gauge.origin for gauge in gauges}))
    return Detection(fields, courses, data - fields.T @ courses, space, rest, origin)


def _gauge(known: Reference, space: Floats, gain: Floats, guessed: float) -> Residual:
    """Return the best measure of a recording's noise, in the coordinates of ``space``."""
    if known.stretch is not None:
        stretch = space.T @ known.stretch
        stretch -= stretch.mean(axis=1, keepdims=True)
        bursts = search(stretch, gain, [Residual(stretch.shape[1], guessed)]).taken
        # The second strongest, lest one artefact hide every source.
        strengths = sorted([0.0, 0.0, *(burst.strength for burst in bursts)])
        return Stretch(
            stretch, known.n_times, guessed, max(_BURSTS * strengths[-2], 1.0)
        )
    if known.trials is not None:
        return Trials(space.T.astype("f") @ known.trials, known.nave, guessed)
    return Residual(known.n_times, guessed)


def _field_space(gain: Floats) -> Floats:
    """Return the gain's directions; or all, if those are too few to tell the noise."""
    some = sample(gain).astype(float)
    some /= np.maximum(norms(some), 1e-30)[:, None, None]
    space = Directions.of(some).holding(0.995)
    return space if space.shape[1] >= 24 else np.eye(gain.shape[2])
