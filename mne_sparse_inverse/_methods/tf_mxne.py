"""TF-MxNE and irTF-MxNE, at one or several scales."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import mne
import numpy as np

from .._adapter.forward import Loose
from .._adapter.prepare import prepare
from .._adapter.problem import POINTS, Problem, make_problem
from .._adapter.recordings import MethodInput
from .._results.assemble import MethodResult
from .._results.record_parts import SourceTFR
from .._solvers.dictionaries.gabor import GaborFrame, gabor_scales, taper
from .._solvers.group_lasso.penalties import SparseGroup
from .._solvers.group_lasso.regression import Design
from .._solvers.solution import Solution, Stopping
from .._utils import checks
from .steps.call import Mode, Options, guide, public_method
from .steps.convex import choose_alpha, debiased, solve_reweighted


@public_method(
    alpha=checks.PERCENTAGE | checks.AUTO,
    l1_ratio=checks.FRACTION,
    window=checks.one_or_more(checks.NOT_NEGATIVE) | checks.NONE,
    n_reweight=checks.integer(0),
    debias=checks.FLAG,
)
def tf_mxne(
    evoked: MethodInput,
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
) -> MethodResult:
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
    mode = Mode.resolve(guided, Mode.for_alpha(alpha))
    data = prepare(evoked, forward, noise_cov, shared, clean=mode.cleans)
    guidance = guide(data, POINTS, mode, shared)
    problem = make_problem(
        data, POINTS, guidance, loose=loose, depth=depth, screened=True
    )
    wsizes, tsteps = gabor_scales(wsize, tstep, problem.sfreq)
    n_atoms = sum(
        max(n, w) * w / t
        for n in problem.lengths
        for w, t in zip(wsizes, tsteps, strict=True)
    )
    # Copies of the frame that a working set of 50 sources keeps in play.
    n_copies = 1000
    problem.check_memory(
        {"raise tstep, lower wsize or fit a shorter span": n_copies * n_atoms}
    )
    fade = np.concatenate([taper(window, n, problem.sfreq) for n in problem.lengths])

    frame = GaborFrame(problem.lengths, wsizes, tsteps)
    layout = problem.lengths, wsizes, tsteps
    design = problem.cache.call(
        Design, problem.gain, frame, key=layout, variant=GaborFrame
    )
    penalty = SparseGroup.mixed(len(design.gain), frame.atom_weights, l1_ratio)
    tapered = problem.data * fade
    percent, penalty = choose_alpha(
        alpha, design, penalty, tapered, guidance, lambda part: part * fade
    )
    solution = solve_reweighted(
        design, penalty, tapered, Stopping(tol, max_iter), n_reweight
    )
    if debias:
        solution = debiased(design, solution, tapered)

    tfrs = source_tfrs(problem, solution, frame, list(zip(wsizes, tsteps, strict=True)))
    solution = replace(solution, coefs=frame.synthesis(solution.coefs))
    resolved = {"wsize": wsizes, "tstep": tsteps}
    return MethodResult(problem, solution, guidance, resolved, alpha=percent, tfrs=tfrs)


def source_tfrs(
    problem: Problem,
    solution: Solution,
    frame: GaborFrame,
    scales: Sequence[tuple[int, int]],
) -> list[list[SourceTFR]]:
    """Convert Gabor coefficients to A·m, for each recording and (wsize, tstep)."""
    axes = problem.axes[solution.support]
    turn = axes if axes.shape[1] == 3 else np.ones((len(axes), 1, 1))
    turn = turn * problem.scale[solution.support, :, None]
    parts = iter(frame.to_complex(solution.coefs))
    tfrs: list[list[SourceTFR]] = []
    for evoked, span, nave_factors in zip(
        problem.evokeds, problem.spans, problem.prepared.nave_factors, strict=True
    ):
        tfrs.append([])
        for wsize, tstep in scales:
            coefs = np.einsum("jox,joft->jxft", turn / nave_factors, next(parts))
            centres = tstep * np.arange(coefs.shape[3]) + (tstep - 1) / 2
            times = evoked.times[span.start] + centres / problem.sfreq
            freqs = np.fft.rfftfreq(wsize, 1 / problem.sfreq)
            tfrs[-1].append(SourceTFR(coefs, freqs, times, wsize, tstep))
    return tfrs
