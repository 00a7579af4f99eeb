"""The posterior distribution of a region's equivalent dipole.

It gives the region's radius, its likely parcels, its net moment and that moment's interval, in
the same way for every method. The data's topography ``b`` in the region's time course, with the
other regions and the artefacts projected out, is modelled as::

    b = G_i q + noise,    q ~ N(0, tau^2 I),    true centre = r_i + displacement

``G_i`` is the lead field at the position ``r_i``, which may be any in the source space. The
moment ``q`` is integrated out. The noise includes the part of the head model's error that no
dipole explains. The other part moves the dipole and scales its moment without any misfit, so
the data cannot show it, and `HeadErrors` states its size.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import chndtr, ndtr, softmax

from .._adapter.coverage import UNCOVERED_GAP
from .._adapter.measurement import MeasurementModel
from .._anatomy.bundled import AVERAGE_SUBJECTS
from .._detection.candidates import Candidates
from .._detection.likelihood import ERROR_DOF, Likelihood
from .._results.record import Record
from .._utils.typing import Floats, Indices

# The probability that a radius or an interval holds.
_CONFIDENCE = 0.9
# An orientation counts as silent below this share of the energy of a lead field. An error of
# the head model in that direction would pass for a moment larger than the true one.
_SILENT_SHARE = 0.02
# A moment of random direction has a uniform cosine with the radial axis. That of a patch is
# more often radial, as the walls of its sulci cancel, so the uniform cosine is raised to this
# power.
_RADIAL_SKEW = 2 / 3
# The number of the likeliest positions that stand for a posterior in a sum over positions.
_MOST_POSITIONS = 400


@dataclass(frozen=True)
class HeadErrors:
    """How far an ordinary, imperfect head model moves a dipole and scales its moment.

    The values are calibrated on real skulls whose conductivity lies between 0.003 and
    0.02 S/m, with errors of coregistration and of the electrodes' placement.

    Attributes
    ----------
    displacement
        The standard deviation of the position along each axis, in m.
    scaling
        The standard deviation of the moment's logarithm.
    """

    displacement: float
    scaling: float

    @classmethod
    def of(cls, record: Record, model: MeasurementModel) -> Self:
        """Return the errors for a fit's sensors, and for its own head or a template."""
        sources, cap = record.sources, record.cap
        if model.has_meg:
            return cls(0.006 if sources.template else 0.0035, 0.16)
        if not sources.template:
            return cls(0.0022, 0.35)
        # A template that the user has scaled was fitted to a digitisation.
        digitised = cap.digitised if cap else sources.subject not in AVERAGE_SUBJECTS
        return cls(0.008 if digitised else 0.01, 0.39)


def dipole_filter(lead_fields: Floats) -> Floats:
    """Return the matrices that take a field to a dipole's moment, without a silent part.

    ``lead_fields`` and the result have the shape (..., n_orient, n_directions). This is the
    pseudo-inverse, which fades out orientations below `_SILENT_SHARE`.
    """
    grams = lead_fields @ lead_fields.swapaxes(-1, -2)
    limits = _SILENT_SHARE * np.einsum("...oo->...", grams)[..., None, None] + 1e-100
    identity = np.eye(grams.shape[-1])
    return np.linalg.solve(grams @ grams + limits**2 * identity, grams @ lead_fields)


def position_probabilities(
    likelihood: Likelihood,
    candidates: Candidates,
    nuisance: Floats,
    gaps: Floats,
    prior_costs: Floats | float,
) -> Floats:
    """Return the probability of a dipole at each candidate, given one topography.

    Parameters
    ----------
    likelihood
        The likelihood of the topography.
    candidates
        The dipoles.
    nuisance : shape (n_nuisance, n_directions)
        The fields that are projected out.
    gaps : shape (n_candidates,)
        The `sensor_gaps`. The sensors see only the flank of an uncovered source's field, which
        is the part that a head model gets least right, so its misfit counts less.
    prior_costs : shape (n_candidates,)
        Minus twice the logarithm of each position's prior probability; zero if it is flat.
    """
    # The prior expects a typical orientation to give the topography's energy.
    energy = ERROR_DOF * likelihood.misfit(nuisance)
    lead_fields = likelihood.weighted(candidates.gain, ridge=1 / max(energy, 1))
    costs = ERROR_DOF * likelihood.scan(lead_fields, nuisance)[0].astype(float)
    costs = (costs - costs.min()) / (1 + (gaps / UNCOVERED_GAP) ** 2)
    return softmax(-(costs + prior_costs) / 2)


