"""MxNE, irMxNE and the minimum-current estimate."""

from typing import Unpack

import mne

from .._adapter.options import Options
from .._adapter.orientation import Loose
from .._adapter.prepare import observe, pose
from .._adapter.recordings import Recordings
from .._adapter.traits import POINTS
from .._detection.detect import find_dipoles
from .._results.assemble import Answer
from .._solvers.dictionaries.frame import Samples
from .._solvers.group_lasso.penalties import SparseGroup
from .._solvers.group_lasso.regression import Design
from .._solvers.solution import Stopping
from .._utils import checks
from .steps.call import guidance, public_method
from .steps.convex import choose_alpha, debiased, solve_reweighted


@public_method(
    alpha=checks.PERCENTAGE | checks.AUTO,
    norm=checks.one_of("l21", "l1"),
    n_reweight=checks.integer(0),
    debias=checks.FLAG,
)
def mxne(
    evoked: Recordings,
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
) -> Answer:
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
    guided, mend = guidance(guided, alpha == "auto")
    observation = observe(evoked, forward, noise_cov, shared, mend)
    dipoles = find_dipoles(observation) if mend or shared["output"] == "fit" else None
    problem = pose(
        observation, POINTS, dipoles, guided, loose=loose, depth=depth, screened=True
    )
    problem.reserve()

    frame = Samples(problem.data.shape[1])
    design = problem.memo.get("samples", lambda: Design(problem.gain, frame), frame)
    penalty = SparseGroup.mixed(
        len(design.gain), design.frame.atom_weights, l1_ratio=float(norm == "l1")
    )
    percent, penalty, data = choose_alpha(alpha, design, penalty, problem)
    solution = solve_reweighted(
        design, penalty, data, Stopping(tol, max_iter), n_reweight
    )
    if debias:
        solution = debiased(design, solution, data)
    return Answer(problem, solution, alpha=percent)
