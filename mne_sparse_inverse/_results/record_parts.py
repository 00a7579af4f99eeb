"""TODO."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._utils.typing import Floats, Indices
from .coordinates import HEAD, CoordinateFrame


@dataclass(frozen=True, repr=False)
class NoiseSummary:
    """What a fit took the noise to be.

    Attributes
    ----------
    channels : list of str
        The channels that were fitted.
    dropped : dict
        Why each other MEG or EEG channel of the data was not, by name.
    rank : int
        The number of directions in sensor space that were fitted.
    n_noiseless : int
        The number of further ones that were left out for having nearly no noise.
    covariance : "noise_cov" | "trials" | "noise_span" | "head model"
        Where the noise's correlations between channels came from.
    level : "residual" | "trials" | "noise_span"
        Where its level, at each time and frequency, came from.
    ratio : float | None
        The variance of all that is not a source, over that of ``noise_cov / nave``. None
        if no covariance was given.
    eyes : float | None
        The share, 0 to 1, of the whitened data's energy that was set aside as the eyes'.
        None in a fit that was saved before format 3.
    """

    channels: list[str]
    dropped: dict[str, str]
    rank: int
    n_noiseless: int
    covariance: str
    level: str
    ratio: float | None
    eyes: float | None = None

    def __repr__(self) -> str:
        facts = [f"{len(self.channels)} channels of rank {self.rank}"]
        if self.n_noiseless:
            facts[0] += f" (without {self.n_noiseless} nearly noiseless)"
        facts += [f"covariance from {_article(self.covariance)}"]
        facts += [f"level from {_article(self.level)}"]
        if self.ratio is not None:
            facts[-1] += f", {self.ratio:.2g} times noise_cov's variance"
        if self.eyes:
            facts += [f"{self.eyes:.0%} set aside as the eyes'"]
        n_shown = 4  # dropped channels in the repr
        if self.dropped:
            some = [f"{n} ({why})" for n, why in list(self.dropped.items())[:n_shown]]
            more = len(self.dropped) - len(some)
            facts += [f"dropped {', '.join(some)}{f' and {more} more' * bool(more)}"]
        return f"<NoiseSummary | {'; '.join(facts)}>"


@dataclass(frozen=True)
class EmptyReason:
    """Why a fit is empty. Its fields are part of the saved format.

    Attributes
    ----------
    reason
        In sentences, in which ``{place}`` stands for the best candidate's.
    center, p_value
        The best candidate's, if there was any; in head coordinates.
    """

    reason: str
    center: Floats | None = None
    p_value: float | None = None


def _article(origin: str) -> str:
    return origin if origin.startswith("noise_") else f"the {origin}"


@dataclass(frozen=True, repr=False)
class Event:
    """One patch, active in one time window.

    Attributes
    ----------
    center : array, shape (3,)
        The middle of the patch, in head coordinates, in m.
    tmin, tmax : float
        The window, in s; for a list of Evoked, in the first of them.
    strength : float
        The peak over time of its sources' summed magnitudes, in A·m.
    vertices : list of array
        The patch's sources, one array for each source space, as in an estimate.
    """

    center: Floats
    tmin: float
    tmax: float
    strength: float
    vertices: list[Indices]
    _frame: CoordinateFrame = HEAD

    def __repr__(self) -> str:
        span = f"{1e3 * self.tmin:.0f} to {1e3 * self.tmax:.0f} ms"
        where = self._frame.words(self.center)
        return f"<Event | at {where}, {span}, {1e9 * self.strength:.3g} nAm>"


@dataclass(frozen=True)
class SourceTFR:
    """The Gabor coefficients of the active sources at one scale.

    Attributes
    ----------
    coefs : complex array, shape (n_active, n_orient, n_freqs, n_steps)
        In A·m, laid out as by :func:`mne.time_frequency.stft`. Summed over scales,
        their :func:`~mne.time_frequency.istft` is the time course: along the normal
        if ``n_orient`` is 1, else along the head's x, y and z.
    freqs : array, shape (n_freqs,)
        In Hz.
    times : array, shape (n_steps,)
        The centres of the windows, in s.
    wsize : int
        The window length, in samples.
    tstep : int
        The hop, in samples.
    """

    coefs: NDArray[Any]
    freqs: Floats
    times: Floats
    wsize: int
    tstep: int

    @property
    def magnitude(self) -> Floats:
        """The norm over orientations, shape (n_active, n_freqs, n_steps)."""
        return np.linalg.norm(self.coefs, axis=1)
