"""Space-time sparse reconstruction."""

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
from .._results.assemble import MethodResult
from .._results.record_parts import Event
from .._solvers.dictionaries.patches import PatchBases, patch_bases, tile
from .._solvers.dictionaries.windows import WindowFrame, given_windows, wavelet_windows
from .._solvers.group_lasso.bias import ridge_on_events
from .._solvers.group_lasso.penalties import SparseGroup
from .._solvers.group_lasso.regression import Design
from .._solvers.group_lasso.solver import group_lasso
from .._solvers.path import knee
from .._solvers.solution import Solution, Stopping
from .._utils import checks
from .._utils.linalg import magnitudes, singular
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

    Here ``depth`` is the exponent of the lead-field normalisation of Bolstad et al.
    (2009), who use 1. That explains noise by huge currents in poorly seen patterns.

    {guidance}

    Parameters
    ----------
    {inputs}
    {alpha}
        ``"knee"`` is the paper's rule: where the number of events starts to soar as
        alpha falls. It errs towards too many.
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
    SparseFit.events : The events' places, times and strengths.

    Notes
    -----
    The paper takes the noise from the epochs themselves, less their mean. In MNE::

        noise_cov = mne.compute_covariance(epochs, keep_sample_mean=False)
    """
    mode = Mode.resolve(guided, _default_mode(alpha, patches))
    data = prepare(evoked, forward, noise_cov, shared, clean=mode.cleans)
    guidance = guide(data, PATTERNS, mode, shared)
    problem = make_problem(data, PATTERNS, guidance, loose=loose, adjacency=adjacency)
    stop = Stopping(tol, max_iter)
    reach = len(problem.gain) * problem.graph.disc_size(np.max(radius))
    problem.check_memory({"use a smaller radius": 6 * reach})
    if temporal_bases is None:
        fmax = fmax or min(problem.lowpass, 70.0)
        frame = wavelet_windows(problem.lengths, n_windows, 2 * fmax / problem.sfreq)
    else:
        frame = given_windows(problem.lengths, temporal_bases)
    tilings = _tilings(problem, radius, patches)
    spatial = tilings, n_spatial, depth or 0.0
    bases = problem.cache.call(_spatial_bases, problem, *spatial, key=spatial)
    design = Design(bases.gain, frame)
    favour = np.array(
        [problem.source_weights[members].mean() for members in bases.members]
    )
    weights = np.sqrt(np.maximum(bases.counts, 1) / bases.gain.shape[1]) / favour
    penalty = SparseGroup(np.zeros(len(weights)), np.outer(weights, frame.atom_weights))
    wanted, path = 1.0 if alpha == "knee" else alpha, None
    fitted = problem.data @ frame.span
    percent, penalty = choose_alpha(
        wanted, design, penalty, fitted, guidance, lambda part: part @ frame.span
    )
    if alpha == "knee":
        percent, solution, path = knee(
            lambda factor, start: group_lasso(
                design, penalty * factor, fitted, stop, start
            ),
            saturation=fitted.size / (bases.counts.mean() * frame.counts.mean()),
        )
    else:
        solution = group_lasso(design, penalty, fitted, stop)
    if debias:
        active = design[solution.support]
        if guidance:
            noise = guidance.split.noise @ frame.span
        else:
            noise = _noise_outside(active.predict(solution.coefs), fitted)
        coefs = ridge_on_events(active, solution.coefs, fitted, noise)
        solution = replace(solution, coefs=coefs)

    events = list_events(problem, bases, frame, solution)
    courses = frame.to_samples(frame.synthesis(solution.coefs))
    outline = bases.outline(solution.support, frame.synthesis(solution.coefs))
    support, courses = bases.expand(solution.support, courses)
    solution = replace(solution, support=support, coefs=courses)
    return MethodResult(
        problem,
        solution,
        guidance,
        {"fmax": fmax},
        alpha=percent,
        outline=outline,
        events=events,
        path=path,
    )


def _default_mode(alpha: float | str, patches: Any) -> Mode:
    """Return the mode of a call that leaves ``guided`` open.

    Anatomical patches already say where to look, so the dipoles do not guide them.
    """
    if alpha == "auto" and patches is not None:
        return Mode.UNGUIDED
    return Mode.for_alpha(alpha)


def _noise_outside(predicted: Floats, data: Floats) -> Floats:
    """Estimate the noise, shape (rank, n_times), from the data outside the fitted field.

    The residual itself would not do, because it holds what the penalty shrank away. The
    leading topography of the prediction is therefore projected out of the data, and the
    rest is scaled up to the energy of all directions.
    """
    rank, field = len(data), singular(predicted, 1)[1]
    return (data - field @ (field.T @ data)) * np.sqrt(rank / max(rank - 1, 1))


def _geodesic_tilings(graph: SourceGraph, radii: Floats) -> list[list[Indices]]:
    """Return, for each radius in m, the sources of each patch that covers the graph."""
    return [tile(graph.lengths, graph.positions, radius) for radius in radii]


def _tilings(problem: Problem, radius: Any, labels: Any) -> list[list[Indices]]:
    """Return the members of each patch: for each radius, or else for the labels."""
    if labels is None:
        radii, cache = np.atleast_1d(radius), problem.forward.cache
        return cache.call(
            _geodesic_tilings, problem.graph, radii, key=(problem.graph_key, radii)
        )
    members = label_sources(problem.forward["src"], labels)
    kept = [np.flatnonzero(np.isin(problem.kept, sources)) for sources in members]
    if not any(map(len, kept)):
        raise ValueError("patches hold none of the forward's sources. Use larger ones.")
    return [[sources for sources in kept if sources.size]]


def _spatial_bases(
    problem: Problem, tilings: list[list[Indices]], n_spatial: Any, depth: float
) -> PatchBases:
    if np.size(n_spatial) not in (1, len(tilings)):
        raise ValueError(
            f"Give one n_spatial, or one for each radius; got {n_spatial}."
        )
    counts = np.repeat(
        np.broadcast_to(n_spatial, len(tilings)), list(map(len, tilings))
    )
    return patch_bases(
        problem.gain, [p for tiling in tilings for p in tiling], counts, depth
    )


def list_events(
    problem: Problem, bases: PatchBases, frame: WindowFrame, solution: Solution
) -> list[Event]:
    """Return an event for each non-zero block of coefficients, strongest first."""
    times = problem.evokeds[0].times[problem.spans[0]]
    layout, events = layout_of(problem, np.zeros(0, int)), []
    for row, window in np.argwhere(magnitudes(solution.coefs)):
        alone = solution.coefs[[row]] * (np.arange(len(frame.windows)) == window)
        courses = frame.to_samples(frame.synthesis(alone))
        members, courses = bases.expand(solution.support[[row]], courses)
        moments = problem.to_moments(members, courses)
        envelope = frame.envelope(window)[: len(times)]
        tmin, tmax = times[envelope >= 0.25 * envelope.max()][[0, -1]]
        strength = np.linalg.norm(moments, axis=1).sum(axis=0).max()
        center = layout.positions[problem.kept[members]].mean(axis=0)
        vertices = layout.split(problem.kept[members])
        events.append(
            Event(center, float(tmin), float(tmax), float(strength), vertices)
        )
    return sorted(events, key=lambda event: -event.strength)
