"""Space-time sparse reconstruction (STS).

STS explains the data by a few events, each confined to a patch ``i`` and a time window ``j``.
It minimises, over the blocks of coefficients ``Theta_ij``::

    |Y - sum_ij H S_i Theta_ij T_j'|^2 / 2 + lambda sum_ij w_ij |Theta_ij|

``Y`` is the whitened data, and ``H`` is the whitened gain, scaled by the orientation and source
weights. The manual and the solver call them ``M`` and ``G``.
The columns of ``S_i`` are the patch's spatial basis, and those of ``T_j`` are the window's
orthonormal temporal basis. The weight ``w_ij`` is proportional to the square root of the
block's number of coefficients, over the mean source weight in the patch. The norms are
Frobenius norms.

The paper is Bolstad, Van Veen and Nowak (2009), Space-time event sparse penalization for
magneto-/electroencephalography, NeuroImage 46(4), 1066-1081. The numbers of equations and
sections refer to its preprint, "Space-Time Sparse Reconstruction for
Magneto-/Electroencephalography".

Where the equations are implemented:

- Eq. 4, the expansion in events: `Design`, and `_to_sources` for the estimate.
- Section 2.1, the spatial bases, and Eq. 20, their normalisation: `tile` and `patch_bases`.
- Section 3.3, the temporal bases: `wavelet_windows`.
- Eq. 8, the objective: `_event_penalty`. `group_lasso` minimises it.
- Eq. 15, the thresholding of a block: `SparseGroup.prox_factors`.
- Eq. 17, the penalty that gives an empty estimate: `critical_penalty`.
- Section 2.4, the heuristic for ``lambda``: `_solve_at_knee` and `knee_index`.
- Eq. 18, the whitening: `make_problem`.
- Eq. 21, the debiasing: `_debiased` and `ridge_on_events`.

Departures from the paper
-------------------------
- **Solver.** ADMM on a working set replaces the EM algorithm (Eq. 16), so that the iterations
  involve only a few patches. It runs until the duality gap proves the optimum.
- **Penalty scale.** The data term of Eq. 8 has no factor 1/2. Ours has, to share the solver
  of MxNE, so our ``lambda`` is half of the paper's. ``alpha`` is ``100 lambda / lambda_MAX``
  in either convention.
- **Weights.** Eq. 8 has none, because its blocks are all of one size. Ours may differ in size,
  so we use the square roots that Section 4 proposes for that case.
- **Orientations.** On a cortex the bases come from a gain with ``loose=0.2``, which allows for
  errors in the normals. ``loose=0`` fixes the orientations.
- **Depth.** Eq. 20 gives each pattern's field a norm of one, which explains noise by huge
  currents in poorly seen patterns. We divide by that norm to the power ``depth``, 0.9 by
  default. The sources have no depth weights of their own.
- **Debiasing.** The paper leaves the ridge of Eq. 21 open. We set it from the noise, and keep
  the normalised bases, which the paper makes optional.
- **Guidance.** With ``alpha="auto"`` the data are cleaned, and the detected dipoles choose
  ``lambda`` and weight the sources and the patches. The paper's rule, ``alpha="knee"``, is not
  the default because it admits false events (their Table 1). It cleans the data but weights
  nothing, and a number for ``alpha`` does neither, unless ``guided`` is set. Anatomical
  ``patches`` are not weighted by default either. In a guided fit whose dipoles differ greatly
  in strength, ``Y`` is `levelled`.
- **Defaults.** Three patterns and seven windows are the paper's (Section 3.3). The radius is
  18 mm, between its 10 and 20 mm. A window's number of basis functions follows from ``fmax``
  and the length of the data, to suit any recording, where the paper has 32.
- **Misprint.** Eq. 17 prints the maximum over the blocks inside the norm. It belongs outside.

The settings of the paper's examples are ``alpha="knee", radius=0.02, depth=1, loose=0``.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import mne
import numpy as np

from .._adapter.estimates import layout_of
from .._adapter.forward import Loose
from .._adapter.gain import label_sources
from .._adapter.graph import SourceGraph
from .._adapter.prepare import prepare
from .._adapter.problem import PATTERNS, Problem, make_problem
from .._adapter.recordings import MethodInput
from .._detection.guidance import Guidance
from .._detection.levelling import levelled
from .._results.assemble import MethodResult
from .._results.record_parts import Event
from .._solvers.dictionaries.patches import PatchBases, patch_bases, tile
from .._solvers.dictionaries.windows import WindowFrame, given_windows, wavelet_windows
from .._solvers.group_lasso.bias import ridge_on_events
from .._solvers.group_lasso.penalties import SparseGroup
from .._solvers.group_lasso.regression import Design
from .._solvers.group_lasso.solver import group_lasso
from .._solvers.path import AlphaPath, knee
from .._solvers.solution import Solution, Stopping
from .._utils import checks
from .._utils.linalg import magnitudes, squared_singular
from .._utils.typing import Floats, Indices
from .steps.call import Mode, Options, guide, public_method
from .steps.convex import choose_alpha


@public_method(
    alpha=checks.PERCENTAGE | checks.one_of("auto", "knee"),
    radius=checks.one_or_more(checks.RADIUS),
    n_spatial=checks.one_or_more(checks.integer(1)),
    n_windows=checks.integer(1),
    fmax=checks.POSITIVE | checks.NONE,
    debias=checks.FLAG,
)
def sts(
    evoked: MethodInput,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    alpha: float | str = "auto",
    radius: float | Sequence[float] = 0.018,
    patches: Any = None,
    n_spatial: int | Sequence[int] = 3,
    n_windows: int = 7,
    fmax: float | None = None,
    temporal_bases: Sequence[Any] | None = None,
    debias: bool = True,
    adjacency: Any = None,
    guided: bool | None = None,
    loose: Loose = "auto",
    depth: float | None = 0.9,
    tol: float = 1e-5,
    max_iter: int = 10_000,
    **shared: Unpack[Options],
) -> MethodResult:
    """Find a few events, each limited to a patch and a time window (STS).

    An event is a patch of cortex that is active in one time window, so the estimate says
    when each source is active as well as where (Bolstad et al. 2009).

    Here ``depth`` is the exponent of the paper's lead-field normalisation. The paper uses
    1, at which noise is explained by huge currents in patterns that the sensors barely see.

    {guidance}

    Parameters
    ----------
    {inputs}
    {alpha}
        ``"knee"`` is the paper's rule: where the number of events starts to rise
        steeply as alpha falls. It errs towards too many events.
    radius : float | sequence of float
        The geodesic radius of the patches, in m. Those of each radius cover the
        sources and overlap by about half.
    patches : list of Label | None
        Anatomical patches, in place of geodesic ones. A string names a volume.
    n_spatial : int | sequence of int
        The singular vectors kept in a patch; one number, or one for each radius. An
        event is penalised by the square root of its number of coefficients.
    n_windows : int
        The number of time windows, which overlap by half.
    fmax : float | None
        The highest frequency to keep, in Hz, rounded up to the Nyquist frequency over
        a power of two. None is the data's low-pass, but at most 70 Hz.
    temporal_bases : list of array, shape (n_times, n_bases) | None
        Your own windows, in place of the wavelet ones. Each is made orthonormal.
    debias : bool
        Refit the events that were found, with a light ridge in place of the penalty.
    {adjacency}
    {guided}
    {signed_loose}
    {shared}
    {gap}

    Returns
    -------
    {returns}

    See Also
    --------
    SparseFit.events : The events' locations, times and strengths.

    Notes
    -----
    The paper takes the noise from the epochs themselves, less their mean. In MNE::

        noise_cov = mne.compute_covariance(epochs, keep_sample_mean=False)
    """
    mode = Mode.resolve(guided, _default_mode(alpha, patches))
    data = prepare(evoked, forward, noise_cov, shared, clean=mode.cleans)
    guidance = guide(data, PATTERNS, mode, shared)
    problem = make_problem(data, PATTERNS, guidance, loose=loose, adjacency=adjacency)
    _check_memory(problem, radius)
    if guidance:
        problem, guidance = levelled(problem, guidance)

    # The dictionary of events (Eq. 4): the temporal bases T_j and the spatial bases S_i.
    if temporal_bases is None:
        fmax = fmax or min(problem.lowpass, 70.0)
        frame = wavelet_windows(problem.lengths, n_windows, 2 * fmax / problem.sfreq)
    else:
        frame = given_windows(problem.lengths, temporal_bases)
    spatial = _tilings(problem, radius, patches), n_spatial, depth or 0.0
    bases = problem.cache.call(_spatial_bases, problem, *spatial, key=spatial)
    design = Design(bases.gain, frame)

    # Choose lambda and minimise Eq. 8, for the part of the data that the windows span.
    penalty = _event_penalty(problem, bases, frame)
    fitted = problem.data @ frame.span
    stop = Stopping(tol, max_iter)
    if alpha == "knee":
        percent, solution, path = _solve_at_knee(
            bases, frame, design, penalty, fitted, stop
        )
    else:
        percent, penalty = choose_alpha(
            alpha, design, penalty, fitted, guidance, lambda part: part @ frame.span
        )
        solution = group_lasso(design, penalty, fitted, stop)
        path = None
    if debias:
        solution = _debiased(design, frame, solution, fitted, guidance)

    return MethodResult(
        problem,
        _to_sources(bases, frame, solution),
        guidance,
        {"fmax": fmax},
        alpha=percent,
        outline=bases.outline(solution.support, frame.synthesis(solution.coefs)),
        events=_list_events(problem, bases, frame, solution),
        path=path,
    )


def _default_mode(alpha: float | str, patches: Any) -> Mode:
    """Return the mode of a call that leaves ``guided`` open.

    Anatomical patches already say where to look, so the dipoles do not guide them.
    """
    if alpha == "auto" and patches is not None:
        return Mode.UNGUIDED
    return Mode.for_alpha(alpha)


def _check_memory(problem: Problem, radius: float | Sequence[float]) -> None:
    """Raise a MemoryError unless the distances within the largest radius fit in memory."""
    n_distances = len(problem.gain) * problem.graph.disc_size(np.max(radius))
    problem.check_memory({"use a smaller radius": 6 * n_distances})


def _tilings(problem: Problem, radius: Any, labels: Any) -> list[list[Indices]]:
    """Return the indices of each patch's sources: a list for each radius, or one of labels."""
    if labels is None:
        radii = np.atleast_1d(radius)
        return problem.forward.cache.call(
            _geodesic_tilings, problem.graph, radii, key=(problem.graph_key, radii)
        )
    members = label_sources(problem.forward["src"], labels)
    kept = [np.flatnonzero(np.isin(problem.kept, sources)) for sources in members]
    if not any(map(len, kept)):
        raise ValueError("patches hold none of the forward's sources. Use larger ones.")
    return [[sources for sources in kept if sources.size]]


