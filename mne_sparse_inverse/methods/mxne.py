"""MxNE, irMxNE and the minimum-current estimate."""

from typing import Any

import mne

from .. import _checks as checks
from ..dictionaries.frame import Samples
from ..problem.orientation import Loose
from ..solvers.penalties import SparseGroup
from ..solvers.regression import Design
from .call import Call, public_method
from .mixed_norm import ALPHA_FLOOR, choose_alpha, debiased, solve_reweighted


@public_method
def mxne(
    evoked: mne.Evoked | list[mne.Evoked],
    forward: mne.Forward,
    noise_cov: mne.Covariance,
    *,
    alpha: float | str = "auto",
    norm: str = "l21",
    n_reweight: int = 10,
    debias: bool = True,
    loose: Loose = "auto",
    depth: float | None = 0.9,
    rank: Any = None,
    weights: Any = None,
    weights_min: float = 0.0,
    labels: Any = None,
    tmin: float | None = None,
    tmax: float | None = None,
    pick_ori: str | None = None,
    tol: float = 1e-5,
    max_iter: int = 10_000,
    output: str = "stc",
    verbose: bool | str | int | None = None,
) -> Any:
    """Find a few focal sources that are active throughout (MxNE, irMxNE, MCE).

    Parameters
    ----------
    {inputs}
    {alpha}
    norm : "l21" | "l1"
        ``"l21"`` keeps or drops a source as a whole. ``"l1"`` decides at each sample:
        the minimum-current estimate.
    {reweight}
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
    call = Call(
        "mxne",
        locals(),
        alpha=checks.PERCENTAGE | checks.AUTO,
        norm=checks.one_of("l21", "l1"),
        n_reweight=checks.integer(0),
        debias=checks.FLAG,
    )
    problem = call.prepare()
    data = problem.data

    design = Design(problem.gain, Samples(data.shape[1]))
    penalty = SparseGroup.mixed(
        len(design.gain), design.frame.atom_weights, l1_ratio=float(norm == "l1")
    )
    alpha, penalty = choose_alpha(
        alpha, design, penalty, data, problem.surrogates(), ALPHA_FLOOR
    )
    solution = solve_reweighted(design, penalty, data, call.stop, n_reweight)
    if debias:
        solution = debiased(design, solution, data)
    return call.wrap(problem, solution, alpha=alpha)
