"""From the convex penalty to its square root, by iterative reweighting."""

from dataclasses import dataclass, replace

import numpy as np

from ..._utils.linalg import magnitudes, norms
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
