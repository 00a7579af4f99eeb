"""How far what an estimate leaves exceeds the noise and the error of the head model.

These are the statistics of the checks. Both see an estimate as a few *parts*, each of which
is the field of some neighbouring sources. Both leave the amplitude of each part open,
because a penalty shrinks amplitudes without missing a source.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from .._detection.candidates import Candidates, orthonormal_fields
from .._utils.linalg import correlate, stack
from .._utils.typing import Floats, Indices

# Sources within this distance, in m, form one part. A wrong head model displaces and turns
# a source, so its error resembles the fields of dipoles within the same distance.
_NEIGHBOURHOOD = 0.02
# The checks allow for this many times the head model's typical error, which varies from one
# head and one source to another.
_ERROR_MARGIN = 2.0
# A dipole in the residual counts as a response above this z-score. The largest among all
# dipoles is about 4 in Gaussian noise, and reaches 6 in real noise.
_LARGEST_Z = 7.0
# At a peak, the unexplained energy may be this many times its median over time, because
# real noise comes in bursts.
_NOISE_MARGIN = 3.0


@dataclass(frozen=True)
class Leftover:
    """The dipole that stands out most in a residual.

    Attributes
    ----------
    excess
        Its amplitude, over the largest that noise and head-model error account for.
    position : shape (3,)
        In head coordinates, in m.
    spatial_filter : shape (n_directions,)
        The filter that gives its time course.
    combination : shape (n_responses,)
        The combination of the responses in which it stands out.
    """

    excess: float
    position: Floats
    spatial_filter: Floats
    combination: Floats


def divide_into_parts(positions: Floats, sizes: Floats) -> list[Indices]:
    """Return groups of indices: the largest source with its neighbours, then the next.

    Each group starts with its largest source. ``positions`` has shape (n_sources, 3).
    """
    remaining = np.argsort(-sizes)
    parts = []
    while remaining.size:
        near = (
            cdist(positions[remaining[:1]], positions[remaining])[0] <= _NEIGHBOURHOOD
        )
        parts.append(remaining[near])
        remaining = remaining[~near]
    return parts


def strongest_leftover(
    topographies: Floats,
    parts: Floats,
    centres: Floats,
    candidates: Candidates,
    artefacts: Floats,
) -> Leftover:
    """Scan what an estimate leaves of the significant responses for one more dipole.

    The error of the head model is in step with the parts, and much of it resembles dipoles
    near them. A missing source has a time course and a position of its own. So the responses
    are first combined so that the residual is largest relative to the parts. The residual
    ``r`` of that combination is then scanned by generalised least squares: a field ``u`` has
    the z-score ``u' C^-1 r / sqrt(u' C^-1 u)``, where ``C`` is the covariance of the noise,
    of the parts' amplitudes, and of their errors.

    Parameters
    ----------
    topographies : shape (n_directions, n_responses)
        The significant responses, with noise of unit variance.
    parts : shape (n_parts, n_directions, n_responses)
        What each part of the estimate contributes to them.
    centres : shape (n_parts, 3)
        The positions of the parts, in m.
    candidates
        The dipoles to scan, and the size of the head model's error.
    artefacts : shape (n_artefacts, n_directions)
        An orthonormal basis of the topographies that were set aside.
    """
    n_directions, n_responses = topographies.shape
    outside = np.eye(n_directions) - artefacts.T @ artefacts
    parts = outside @ parts
    residual = outside @ topographies - parts.sum(axis=0)
    # Each part may be wrong by as much as its whole amplitude.
    rows = stack(parts.swapaxes(1, 2))
    covariance = np.eye(n_directions) + rows.T @ rows

    refitted = np.linalg.solve(covariance, residual)
    in_step = np.einsum("pdk,pdl->kl", parts, parts) * candidates.head_error**2
    expected = n_directions * np.eye(n_responses) + in_step
    combination = eigh(refitted.T @ refitted, expected)[1][:, -1]
    combination /= np.linalg.norm(combination)

    grid = candidates.locations.grid
    positions = candidates.locations.positions[grid]
    fields = orthonormal_fields(candidates.gain[grid], artefacts)
    error = _ERROR_MARGIN * candidates.head_error
    # Half of a part's error resembles the dipoles near it, and half resembles any dipole.
    typical = outside @ candidates.typical_field_covariance @ outside
    for part, distances in zip(parts, cdist(centres, positions), strict=True):
        near = stack(fields[distances <= distances.min() + _NEIGHBOURHOOD])
        shape = (near.T @ near / np.sum(near**2) + typical) / 2
        covariance += error**2 * np.sum((part @ combination) ** 2) * shape

    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    fields = orthonormal_fields(correlate(fields, whitener.T), artefacts[:0])
    scores = fields @ (whitener @ residual @ combination)
    best = np.argmax(np.sum(scores**2, axis=1))
    return Leftover(
        float(np.linalg.norm(scores[best])) / _LARGEST_Z,
        positions[best].copy(),
        scores[best] @ fields[best] @ whitener @ outside,
        combination,
    )


def is_explained(field: Floats, parts: Floats, noise: float, head_error: float) -> bool:
    """Return whether some parts explain a field, but for noise and the head model's error.

    Parameters
    ----------
    field : shape (rank,)
        The whitened data at one time.
    parts : shape (n_parts, rank)
        What each part of the estimate contributes to them. Their amplitudes are fitted
        again. One that is fainter than the noise in one direction hardly changes, so that
        an estimate's leakage explains nothing.
    noise
        The typical energy of the noise, in all directions together.
    head_error
        The head model's error, as a share of a field's amplitude.
    """
    residual = field - parts.sum(axis=0)
    ridge = noise / len(field) + 1e-9 * np.sum(parts**2) or 1.0
    gram = parts @ parts.T + ridge * np.eye(len(parts))
    residual -= np.linalg.solve(gram, parts @ residual) @ parts
    error = (_ERROR_MARGIN * head_error) ** 2 * np.sum(field**2)
    return bool(np.sum(residual**2) <= _NOISE_MARGIN * noise + error)
