"""Three ways to reduce the amplitude bias that the convex penalty causes.

`reweight` replaces the convex penalty by its square root, which also removes spurious
sources (irMxNE and irTF-MxNE). `amplitude_factors` scales up the sources of MxNE and
TF-MxNE to fit the data. `ridge_on_events` refits the events of STS.
"""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ..._utils.linalg import correlate, magnitudes, momentum, norms, stack
from ..._utils.typing import Floats
from ..solution import Solution, Stopping
from .penalties import SparseGroup
from .regression import Design
from .solver import group_lasso

# The share of an amplitude that `natural_reference` takes as the reference.
_REFERENCE_SHARE = 0.15
# A round before the last only gives the next weights, and gets at most so many iterations. Its
# objective is then near the minimum, but to prove that by the duality gap can take far longer.
_ROUND_ITERATIONS = 50
# An atom's least size over the reference, so that its weight is finite.
_ZERO_SIZE = 1e-30
# The part of the events' ridge that remains without any noise.
_MODEL_ERROR_RIDGE = 0.02


@dataclass(frozen=True)
class Reference:
    """The amplitudes that make reweighting independent of the scale of the data.

    All three are in the units of the coefficients.

    Attributes
    ----------
    source
        The norm of a source that keeps the weight that it has in the convex penalty.
    atom
        The magnitude of an atom that keeps the weight that it has in the convex penalty.
    settled
        Reweighting ends early once a round drops no source and changes every
        coefficient by less than this.
    """

    source: float
    atom: float
    settled: float


def reweight(
    design: Design,
    penalty: SparseGroup,
    data: Floats,
    stop: Stopping,
    convex: Solution,
    n_rounds: int,
    reference: Reference | None = None,
) -> Solution:
    """Minimise the non-convex l2,0.5 + l0.5 objective by iterative reweighting.

    The objective is Eq. 2 of Bekhti et al. (2016). Each round solves the weighted convex
    problem of their Eq. 3, in which the weight of a source or an atom is multiplied by
    ``sqrt(reference / size)`` for its size in the previous round. The paper's weights are
    those with a reference of 1/4. Whatever has reached zero stays there.

    Parameters
    ----------
    design, penalty, data, stop
        The convex problem and the stopping rule of each round, as for `group_lasso`.
    convex
        The solution of the convex problem, which gives the first weights.
    n_rounds
        The largest number of rounds.
    reference
        The amplitudes that the sizes are measured against. None is `natural_reference`.

    Returns
    -------
    solution
        The last round's solution, with the convergence records of all solves joined.
    """
    solution = convex
    is_settled = False
    for rounds_left in range(n_rounds, 0, -1):
        support, coefs = solution.support, solution.coefs
        if not support.size:
            break
        reference = reference or natural_reference(design, penalty, convex)
        sizes = magnitudes(coefs) / design.frame.atom_weights
        base = penalty[support]
        # These are the weights of Eq. 3: the square root of W1, as in Eq. 8, and W2.
        weighted = SparseGroup(
            base.source / np.sqrt(norms(coefs) / reference.source),
            base.atom / np.sqrt(np.maximum(sizes / reference.atom, _ZERO_SIZE)),
        )
        start = replace(solution, support=np.arange(len(support)))
        is_last = is_settled or rounds_left == 1
        limit = stop.max_iter if is_last else min(stop.max_iter, _ROUND_ITERATIONS)
        new = group_lasso(
            design[support], weighted, data, Stopping(stop.tol, limit), start
        )
        is_settled = len(new.support) == len(support) and (
            np.abs(new.coefs - coefs).max() < reference.settled
        )
        is_last = (
            is_last
            or not new.support.size
            or (is_settled and new.convergence.converged)
        )
        record = new.convergence
        if not is_last:  # Only the last round has to reach the tolerance.
            record = replace(record, converged=True, reached=0.0)
        solution = replace(
            new,
            support=support[new.support],
            convergence=solution.convergence.then(record),
        )
        if is_last:
            break
    return solution