def _geodesic_tilings(graph: SourceGraph, radii: Floats) -> list[list[Indices]]:
    """Return, for each radius in m, the sources of each patch that covers the graph."""
    return [tile(graph.lengths, graph.positions, radius) for radius in radii]


def _spatial_bases(
    problem: Problem, tilings: list[list[Indices]], n_spatial: Any, depth: float
) -> PatchBases:
    """Return the bases ``S_i`` of the patches of all tilings (Sections 2.1 and 2.6)."""
    if np.size(n_spatial) not in (1, len(tilings)):
        raise ValueError(
            f"Give one n_spatial, or one for each radius; got {n_spatial}."
        )
    counts = np.repeat(
        np.broadcast_to(n_spatial, len(tilings)), list(map(len, tilings))
    )
    members = [patch for tiling in tilings for patch in tiling]
    return patch_bases(problem.gain, members, counts, depth)


def _event_penalty(
    problem: Problem, bases: PatchBases, frame: WindowFrame
) -> SparseGroup:
    """Return the penalty of Eq. 8 for ``lambda = 1``, with the weights of Section 4.

    Each patch's penalty is also divided by the mean weight of its sources.
    """
    mean_source_weights = np.array(
        [problem.source_weights[members].mean() for members in bases.members]
    )
    relative_counts = np.maximum(bases.counts, 1) / bases.gain.shape[1]
    weights = np.sqrt(relative_counts) / mean_source_weights
    return SparseGroup(np.zeros(len(weights)), np.outer(weights, frame.atom_weights))


