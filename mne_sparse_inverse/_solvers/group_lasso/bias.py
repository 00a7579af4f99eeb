"""From the convex penalty to its square root, by iterative reweighting."""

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


@dataclass(frozen=True)
class Reference:
    """The amplitudes that make reweighting dimensionless.

    A source, or an atom, of this size keeps its convex weight. Rounds end early once
    the support is stable and no coefficient moves by more than ``settled``.
    """

    source: float
    atom: float
    settled: float


def natural_reference(
    design: Design, penalty: SparseGroup, convex: Solution
) -> Reference:
    """Return a small share of what the convex penalty takes from the strongest source.

    A source then survives if it clears the convex threshold by about a tenth. The
    reference stays below the strongest source's size, so that one is never lost.
    """
    sizes = norms(convex.coefs)
    best = convex.support[[np.argmax(sizes)]]
    shrunk_by = penalty[best].radius[0] / np.linalg.norm(design.gain[best[0]], 2) ** 2
    share = 0.15
    source = share * min(shrunk_by, sizes.max())
    # A small l1_ratio lets atoms of noise through. Their reference is set higher, in
    # proportion to their threshold, so that reweighting drops them.
    ratio = penalty[best].atom.min() / penalty[best].radius[0]
    atom = min(source * ratio**0.5, share * magnitudes(convex.coefs).max()) or source
    return Reference(source, atom, settled=1e-3 * np.abs(convex.coefs).max())


def reweight(
    design: Design,
    penalty: SparseGroup,
    data: Floats,
    stop: Stopping,
    convex: Solution,
    n_rounds: int,
    reference: Reference | None = None,
) -> Solution:
    """Majorise the l2,0.5 + l0.5 penalty again and again (Bekhti et al. 2016, Eq. 3).

    Each weight is scaled by ``sqrt(reference / size)``: what reached zero stays there.
    """
    solution = convex
    zero = 1e-30  # the size, relative to the reference, that stands in for zero
    for _ in range(n_rounds):
        support, coefs = solution.support, solution.coefs
        if not support.size:
            break
        reference = reference or natural_reference(design, penalty, convex)
        sizes = magnitudes(coefs) / design.frame.atom_weights
        base = penalty[support]
        weighted = SparseGroup(
            base.source / np.sqrt(norms(coefs) / reference.source),
            base.atom / np.sqrt(np.maximum(sizes / reference.atom, zero)),
        )
        start = replace(solution, support=np.arange(len(support)))
        new = group_lasso(design[support], weighted, data, stop, start)
        record = solution.convergence.then(new.convergence)
        solution = Solution(support[new.support], new.coefs, record)
        stable = len(new.support) == len(support)
        if stable and np.abs(new.coefs - coefs).max() < reference.settled:
            break
    return solution


def amplitude_factors(gain: Floats, courses: Floats, data: Floats) -> Floats:
    """Return the factor, at least one, by which each source best fits the data.

    Time courses and orientations keep their shape. The result has shape
    (n_sources, 1, 1), ready to multiply them.

    The exact optimum would blow up sources that barely entered the support. A limited
    number of accelerated gradient steps, as many as MNE takes, leaves those small.
    """
    n_sources, n_orient, _ = gain.shape
    if not n_sources:
        return np.ones((0, 1, 1))
    spatial, temporal = (stack(blocks) @ stack(blocks).T for blocks in (gain, courses))
    curvature = np.linalg.eigvalsh(spatial)[-1] * np.linalg.eigvalsh(temporal)[-1]
    step, products = 1 / (1.1 * n_orient * curvature), spatial * temporal
    gram = products.reshape(n_sources, n_orient, n_sources, n_orient).sum(axis=(1, 3))
    target = np.sum(correlate(gain, data) * courses, axis=(1, 2))

    descent, offset = np.eye(n_sources) - step * gram, step * target
    factors = ahead = np.ones(n_sources)
    for push in islice(momentum(), 1000):
        last, factors = factors, np.maximum(descent @ ahead + offset, 1)
        change = factors - last
        ahead = factors + push * change
        if change @ change < n_sources * 1e-12 and abs(change).max() < 1e-6:
            break
    return factors[:, None, None]


def ridge_on_events(
    design: Design, coefs: Floats, data: Floats, noise: Floats
) -> Floats:
    """Refit the non-zero atoms with a ridge in place of the penalty (Bolstad, Eq. 21).

    The ridge is the ratio of a coefficient's energy in noise to that in the data,
    plus a little for the errors of the model, in units of the mean squared gain.
    The rows of ``noise`` are samples of any one channel's.
    """
    active = np.broadcast_to((magnitudes(coefs) > 0)[:, None], coefs.shape)
    if not active.any():
        return coefs

    def normal(flat: Floats) -> Floats:
        full = np.zeros(coefs.shape)
        full[active] = flat
        return design.adjoint(design.predict(full))[active] + ridge * flat

    target = design.adjoint(data)[active]
    powers = np.mean(design.frame.analysis(noise[:, None]) ** 2, axis=0)
    expected = np.sum(design.gain**2, axis=2)[:, :, None, None] * powers
    share = np.sum(expected.reshape(coefs.shape)[active]) / np.sum(target**2)
    ridge = (share + 0.02) * np.sum(design.gain**2) / len(stack(design.gain))
    operator = LinearOperator((len(target),) * 2, normal, dtype=float)
    refitted = np.zeros(coefs.shape)
    refitted[active] = cg(operator, target, coefs[active], rtol=1e-6)[0]
    return refitted
