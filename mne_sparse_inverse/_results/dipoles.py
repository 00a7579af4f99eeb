"""Convert the sources of a fit to `mne.Dipole` objects."""

import mne
import numpy as np

from .._regions.finding import Finding
from .._utils.typing import Floats, Indices
from .record import Condition, Record


def principal_direction(vectors: Floats) -> Floats:
    """Return the principal axis of a moment of shape (n_orient, n_times), as a unit vector.

    Its sign makes the peak of the moment along it positive.
    """
    axis = np.linalg.eigh(vectors @ vectors.T)[1][:, -1]
    course = axis @ vectors
    return -axis if course[np.argmax(np.abs(course))] < 0 else axis


def _make_dipole(
    times: Floats, position: Floats, vectors: Floats, normal: Floats | None, gof: Floats
) -> mne.Dipole:
    """Return a dipole at a fixed position, whose moment is ``vectors``, shape (3, n_times).

    With a ``normal``, the dipole has that orientation and a signed amplitude. Without
    one, its orientation follows the moment and its amplitude is the magnitude.
    """
    if normal is not None:
        amplitude = normal @ vectors
        directions = np.tile(normal, (len(times), 1))
    else:
        amplitude = np.linalg.norm(vectors, axis=0)
        directions = np.tile(principal_direction(vectors), (len(times), 1))
        np.divide(
            vectors.T, amplitude[:, None], directions, where=amplitude[:, None] > 0
        )
    positions = np.tile(position, (len(times), 1))
    return mne.Dipole(times, positions, amplitude, directions, gof)


def _goodness_of_fit(
    gain: Floats, moments: Floats, data: Floats, predicted: Floats
) -> Floats:
    """Return the percentage of the data that each source explains, (n_active, n_times).

    ``data`` is the whitened data ``M``, and ``predicted`` the whitened field ``P`` of
    all sources. The explained energy ``|M|^2 - |M - P|^2 = P'(2M - P)`` is linear in
    the first ``P``, so the sources' percentages add up to that of the whole fit.
    """
    shares = np.sum(moments * (gain @ (2 * data - predicted)), axis=1)
    energy = np.sum(data**2, axis=0)
    return 100 * shares / np.where(energy > 0, energy, np.inf)


def dipoles_of(
    record: Record, condition: Condition, findings: list[Finding], owners: Indices
) -> list[mne.Dipole]:
    """Return a dipole for each active source, or for each region of an extended fit.

    Parameters
    ----------
    record
        The fit.
    condition
        The condition whose moments the dipoles get.
    findings
        The regions, whose centres and net moments the dipoles of an extended fit get.
    owners : shape (n_active,)
        The index of each active source's region. Only an extended fit uses it.
    """
    sources, moments, times = record.sources, condition.moments, condition.times
    gof = np.zeros((len(moments), len(times)))  # It stays zero for a change in power.
    if condition.average is not None:
        gof = _goodness_of_fit(record.gain, moments, *record.whitened(condition))
    vectors = sources.vectors(moments)
    if not record.extended:
        fixed = moments.shape[1] == 1
        normals = sources.normals if fixed else [None] * len(moments)
        parts = zip(record.positions, vectors, normals, gof, strict=True)
        return [_make_dipole(times, *part) for part in parts]
    dipoles = []
    for index, finding in enumerate(findings):
        members = owners == index
        vector = finding.net_vectors(record.with_condition(condition))
        if vector is None:
            vector = vectors[members].sum(axis=0)
        dipoles.append(
            _make_dipole(times, finding.center, vector, None, gof[members].sum(axis=0))
        )
    return dipoles