def _solve_at_knee(
    bases: PatchBases,
    frame: WindowFrame,
    design: Design,
    penalty: SparseGroup,
    data: Floats,
    stop: Stopping,
) -> tuple[float, Solution, AlphaPath]:
    """Return the alpha that the heuristic of Section 2.4 chooses, its solution and the path."""
    _, one_percent = choose_alpha(1.0, design, penalty, data, guidance=None)

    def solve(alpha: float, start: Solution | None) -> Solution:
        return group_lasso(design, one_percent * alpha, data, stop, start)

    # The paper's #A(0): so many events have as many coefficients as the data have values.
    saturation = data.size / (bases.counts.mean() * frame.counts.mean())
    return knee(solve, saturation)


def _debiased(
    design: Design,
    frame: WindowFrame,
    solution: Solution,
    data: Floats,
    guidance: Guidance | None,
) -> Solution:
    """Return the solution with its events refitted by Eq. 21.

    The noise that sets the ridge is what the detected signal leaves. If the detector did not
    run, it is the data outside the leading topography of the fit.
    """
    active = design[solution.support]
    if guidance:
        noise = guidance.split.noise @ frame.span
    else:
        noise = _noise_outside(active.predict(solution.coefs), data)
    return replace(solution, coefs=ridge_on_events(active, solution.coefs, data, noise))


