"""Sparse Bayesian learning (SBL) of focal sources, also known as Champagne.

Wipf and Nagarajan (2009). A unified Bayesian framework for MEG/EEG source imaging. NeuroImage
44(3), 947-966. The equation numbers below are those of the summary of SBL in section II of
Mokhtari et al., Sparse wavelet-based solutions for the M/EEG inverse problem.

Each source has a Gaussian prior with a variance of its own. The variances minimise::

    tr(Y' C^-1 Y) + n log det C + sum_(v_j > 0) p_j,    C = I + sum_j v_j A_j A_j'

``Y`` holds ``n`` samples or temporal components of the whitened data. The atom ``A_j`` is the
whitened gain of source ``j``, with a column for each orientation, and ``v_j`` is its variance.
The first two terms are minus twice the log marginal likelihood, and ``n`` times Eq. 3. ``p_j``
is a prior cost. Most variances end at zero. The estimate is the posterior mean
``v_j A_j' C^-1 M`` (Eq. 4), where ``M`` holds all samples of the whitened data.

=============================================== =========================================
In the paper                                    In the code
=============================================== =========================================
Eq. 1, the whitened data model                  `make_problem`
Eq. 3, the cost                                 `ModelCovariance.cost`
Eq. 3, its minimisation                         `VarianceLearner.learn`
Eq. 4, the posterior mean                       `VarianceLearner.result`
=============================================== =========================================

Departures from the paper
-------------------------
The first four apply to ``noise="model"``. ``noise="covariance"`` minimises Eq. 3 itself.

- ``Y`` holds only the temporal components that rise above the noise. Eq. 3 takes every sample
  as independent, with exactly the given noise, and then fits noise with many sources.
- A share of each component's energy counts as noise, to allow for the head model's error.
- The prior cost ``p_j`` has a threshold against the noise. It also carries the depth weights
  and the source weights, because Eq. 3 does not depend on the scale of an atom.
- If several dipoles guide the fit, the sources near each are learned separately, because one
  source with a loose orientation can imitate two.
- In a guided fit whose dipoles differ greatly in strength, the data are `levelled`, so that a
  strong source does not hide a weak one.
- The orientations may be loose or free. Those of one source share its variance.
- The data are reduced to the directions that hold 99.99% of the gain's energy, and atoms are
  added and removed one at a time in place of updating them all. Both save time. The problem is
  not convex, so another algorithm may reach another local minimum.
"""

from typing import Unpack

import mne

from .._adapter.forward import Loose
from .._adapter.prepare import prepare
from .._adapter.problem import POINTS, make_problem
from .._adapter.recordings import MethodInput
from .._detection.levelling import levelled
from .._results.assemble import MethodResult
from .._solvers.sbl.scanner import AtomScanner
from .._solvers.solution import Stopping
from .._utils.linalg import correlate
from .._utils.typing import Floats
from .steps import bayesian
from .steps.call import Mode, Options, guide, public_method


@public_method(update=bayesian.UPDATE, noise=bayesian.NOISE)
def sbl(
    evoked: MethodInput,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    update: str = "convex",
    noise: str = "model",
    guided: bool | None = None,
    loose: Loose = "auto",
    depth: float | None = 0.8,
    tol: float = 1e-4,
    max_iter: int = 20_000,
    **shared: Unpack[Options],
) -> MethodResult:
    """Find focal sources by learning the variance of each (SBL, Champagne).

    {bayesian_depth}

    {guidance}

    Parameters
    ----------
    {inputs}
    {update}
    {noise}
    {guided}
    {loose}
    {shared}
    {gain}

    Returns
    -------
    {returns}

    See Also
    --------
    patch_sbl : For sources that may be extended.
    """
    mode = Mode.resolve(guided, Mode.GUIDED if noise == "model" else Mode.PLAIN)
    data = prepare(evoked, forward, noise_cov, shared, clean=mode.cleans)
    guidance = guide(data, POINTS, mode, shared)
    problem = make_problem(data, POINTS, guidance, loose=loose)
    problem.check_memory()
    if guidance:
        problem, guidance = levelled(problem, guidance)
    learning = bayesian.BayesianProblem.of(
        problem, guidance, noise, update, Stopping(tol, max_iter)
    )
    atoms = problem.cache.call(_point_atoms, problem.gain, learning.basis)
    prior_costs = bayesian.depth_prior_costs(
        atoms.energies**0.5, depth, problem.source_weights
    )
    _, solution = learning.learn(atoms, problem.positions, prior_costs)
    solution, operator = learning.to_sources(solution)
    return MethodResult(problem, solution, guidance, operator=operator)


def _point_atoms(gain: Floats, basis: Floats) -> AtomScanner:
    """Return the dictionary of single sources, in a basis of whitened sensor space."""
    return AtomScanner(correlate(gain, basis))
