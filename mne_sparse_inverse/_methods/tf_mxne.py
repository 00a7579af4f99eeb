"""The time-frequency mixed-norm estimate (TF-MxNE) and its reweighted form (irTF-MxNE).

TF-MxNE minimises, over the Gabor coefficients ``Z``::

    |M - G Z Phi^H|^2 / 2 + lambda ((1 - rho) sum_j |Z_j| + rho sum_jk |Z_jk|)

``M`` is the whitened data, and ``G`` is the whitened gain, scaled by the depth, orientation
and source weights. ``Phi`` is a tight Gabor frame, or a union of several, and the time courses
are ``Z Phi^H``. ``Z_j`` holds all coefficients of source ``j``, and ``Z_jk`` holds those of
atom ``k`` in all orientations. Every norm is Euclidean, and ``rho`` is ``l1_ratio``. irTF-MxNE
replaces each norm in the penalty by its square root.

The numbers of equations and sections refer to these versions of the papers:

- Strohmeier, Gramfort, Haueisen, Hämäläinen and Kowalski (2011). MEG/EEG source reconstruction
  based on Gabor thresholding in the source space. NFSI 2011, hal-00621044.
- Bekhti, Strohmeier, Jas, Badeau and Gramfort (2016). M/EEG source localization with
  multi-scale time-frequency dictionaries. PRNI 2016, hal-01313567v1.

Where the equations are implemented:

- Eq. 1 of both papers, the model ``G Z Phi^H``: `Design` and `GaborFrame`.
- Strohmeier's Eq. 2, the objective: `SparseGroup.mixed`. `group_lasso` minimises it.
- Strohmeier's Eq. 3, the norms over the orientations: `SparseGroup.value`.
- Strohmeier's Eq. 4 and Bekhti's Eq. 7 and 8, the proximal operator:
  `SparseGroup.prox_factors`.
- Bekhti's Eq. 2 and 3, the square-root penalty and its weights: `reweight`.
- Bekhti's Lemma 1, which spares sources their transform: `Design.correlation_bound`.
- Bekhti's Section II-C, the union of frames: `GaborFrame`.

Departures from the paper
-------------------------
- **Solver.** ADMM on a working set replaces FISTA (Strohmeier's Algorithm 1) and block
  coordinate descent (Bekhti's Eq. 4 to 9). In a tight frame its quadratic step is exact, and
  it runs until the duality gap proves the optimum.
- **Penalty scale.** ``alpha`` gives ``lambda`` as a percentage of the smallest value that
  gives an empty estimate, so that it does not depend on the units of the data. Bekhti's
  ``lambda_space`` and ``lambda_time`` correspond to ``lambda (1 - rho)`` and ``lambda rho``.
- **Dictionary.** The frame is that of `mne.time_frequency.stft`, and not LTFAT's, so that
  MNE can invert the coefficients. A union is rescaled to a frame bound of one, so that the
  l21 norm does not depend on the number of scales.
- **Orientations.** The papers' are fixed or free. ``loose`` also allows values in between,
  and is 0.2 on a cortex, because the normals are not exact.
- **Depth.** Strohmeier normalises each column of the gain (Section II-D). We divide all of a
  source's columns by their joint norm to the power ``depth``, as `mne.inverse_sparse` does.
- **Reweighting.** Bekhti's weights, ``1 / (2 sqrt(size))``, depend on the scale of the data.
  Ours are ``sqrt(reference / size)``, with a reference from the convex solution
  (`natural_reference`), so they do not, and they never remove the strongest source.
- **Debiasing** is added, as in MNE, to undo the shrinkage of the amplitudes.
- **Guidance.** With ``alpha="auto"`` the data are cleaned, and the detected dipoles choose
  ``lambda`` and weight the sources, so that the estimate holds only what stands out from the
  noise. If the dipoles differ greatly in strength, ``M`` is `levelled`. A number for
  ``alpha`` uses none of this, unless ``guided`` is set.
- **Defaults.** The default is Bekhti's method, reweighted and with two scales. Their windows
  of 16 and 64 samples become about 25 and 100 ms, to suit any sampling rate. ``rho`` is 0.05
  where Strohmeier has 0.1, because higher values split the sources of MNE's sample recording.
- **Misprints.** In Strohmeier's Eq. 4 the terms under the root must be squared. Bekhti's
  ``W1`` lies inside the norm, so a source's threshold uses its square root, as in their Eq. 8.

A number for ``alpha``, with one ``wsize``, ``n_reweight=0`` and ``debias=False``, gives the
minimiser of Strohmeier's Eq. 2.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import mne
import numpy as np

from .._adapter.forward import Loose
from .._adapter.prepare import prepare
from .._adapter.problem import POINTS, Problem, make_problem
from .._adapter.recordings import MethodInput
from .._detection.levelling import levelled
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

    Each time course is a sum of a few Gabor atoms, which are sinusoids in a window
    (Strohmeier et al. 2011). A *scale* is one length of that window. With several scales,
    brief and slow activity each find atoms that suit them (Bekhti et al. 2016).

    {guidance}

    Parameters
    ----------
    {inputs}
    {alpha}
    l1_ratio : float
        The share, 0 to 1, of the penalty that falls on single atoms. More gives
        smoother time courses, and 0 gives the penalty of `mxne`.
    wsize : int | sequence of int | "auto"
        The window length of each scale, in samples: a multiple of 4. ``"auto"`` takes
        the powers of two nearest 25 ms and 100 ms.
    tstep : int | sequence of int | "auto"
        The step from one window to the next at each scale, in samples. It must be even, and
        a proper divisor of ``wsize``. ``"auto"`` is about an eighth of the window.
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
    if guidance:
        problem, guidance = levelled(problem, guidance)

    # The dictionary Phi of Eq. 1, as a union of scales (Bekhti's Section II-C).
    wsizes, tsteps = gabor_scales(wsize, tstep, problem.sfreq)
    scales = list(zip(wsizes, tsteps, strict=True))
    _check_memory(problem, scales)
    fade = np.concatenate([taper(window, n, problem.sfreq) for n in problem.lengths])
    frame = GaborFrame(problem.lengths, wsizes, tsteps)
    design = problem.cache.call(
        Design,
        problem.gain,
        frame,
        key=(problem.lengths, wsizes, tsteps),
        variant=GaborFrame,
    )

    # The penalty, lambda times Omega, of Strohmeier's Eq. 2.
    penalty = SparseGroup.mixed(len(design.gain), frame.atom_weights, l1_ratio)
    tapered = problem.data * fade
    percent, penalty = choose_alpha(
        alpha,
        design,
        penalty,
        tapered,
        guidance,
        lambda part: part * fade,
        problem.positions,
    )

    # Minimise Strohmeier's Eq. 2, and then Bekhti's Eq. 2 by reweighting.
    solution = solve_reweighted(
        design, penalty, tapered, Stopping(tol, max_iter), n_reweight
    )
    if debias:
        solution = debiased(design, solution, tapered)

    tfrs = _source_tfrs(problem, solution, frame, scales)
    courses = frame.synthesis(solution.coefs)  # X = Z Phi^H (Bekhti's Eq. 9)
    solution = replace(solution, coefs=courses)
    resolved = {"wsize": wsizes, "tstep": tsteps}
    return MethodResult(problem, solution, guidance, resolved, alpha=percent, tfrs=tfrs)


def _check_memory(problem: Problem, scales: Sequence[tuple[int, int]]) -> None:
    """Raise a MemoryError unless the coefficients of these (wsize, tstep) fit in memory."""
    n_values = sum(
        max(n_times, wsize) * wsize / tstep
        for n_times in problem.lengths
        for wsize, tstep in scales
    )
    # A working set of 50 sources needs about this many copies of one row of coefficients.
    n_copies = 1000
    problem.check_memory(
        {"raise tstep, lower wsize or fit a shorter span": n_copies * n_values}
    )


def _source_tfrs(
    problem: Problem,
    solution: Solution,
    frame: GaborFrame,
    scales: Sequence[tuple[int, int]],
) -> list[list[SourceTFR]]:
    """Return the Gabor coefficients in A·m, for each recording and each (wsize, tstep)."""
    axes = problem.axes[solution.support]
    # Three orientations are rotated to the head's axes. A fixed one stays along the normal.
    rotation = axes if axes.shape[1] == 3 else np.ones((len(axes), 1, 1))
    to_moments = rotation * problem.scale[solution.support, :, None]
    parts = iter(frame.to_complex(solution.coefs))
    tfrs: list[list[SourceTFR]] = []
    for evoked, span, nave_factor in zip(
        problem.evokeds, problem.spans, problem.prepared.nave_factors, strict=True
    ):
        tfrs.append([])
        for wsize, tstep in scales:
            coefs = np.einsum("jox,joft->jxft", to_moments / nave_factor, next(parts))
            centres = tstep * np.arange(coefs.shape[3]) + (tstep - 1) / 2
            times = evoked.times[span.start] + centres / problem.sfreq
            freqs = np.fft.rfftfreq(wsize, 1 / problem.sfreq)
            tfrs[-1].append(SourceTFR(coefs, freqs, times, wsize, tstep))
    return tfrs
