"""MxNE, irMxNE and the minimum-current estimate."""

from typing import Unpack

import mne

from .._adapter.forward import Loose
from .._adapter.prepare import prepare
from .._adapter.problem import POINTS, make_problem
from .._adapter.recordings import MethodInput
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

    {guidance}

    Parameters
    ----------
    {inputs}
    {alpha}
    norm : "l21" | "l1"
        ``"l21"`` keeps or drops a source as a whole. ``"l1"`` decides at each sample:
        the minimum-current estimate.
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

    frame = Samples(problem.data.shape[1])
    design = problem.cache.call(Design, problem.gain, frame, key=frame)
    penalty = SparseGroup.mixed(
        len(design.gain), design.frame.atom_weights, l1_ratio=float(norm == "l1")
    )
    percent, penalty = choose_alpha(alpha, design, penalty, problem.data, guidance)
    solution = solve_reweighted(
        design, penalty, problem.data, Stopping(tol, max_iter), n_reweight
    )
    if debias:
        solution = debiased(design, solution, problem.data)
    return MethodResult(problem, solution, guidance, alpha=percent)
