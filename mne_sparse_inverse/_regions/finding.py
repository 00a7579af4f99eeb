"""A region in the form in which a fit stores it. `Region` is its public form."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._results.courses import main_component, total_moment
from .._results.record import Record
from .._utils.linalg import predict, unit
from .._utils.typing import Floats, Indices


@dataclass(frozen=True)
class Finding:
    """One region of an estimate. Its fields are part of the saved format.

    Attributes
    ----------
    members
        The indices of the active sources that give the region's time course and its
        share of the data.
    core
        The indices of the members that give its outline and its name. They lie in one
        source space.
    center, p_value, confidence_radius, area_interval, twin
        As in `Region`.
    pair_is_ambiguous
        Whether the data cannot tell a mirrored pair from one source between the two.
    onsets : shape (n_conditions, 1 + n_draws)
        The estimated onset in s, followed by random draws of it, with NaN where there
        is none. The draws of all regions correspond, so their differences are draws of
        the lag.
    condition_p_values, moment_interval
        As in `Region`.
    dipole_filter : shape (3, n_channels)
        The map from the region's field to its net moment in head coordinates, in A·m. None
        for a change in power, and before format 5.
    likely_sources, probabilities : shape (n_likely,)
        The indices, among all sources, of those that may be nearest to the true centre, and
        the probability of each.
    area
        The area in m², if the method has a posterior for it.
    """

    members: Indices
    core: Indices
    center: Floats
    p_value: float | None = None
    confidence_radius: float | None = None
    area_interval: tuple[float, float] | None = None
    twin: int | None = None
    pair_is_ambiguous: bool | None = None
    onsets: Floats | None = None
    condition_p_values: tuple[float, ...] | None = None
    moment_interval: tuple[float, float] | None = None
    dipole_filter: Floats | None = None
    likely_sources: Indices | None = None
    probabilities: Floats | None = None
    area: float | None = None

    def course(self, record: Record) -> Floats:
        """Return the dominant time course of the region's field, with unit norm."""
        return main_component(record, self.members).course

    def net_vectors(self, record: Record) -> Floats | None:
        """Return the net moment, shape (3, n_times), or None without a `dipole_filter`."""
        if self.dipole_filter is None:
            return None
        weights = record.fields[self.members] @ self.dipole_filter.T
        return predict(weights, record.moments[self.members])

    def orientation(self, record: Record) -> Floats | None:
        """Return the unit direction of the net moment in the region's dominant time course.

        Its largest component is positive. Neither the wall of a sulcus that a method chose nor
        the polarity of a peak can then change the sign of a time course.
        """
        vectors = self.net_vectors(record)
        return None if vectors is None else self._direction_of(vectors, record)

    def _direction_of(self, vectors: Floats, record: Record) -> Floats:
        direction = unit(vectors @ self.course(record))
        return direction * np.sign(direction[np.argmax(abs(direction))])

    def moment(self, record: Record) -> Floats:
        """Return the net moment along `orientation` in A·m, with all conditions end to end.

        Without a `dipole_filter`, it is the `total_moment` of the members.
        """
        if (vectors := self.net_vectors(record)) is not None:
            return self._direction_of(vectors, record) @ vectors
        moments = record.sources.signed(record.moments[self.members], self.members)
        return total_moment(moments, self.course(record))

    def size(self, record: Record) -> float:
        """Return the norm of the region's whitened field along its dominant time course."""
        return main_component(record, self.members).amplitude


def owners_of(record: Record, findings: list[Finding]) -> Indices:
    """Return the index of each active source's region, shape (n_active,).

    A source that is in no region goes to the one with the nearest centre. In a focal
    fit, or one without regions, each source is a group of its own.
    """
    if not (record.extended and findings):
        return np.arange(len(record.positions))
    owners = KDTree([finding.center for finding in findings]).query(record.positions)[1]
    for index, finding in enumerate(findings):
        owners[finding.members] = index
    return owners


def shares_of(record: Record, findings: list[Finding]) -> Floats:
    """Return each region's share of the whitened data's energy, shape (n_regions,).

    A region that only cancels the excess of another has a negative share, which is set
    to zero. The shares are then scaled down, if need be, so that they add up to no more
    than the fit explains.
    """
    shares = np.maximum(
        [record.shares[finding.members].sum() for finding in findings], 0.0
    )
    whole = max(record.explained_variance, 0.0)
    return shares * whole / shares.sum() if shares.sum() > whole else shares