def likeliest(probabilities: Floats) -> tuple[Indices, Floats]:
    """Return up to `_MOST_POSITIONS` indices that stand for a distribution, and their weights.

    Improbable positions are thinned out by systematic resampling, so a wide tail keeps its
    mass.
    """
    cumulative = np.cumsum(probabilities) * _MOST_POSITIONS
    steps = np.diff(np.floor(cumulative + 0.5), prepend=0)
    kept = np.flatnonzero(steps)
    weights = np.maximum(probabilities[kept], 1 / _MOST_POSITIONS)
    return kept, weights / weights.sum()


@dataclass(frozen=True)
class TrueCentre:
    """The distribution of a region's true centre, as a mixture of Gaussians.

    Attributes
    ----------
    positions : shape (n_positions, 3)
        The positions that the dipole may have, in head coordinates, in m.
    probabilities : shape (n_positions,)
        The probability of each.
    deviation
        The standard deviation of the true centre about the dipole along each axis, in m.
    """

    positions: Floats
    probabilities: Floats
    deviation: float

    def radius(self, centre: Floats) -> float:
        """Return the radius, in m, of the sphere about ``centre`` that holds 90%."""
        likely = self.probabilities > 1e-7
        offsets = (
            cdist([centre], self.positions[likely], "sqeuclidean")[0]
            / self.deviation**2
        )
        # The distances are gathered in bins, as the distribution function is slow.
        bins = np.round(20 * np.sqrt(offsets)).astype(int)
        weights = np.bincount(bins, self.probabilities[likely])
        used = np.flatnonzero(weights)
        offsets = (
            np.bincount(bins, self.probabilities[likely] * offsets)[used]
            / weights[used]
        )

        def excess(ratio: float) -> float:
            return float(weights[used] @ chndtr(ratio**2, 3, offsets)) - _CONFIDENCE

        return self.deviation * float(
            brentq(excess, 0, np.sqrt(offsets.max()) + 4, rtol=1e-9)
        )

    def on_sources(self, positions: Floats) -> tuple[Indices, Floats]:
        """Return the indices of the ``positions`` that may be nearest, with probabilities."""
        kept, weights = likeliest(self.probabilities)
        squares = cdist(self.positions[kept], positions, "sqeuclidean").astype("f")
        probabilities = weights @ softmax(squares / (-2 * self.deviation**2), axis=1)
        likely = np.flatnonzero(probabilities > 1e-6)
        return likely, probabilities[likely].astype("f")


def net_moment(
    lead_fields: Floats,
    axes: Floats,
    probabilities: Floats,
    field: Floats,
    error: float,
) -> tuple[Floats, tuple[float, float]]:
    """Return the filter that gives a region's net moment, and the factors of its interval.

    The filter, shape (3, n_directions), is the posterior mean of `dipole_filter`. The interval
    is the shortest on a logarithmic scale that holds 90%. It allows for the dipole's position,
    for ``error``, and for a silent part of the moment, whose size follows `_RADIAL_SKEW`.

    Parameters
    ----------
    lead_fields : shape (n_positions, n_orient, n_directions)
        The lead fields per A·m at the dipole's likely positions.
    axes : shape (n_positions, n_orient, 3)
        The directions of their rows.
    probabilities : shape (n_positions,)
        The probability of each position.
    field : shape (n_directions,)
        The region's field.
    error
        The standard deviation of the moment's logarithm from the noise and the head model.
    """
    filters = dipole_filter(lead_fields)
    n_silent = probabilities @ (
        axes.shape[1] - np.einsum("joc,joc->j", filters, lead_fields)
    )
    filters = axes.swapaxes(1, 2) @ filters
    mean_filter = np.tensordot(probabilities, filters, 1)
    sizes = np.linalg.norm(filters @ field, axis=1) + 1e-100
    logs = np.log(sizes / (np.linalg.norm(mean_filter @ field) + 1e-100))
    mean = probabilities @ logs
    deviation = np.sqrt(probabilities @ (logs - mean) ** 2 + error**2)

    # These are quantiles of the cosine between the moment and a silent axis.
    cosines = ((np.arange(50) + 0.5) / 50) ** _RADIAL_SKEW
    centres = mean + np.log1p(n_silent * cosines**2 / (1 - cosines**2)) / 2
    grid = np.linspace(mean - 4 * deviation, centres[-1] + 4 * deviation, 300)
    cumulative = ndtr((grid[:, None] - centres) / deviation).mean(axis=1)
    tails = np.linspace(0, 1 - _CONFIDENCE, 201)[1:-1]
    lows, highs = (
        np.interp(tails + step, cumulative, grid) for step in (0, _CONFIDENCE)
    )
    best = np.argmin(highs - lows)
    return mean_filter, (float(np.exp(lows[best])), float(np.exp(highs[best])))
