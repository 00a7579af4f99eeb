"""TF-MxNE and irTF-MxNE, at one or several scales."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import mne
import numpy as np

from .._adapter.options import Options
from .._adapter.orientation import Loose
from .._adapter.prepare import observe, pose
from .._adapter.recordings import Recordings
from .._adapter.traits import POINTS
from .._detection.detect import find_dipoles
from .._results.assemble import Answer, source_tfrs
from .._solvers.dictionaries.gabor import GaborFrame, gabor_scales, taper
from .._solvers.group_lasso.penalties import SparseGroup
from .._solvers.group_lasso.regression import Design
from .._solvers.solution import Stopping
from .._utils import checks
from .steps.call import guidance, public_method
from .steps.convex import choose_alpha, debiased, solve_reweighted


@public_method(
    alpha=checks.PERCENTAGE | checks.AUTO,
    l1_ratio=checks.FRACTION,
    window=checks.one_or_more(checks.NOT_NEGATIVE) | checks.NONE,
    n_reweight=checks.integer(0),
    debias=checks.FLAG,
)
def tf_mxne(
    evoked: Recordings,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    alpha: float | str = "auto",
    l1_ratio: float = 0.05,
    wsize: int | Sequence[int] | str = "auto",
    tstep: int | Sequence[int] | str = "auto",
    window: float | tuple[float, float] | None = None,
    n_reweight: int = 10,
    debias: bool = True,
    guided: bool | None = None,
    loose: Loose = "auto",
    depth: float | None = 0.9,
    tol: float = 1e-5,
    max_iter: int = 10_000,
    **shared: Unpack[Options],
) -> Answer:
    """Find a few focal sources with smooth, transient time courses (TF-MxNE).

    Each time course is a sum of few Gabor atoms (Strohmeier et al. 2011). With
    several scales, brief and slow activity each find atoms that suit them (Bekhti et
    al. 2016).

    {guidance}

    Parameters
    ----------
    {inputs}
    {alpha}
    l1_ratio : float
        The share, 0 to 1, of the penalty that falls on single atoms. More gives
        smoother time courses; 0 is `mxne`.
    wsize : int | sequence of int | "auto"
        The window length of each scale, in samples: a multiple of 4. ``"auto"`` takes
        the powers of two nearest 25 ms and 100 ms.
    tstep : int | sequence of int | "auto"
        The hop of each scale, in samples: even, and a proper divisor of ``wsize``.
        ``"auto"`` is about an eighth of the window.
    window : float | tuple of float | None
        Taper this many seconds at both ends of the data, or at (start, end), before
        fitting. The residual refers to the untapered data.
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
    SparseFit.to_tfr : The sources' time-frequency coefficients.
    """
    guided, mend = guidance(guided, alpha == "auto")
    observation = observe(evoked, forward, noise_cov, shared, mend)
    dipoles = find_dipoles(observation) if mend or shared["output"] == "fit" else None
    problem = pose(
        observation, POINTS, dipoles, guided, loose=loose, depth=depth, screened=True
    )
    wsizes, tsteps = gabor_scales(wsize, tstep, problem.sfreq)
    n_atoms = sum(
        max(n, w) * w / t
        for n in problem.lengths
        for w, t in zip(wsizes, tsteps, strict=True)
    )
    # Copies of the frame that a working set of 50 sources keeps in play.
    n_copies = 1000
    problem.reserve(
        {"raise tstep, lower wsize or fit a shorter span": n_copies * n_atoms}
    )
    fade = np.concatenate([taper(window, n, problem.sfreq) for n in problem.lengths])

    frame = GaborFrame(problem.lengths, wsizes, tsteps)
    layout = problem.lengths, wsizes, tsteps
    design = problem.memo.get("Gabor", lambda: Design(problem.gain, frame), layout)
    penalty = SparseGroup.mixed(len(design.gain), frame.atom_weights, l1_ratio)
    percent, penalty, data = choose_alpha(
        alpha, design, penalty, problem, lambda part: part * fade
    )
    solution = solve_reweighted(
        design, penalty, data, Stopping(tol, max_iter), n_reweight
    )
    if debias:
        solution = debiased(design, solution, data)

    tfrs = source_tfrs(problem, solution, frame, list(zip(wsizes, tsteps, strict=True)))
    solution = replace(solution, coefs=frame.synthesis(solution.coefs))
    resolved = {"wsize": wsizes, "tstep": tsteps}
    return Answer(problem, solution, resolved, alpha=percent, tfrs=tfrs)
