"""Space-time sparse reconstruction."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import mne
import numpy as np

from .._adapter.options import Options
from .._adapter.orientation import Loose
from .._adapter.prepare import Problem, observe, pose
from .._adapter.recordings import Recordings
from .._adapter.source_weights import label_sources
from .._adapter.traits import PATTERNS
from .._detection.detect import find_dipoles
from .._results.assemble import Answer
from .._results.events import list_events
from .._solvers.dictionaries.patches import PatchBases, patch_bases, tile
from .._solvers.dictionaries.windows import given_windows, wavelet_windows
from .._solvers.group_lasso.debiasing import ridge_on_events
from .._solvers.group_lasso.penalties import SparseGroup
from .._solvers.group_lasso.regression import Design
from .._solvers.group_lasso.solver import group_lasso
from .._solvers.path import knee
from .._solvers.solution import Stopping
from .._utils import checks
from .._utils.typing import Indices
from .steps.call import guidance, public_method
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
    evoked: Recordings,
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
) -> Answer:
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
    guided, mend = guidance(
        guided, alpha == "auto" and patches is None, ruled=isinstance(alpha, str)
    )
    observation = observe(evoked, forward, noise_cov, shared, mend)
    dipoles = find_dipoles(observation)
    problem = pose(
        observation, PATTERNS, dipoles, guided, loose=loose, adjacency=adjacency
    )
    stop = Stopping(tol, max_iter)
    reach = len(problem.gain) * problem.graph.disc_size(np.max(radius))
    problem.reserve({"use a smaller radius": 6 * reach})
    if temporal_bases is None:
        fmax = fmax or min(problem.lowpass, 70.0)
        frame = wavelet_windows(problem.lengths, n_windows, 2 * fmax / problem.sfreq)
    else:
        frame = given_windows(problem.lengths, temporal_bases)
    tilings = _tilings(problem, radius, patches)
    spatial = tilings, n_spatial, depth or 0.0
    bases = problem.memo.get(
        "bases", lambda: _spatial_bases(problem, *spatial), spatial
    )

    design = Design(bases.gain, frame)
    favour = np.array([problem.prior[members].mean() for members in bases.members])
    weights = np.sqrt(np.maximum(bases.counts, 1) / bases.gain.shape[1]) / favour
    penalty = SparseGroup(np.zeros(len(weights)), np.outer(weights, frame.atom_weights))
    wanted, path = 1.0 if alpha == "knee" else alpha, None
    percent, penalty, data = choose_alpha(
        wanted, design, penalty, problem, lambda part: part @ frame.span
    )
    if alpha == "knee":
        percent, solution, path = knee(
            lambda factor, start: group_lasso(
                design, penalty * factor, data, stop, start
            ),
            saturation=data.size / (bases.counts.mean() * frame.counts.mean()),
        )
    else:
        solution = group_lasso(design, penalty, data, stop)
    if debias:
        active = design[solution.support]
        noise = problem.split.noise @ frame.span
        coefs = ridge_on_events(active, solution.coefs, data, noise)
        solution = replace(solution, coefs=coefs)

    events = list_events(problem, bases, frame, solution)
    courses = frame.to_samples(frame.synthesis(solution.coefs))
    outline = bases.outline(solution.support, frame.synthesis(solution.coefs))
    support, courses = bases.expand(solution.support, courses)
    solution = replace(solution, support=support, coefs=courses)
    return Answer(
        problem,
        solution,
        {"fmax": fmax},
        alpha=percent,
        outline=outline,
        events=events,
        path=path,
    )


def _tilings(problem: Problem, radius: Any, labels: Any) -> list[list[Indices]]:
    """Return the members of each patch: for each radius, or else for the labels."""
    if labels is None:
        graph, radii = problem.graph, np.atleast_1d(radius)
        return problem.on_graph(
            "tilings",
            lambda: [tile(graph.lengths, graph.positions, r) for r in radii],
            radii,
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
