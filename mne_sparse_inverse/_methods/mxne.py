"""The mixed-norm estimate (MxNE), its reweighted form (irMxNE), and the minimum current.

MxNE minimises, over the time courses ``X``::

    |M - G X|^2 / 2 + lambda sum_j |X_j|

``M`` is the whitened data, and ``G`` is the whitened gain, scaled by the depth, orientation
and source weights. ``X_j`` holds all orientations and samples of source ``j``, and every
norm is Euclidean. With ``norm="l1"`` the penalty is ``lambda sum_jt |X_jt|``, where ``X_jt``
holds the orientations at sample ``t``. That is the minimum-current estimate (MCE). irMxNE
replaces each norm in the penalty by its square root.

MxNE is TF-MxNE with single samples as its atoms, and we follow the papers that state it in
that form. `tf_mxne.py` and `sts.py` give the full references. Strohmeier et al. (2011) credit
the l21 prior to Ou et al. (2009). It is their Eq. 2 with ``rho = 0``, because in a tight frame
the l21 norm is the same as in time (Section II-D). Bolstad et al. (2009) state MCE as their
Eq. 2 with an l1 penalty (Section 1).

Where the equations are implemented:

- Strohmeier's Eq. 2, the objective: `SparseGroup.mixed` and `Design`, with the dictionary
  `Samples`. `group_lasso` minimises it.
- Strohmeier's Eq. 3, the norms over the orientations: `SparseGroup.value`.
- Strohmeier's Eq. 4, the proximal operator: `SparseGroup.prox_factors`.
- Eq. 2 and 3 of Bekhti et al. (2016), the square-root penalty and its weights: `reweight`.

Departures from the paper
-------------------------
- **Solver.** ADMM on a working set replaces Strohmeier's FISTA (Algorithm 1), so that the
  whole source space can be solved until the duality gap proves the optimum.
- **Penalty scale.** ``alpha`` gives ``lambda`` as a percentage of the smallest value that
  gives an empty estimate, so that it does not depend on the units of the data.
- **Orientations.** The paper's are fixed or free. ``loose`` also allows values in between,
  and is 0.2 on a cortex, because the normals are not exact. MCE, too, takes the norm over a
  source's orientations, so that it does not favour the coordinate axes.
- **Depth.** The paper normalises each column of the gain (Section II-D). We divide all of a
  source's columns by their joint norm to the power ``depth``, as `mne.inverse_sparse` does.
- **Reweighting** is on by default, because it removes spurious sources. Its weights are
  relative to an amplitude from the convex solution, so that they do not depend on the scale
  of the data and never remove the strongest source.
- **Debiasing** is added, as in MNE, to undo the shrinkage of the amplitudes.
- **Guidance.** With ``alpha="auto"`` the data are cleaned, and the detected dipoles choose
  ``lambda`` and weight the sources, so that the estimate holds only what stands out from the
  noise. If the dipoles differ greatly in strength, ``M`` is `levelled`. A number for
  ``alpha`` uses none of this, unless ``guided`` is set.

A number for ``alpha``, with ``n_reweight=0`` and ``debias=False``, gives the minimiser of the
convex objective.
"""

from typing import Unpack

import mne

from .._adapter.forward import Loose
from .._adapter.prepare import prepare
from .._adapter.problem import POINTS, make_problem
from .._adapter.recordings import MethodInput
from .._detection.levelling import levelled
from .._results.assemble import MethodResult
from .._solvers.dictionaries.frame import Samples
from .._solvers.group_lasso.penalties import SparseGroup
from .._solvers.group_lasso.regression import Design
from .._solvers.solution import Stopping
from .._utils import checks
from .steps.call import Mode, Options, guide, public_method
from .steps.convex import choose_alpha, debiased, solve_reweighted


@public_method(
    alpha=checks.PERCENTAGE | checks.AUTO,
    norm=checks.one_of("l21", "l1"),
    n_reweight=checks.integer(0),
    debias=checks.FLAG,
)
def mxne(
    evoked: MethodInput,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    alpha: float | str = "auto",
    norm: str = "l21",
    n_reweight: int = 10,
    debias: bool = True,
    guided: bool | None = None,
    loose: Loose = "auto",
    depth: float | None = 0.9,
    tol: float = 1e-5,
    max_iter: int = 10_000,
    **shared: Unpack[Options],
) -> MethodResult:
    """Find a few focal sources that are active throughout (MxNE, irMxNE, MCE).

    The mixed-norm estimate penalises the sum, over sources, of the norms of their time courses,
    so that most sources are exactly zero. By default the penalty is reweighted, which gives
    irMxNE.

    {guidance}

    Parameters
    ----------
    {inputs}
    {alpha}
    norm : "l21" | "l1"
        ``"l21"`` keeps or drops a source as a whole. ``"l1"`` decides at each sample,
        which gives the minimum-current estimate.
    {reweight}
    {guided}
    {loose}
    {shared}
    {gap}

    Returns
    -------
    {returns}

    See Also
    --------
    tf_mxne : For sources that come and go.
    """
    mode = Mode.resolve(guided, Mode.for_alpha(alpha))
    data = prepare(evoked, forward, noise_cov, shared, clean=mode.cleans)
    guidance = guide(data, POINTS, mode, shared)
    problem = make_problem(
        data, POINTS, guidance, loose=loose, depth=depth, screened=True
    )
    problem.check_memory()
    if guidance:
        problem, guidance = levelled(problem, guidance)

    # The atoms are the samples, so rho = 0 in Strohmeier's Eq. 2 is MxNE, and 1 is MCE.
    frame = Samples(problem.data.shape[1])
    design = problem.cache.call(Design, problem.gain, frame, key=frame)
    l1_ratio = 1.0 if norm == "l1" else 0.0
    penalty = SparseGroup.mixed(len(design.gain), frame.atom_weights, l1_ratio)
    percent, penalty = choose_alpha(
        alpha, design, penalty, problem.data, guidance, positions=problem.positions
    )

    solution = solve_reweighted(
        design, penalty, problem.data, Stopping(tol, max_iter), n_reweight
    )
    if debias:
        solution = debiased(design, solution, problem.data)
    return MethodResult(problem, solution, guidance, alpha=percent)
