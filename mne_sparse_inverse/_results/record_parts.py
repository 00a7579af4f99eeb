"""The small parts of a `Record`: noise summary, checks, reason for an empty fit, and others.

The warnings about an empty fit and about a failed check are defined here too.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._utils.messages import Remedy
from .._utils.typing import Floats, Indices
from .coordinates import HEAD, CoordinateFrame


class EmptyEstimateWarning(RuntimeWarning):
    """The warning that a fit found no source, so that its estimate is empty."""


class FailedCheckWarning(RuntimeWarning):
    """The warning that a fit failed one of its checks. It starts with "Check failed: "."""


@dataclass(frozen=True)
class Check:
    """The outcome of one check of a fit. Its public fields are part of the saved format.

    Attributes
    ----------
    name
        The name of the check, such as ``"residual"``.
    region
        The index of the region that was checked, or None for the whole fit.
    passed
        Whether the fit passed.
    value
        What the check measured.
    message
        The outcome in sentences and, after a failure, what to try. ``{place}`` stands
        for ``center``.
    center : shape (3,)
        The position that the message refers to, if any, in head coordinates, in m.
    _remedies
        What ``message`` advises. It is not saved, because only a new fit warns.
    """

    name: str
    region: int | None
    passed: bool
    value: float
    message: str
    center: Floats | None = None
    _remedies: tuple[Remedy, ...] = field(default=(), compare=False)


@dataclass(frozen=True, repr=False)
class NoiseSummary:
    """A summary of the noise model that a fit used.

    Attributes
    ----------
    channels : list of str
        The channels that were fitted.
    dropped : dict
        The name of each other MEG or EEG channel, with the reason why it was not
        fitted.
    rank : int
        The number of directions in sensor space that were fitted.
    n_noiseless : int
        The number of further directions that were left out for having nearly no noise.
    covariance : "noise_cov" | "trials" | "noise_span" | "head model"
        Where the noise's correlations between channels came from.
    level : "residual" | "trials" | "noise_span"
        Where the noise level, at each time and frequency, came from.
    ratio : float | None
        The variance of the data that no source explains, divided by the variance that
        ``noise_cov / nave`` predicts. None if no covariance was given.
    eyes : float | None
        The share, 0 to 1, of the whitened data's energy that was removed as ocular
        artefacts. None in a fit that was saved before format 3.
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
        facts += [f"covariance from {_with_article(self.covariance)}"]
        facts += [f"level from {_with_article(self.level)}"]
        if self.ratio is not None:
            facts[-1] += f", {self.ratio:.2g} times noise_cov's variance"
        if self.eyes:
            facts += [f"{self.eyes:.0%} set aside as the eyes'"]
        n_shown = 4  # The repr names only this many dropped channels.
        if self.dropped:
            some = [f"{n} ({why})" for n, why in list(self.dropped.items())[:n_shown]]
            dropped = f"dropped {', '.join(some)}"
            if n_more := len(self.dropped) - len(some):
                dropped += f" and {n_more} more"
            facts.append(dropped)
        return f"<NoiseSummary | {'; '.join(facts)}>"


@dataclass(frozen=True)
class EmptyReason:
    """The explanation of why a fit is empty. Its public fields are part of the saved format.

    Attributes
    ----------
    reason
        The explanation in sentences. It starts in lower case, and ``{place}`` stands
        for the position of the best candidate.
    center : shape (3,)
        The position of the best candidate, if there was one, in head coordinates, in m.
    p_value
        The p-value of that candidate.
    _remedies
        What ``reason`` advises, beyond what `remedies` adds for a best candidate. It is
        not saved, because only a new fit warns.
    """

    reason: str
    center: Floats | None = None
    p_value: float | None = None
    _remedies: tuple[Remedy, ...] = field(default=(), compare=False)

    @property
    def remedies(self) -> tuple[Remedy, ...]:
        """The remedies for the warning. ``n_regions`` is one if there is a candidate."""
        if self.center is None:
            return self._remedies
        return (Remedy.SET_N_REGIONS, *self._remedies)


def _with_article(origin: str) -> str:
    """Put "the" before the origin of a noise estimate, unless that names a parameter."""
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
        where = self._frame.format_position(self.center)
        return f"<Event | at {where}, {span}, {1e9 * self.strength:.3g} nAm>"


@dataclass(frozen=True)
class SourceTFR:
    """The Gabor coefficients of the active sources at one scale.

    Attributes
    ----------
    coefs : complex array, shape (n_active, n_orient, n_freqs, n_steps)
        The coefficients in A·m, laid out as by :func:`mne.time_frequency.stft`. Summed over
        scales, their :func:`~mne.time_frequency.istft` is the time course. It lies along
        the normal if ``n_orient`` is 1, and otherwise along the head's x, y and z.
    freqs : array, shape (n_freqs,)
        The frequencies, in Hz.
    times : array, shape (n_steps,)
        The centres of the windows, in s.
    wsize : int
        The window length, in samples.
    tstep : int
        The step from one window to the next, in samples.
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


class MainComponent(NamedTuple):
    """The leading term of the singular value decomposition of some sources' whitened field.

    Attributes
    ----------
    course : shape (n_times,)
        The dominant time course, with unit norm and with all conditions end to end.
    amplitude
        The norm of the field along that course.
    total_energy
        The squared norm of the whole field.
    """

    course: Floats
    amplitude: float
    total_energy: float
