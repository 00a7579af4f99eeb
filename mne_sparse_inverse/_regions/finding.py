"""A source as a fit stores it. `Region` is its public face."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._results.courses import main_course, total_moment
from .._results.record import Record
from .._utils.typing import Floats, Indices


@dataclass(frozen=True)
class Finding:
    """One source, as far as the data tell, and how sure they are: see `Region`.

    Its fields are part of the saved format.

    Attributes
    ----------
    members
        The active sources that give its time course and its share of the data.
    core
        Those that give its outline and its name. They lie in one source space.
    pair_is_ambiguous
        Whether the data cannot tell a mirrored pair from one source between them.
    onsets : shape (n_conditions, 1 + n_draws)
        In s: its own, and then draws of it, which all regions share. NaN where there is none.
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

    def course(self, record: Record) -> Floats:
        """Return the time course, of unit norm, of its main field."""
        return main_course(record, self.members)

    def moment(self, record: Record) -> Floats:
        """Return its total moment, in all conditions end to end."""
        moments = record.sources.signed(record.moments[self.members], self.members)
        return total_moment(moments, self.course(record))

    def size(self, record: Record) -> float:
        """Return the norm of that field, whitened."""
        pattern = record.moments[self.members] @ self.course(record)[:, None]
        return float(np.linalg.norm(record.field_of(self.members, pattern)))


def owners_of(record: Record, findings: list[Finding]) -> Indices:
    """Return the region of each source of an extended fit; faint ones go to the nearest."""
    if not (record.extended and findings):
        return np.arange(len(record.positions))
    owners = KDTree([one.center for one in findings]).query(record.positions)[1]
    for index, finding in enumerate(findings):
        owners[finding.members] = index
    return owners


def shares_of(record: Record, findings: list[Finding]) -> Floats:
    """Return their shares of the data, which add up to no more than the fit explains.

    A source that only cancels another's excess has a negative share, which that one pays.
    """
    shares = np.maximum([record.shares[one.members].sum() for one in findings], 0.0)
    whole = max(record.explained_variance, 0.0)
    return shares * whole / shares.sum() if shares.sum() > whole else shares