def _noise_outside(predicted: Floats, data: Floats) -> Floats:
    """Return an estimate of the noise, shaped like ``data``, from outside the fitted field.

    The residual itself would not do, because it holds what the penalty shrank away. The
    leading topography of the prediction is therefore projected out of the data, and the
    rest is scaled up to the energy of all directions.
    """
    rank = len(data)
    field = squared_singular(predicted, 1)[1]
    return (data - field @ (field.T @ data)) * np.sqrt(rank / max(rank - 1, 1))


def _to_sources(bases: PatchBases, frame: WindowFrame, solution: Solution) -> Solution:
    """Return the sources and time courses of a solution in events: ``S Theta T'`` (Eq. 4)."""
    courses = frame.to_samples(frame.synthesis(solution.coefs))
    support, courses = bases.expand(solution.support, courses)
    return replace(solution, support=support, coefs=courses)


def _list_events(
    problem: Problem, bases: PatchBases, frame: WindowFrame, solution: Solution
) -> list[Event]:
    """Return an event for each non-zero block of coefficients, strongest first."""
    times = problem.evokeds[0].times[problem.spans[0]]
    layout = layout_of(problem, np.zeros(0, int))
    events = []
    for row, window in np.argwhere(magnitudes(solution.coefs)):
        block = solution.coefs[[row]] * (np.arange(len(frame.windows)) == window)
        courses = frame.to_samples(frame.synthesis(block))
        members, courses = bases.expand(solution.support[[row]], courses)
        moments = problem.to_moments(members, courses)
        # An event lasts while its window has at least a quarter of its peak energy.
        envelope = frame.envelope(window)[: len(times)]
        tmin, tmax = times[envelope >= 0.25 * envelope.max()][[0, -1]]
        strength = np.linalg.norm(moments, axis=1).sum(axis=0).max()
        center = layout.positions[problem.kept[members]].mean(axis=0)
        vertices = layout.split(problem.kept[members])
        events.append(
            Event(center, float(tmin), float(tmax), float(strength), vertices)
        )
    return sorted(events, key=lambda event: -event.strength)