def natural_reference(
    design: Design, penalty: SparseGroup, convex: Solution
) -> Reference:
    """Return reference amplitudes that are derived from the ``convex`` solution.

    A source's reference is a small share of the amplitude that ``penalty`` takes from the
    strongest source. A source then survives reweighting if it exceeds the convex threshold
    by about a tenth. The reference also stays below the norm of the strongest source, so
    that this source is never lost.
    """
    sizes = norms(convex.coefs)
    strongest = convex.support[[np.argmax(sizes)]]
    threshold = penalty[strongest].radius[0]
    shrunk_by = threshold / np.linalg.norm(design.gain[strongest[0]], 2) ** 2
    source = _REFERENCE_SHARE * min(shrunk_by, sizes.max())
    # A small l1_ratio lets through atoms that hold only noise. The atoms' reference is
    # therefore large compared with their threshold, so that reweighting drops those atoms.
    ratio = penalty[strongest].atom.min() / threshold
    largest_atom = magnitudes(convex.coefs).max()
    atom = min(source * ratio**0.5, _REFERENCE_SHARE * largest_atom) or source
    return Reference(source, atom, settled=1e-3 * np.abs(convex.coefs).max())


def amplitude_factors(gain: Floats, courses: Floats, data: Floats) -> Floats:
    """Return the factor, at least one, by which each source best fits the data.

    ``gain`` has shape (n_sources, n_orient, n_channels), ``courses`` has shape
    (n_sources, n_orient, n_times), and ``data`` has shape (n_channels, n_times). The
    factors have shape (n_sources, 1, 1), so that multiplying by them keeps each source's
    orientation and the shape of its time course.

    The exact optimum would inflate sources that have barely entered the support. A limited
    number of accelerated gradient steps, as many as MNE takes, leaves those sources small.
    """
    n_sources, n_orient, _ = gain.shape
    if not n_sources:
        return np.ones((0, 1, 1))
    spatial, temporal = (stack(blocks) @ stack(blocks).T for blocks in (gain, courses))
    curvature = np.linalg.eigvalsh(spatial)[-1] * np.linalg.eigvalsh(temporal)[-1]
    step = 1 / (1.1 * n_orient * curvature)
    products = spatial * temporal
    gram = products.reshape(n_sources, n_orient, n_sources, n_orient).sum(axis=(1, 3))
    target = np.sum(correlate(gain, data) * courses, axis=(1, 2))

    # FISTA minimises ``f' gram f / 2 - target' f`` over the factors ``f >= 1``.
    descent = np.eye(n_sources) - step * gram
    offset = step * target
    factors = extrapolated = np.ones(n_sources)
    for weight in islice(momentum(), 1000):
        previous = factors
        factors = np.maximum(descent @ extrapolated + offset, 1)
        change = factors - previous
        extrapolated = factors + weight * change
        if change @ change < n_sources * 1e-12 and abs(change).max() < 1e-6:
            break
    return factors[:, None, None]


def ridge_on_events(
    design: Design, coefs: Floats, data: Floats, noise: Floats
) -> Floats:
    """Refit the non-zero events with a ridge in place of the sparse penalty.

    This solves Eq. 21 of Bolstad et al. (2009) by conjugate gradients. The paper leaves
    the ridge ``gamma`` open. Here it is the energy of the events' correlations with the
    noise over that of their correlations with the data, plus a little for the errors of
    the model, in units of the mean squared norm of the gain's columns.

    Parameters
    ----------
    design
        The linear model of the active patches.
    coefs : shape (n_active, n_bases * n_parts, n_windows)
        The sparse solution, whose non-zero blocks are the events.
    data : shape (n_channels, n_coordinates)
        The whitened data, in the coordinates of the design's frame.
    noise : shape (n_draws, n_coordinates)
        Whitened noise in the same coordinates. Each row is a draw of one channel's noise.

    Returns
    -------
    coefs
        The refitted coefficients, with the same shape and the same blocks of zeros.
    """
    active = np.broadcast_to((magnitudes(coefs) > 0)[:, None], coefs.shape)
    if not active.any():
        return coefs

    target = design.adjoint(data)[active]
    noise_powers = np.mean(design.frame.analysis(noise[:, None]) ** 2, axis=0)
    expected = np.sum(design.gain**2, axis=2)[:, :, None, None] * noise_powers
    noise_share = np.sum(expected.reshape(coefs.shape)[active]) / np.sum(target**2)
    relative_ridge = noise_share + _MODEL_ERROR_RIDGE
    ridge = relative_ridge * np.sum(design.gain**2) / len(stack(design.gain))

    def normal_product(flat: Floats) -> Floats:
        """Multiply the active coefficients by the matrix of Eq. 21's normal equations."""
        full = np.zeros(coefs.shape)
        full[active] = flat
        return design.adjoint(design.predict(full))[active] + ridge * flat

    operator = LinearOperator((len(target),) * 2, normal_product, dtype=float)
    refitted = np.zeros(coefs.shape)
    refitted[active] = cg(operator, target, coefs[active], rtol=1e-6)[0]
    return refitted
