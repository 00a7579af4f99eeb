"""Source activity as `mne.Dipole` objects."""

import mne
import numpy as np

from .._utils.typing import Floats, Indices
from .record import Condition, Record


def principal_direction(vectors: Floats) -> Floats:
    """Return the axis along which moments, (3, n_times), peak positively."""
    axis = np.linalg.eigh(vectors @ vectors.T)[1][:, -1]
    course = axis @ vectors
    return -axis if course[np.argmax(np.abs(course))] < 0 else axis


def make_dipole(
    times: Floats, position: Floats, vectors: Floats, normal: Floats | None, gof: Floats
) -> mne.Dipole:
    """Return a dipole with a signed amplitude along ``normal``, or a turning one."""
    if normal is not None:
        amplitude, directions = normal @ vectors, np.tile(normal, (len(times), 1))
    else:
        amplitude = np.linalg.norm(vectors, axis=0)
        directions = np.tile(principal_direction(vectors), (len(times), 1))
        np.divide(
            vectors.T, amplitude[:, None], directions, where=amplitude[:, None] > 0
        )
    positions = np.tile(position, (len(times), 1))
    return mne.Dipole(times, positions, amplitude, directions, gof)


def goodness_of_fit(
    gain: Floats, moments: Floats, data: Floats, total: Floats
) -> Floats:
    """Split the percentage explained at each time among sources; the shares add up.

    ``total`` is the prediction by all sources, as ``|M|^2 - |M - P|^2 = P'(2M - P)``.
    """
    shares = np.sum(moments * (gain @ (2 * data - total)), axis=1)
    energy = np.sum(data**2, axis=0)
    return 100 * shares / np.where(energy > 0, energy, np.inf)


def dipoles_of(
    record: Record, condition: Condition, centres: list[Floats], owners: Indices
) -> list[mne.Dipole]:
    """Return a dipole for each active source, or each region of an extended fit."""
    sources, moments, times = record.sources, condition.moments, condition.times
    gof = np.zeros((len(moments), len(times)))  # a change in power has none
    if condition.average is not None:
        gof = goodness_of_fit(record.gain, moments, *record.whitened(condition))
    vectors, fixed = sources.vectors(moments), moments.shape[1] == 1
    if not record.extended:
        normals = sources.normals if fixed else [None] * len(moments)
        parts = zip(record.positions, vectors, normals, gof, strict=True)
        return [make_dipole(times, *part) for part in parts]
    return [
        make_dipole(times, centre, vectors[own].sum(axis=0), None, gof[own].sum(axis=0))
        for centre, own in zip(centres, owners == np.c_[: len(centres)], strict=True)
    ]
