"""Convert the inputs and the outputs of MNE's sparse solvers to and from this package's."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np

from .._adapter.channels import match_channels
from .._adapter.estimates import check_pick_ori
from .._adapter.forward import looseness
from .._adapter.gain import source_weights
from .._adapter.prepare import prepare
from .._adapter.problem import POINTS, Problem, make_problem
from .._adapter.recordings import check_inputs
from .._methods.steps.call import warn_if_unfinished
from .._results.assemble import MethodResult, assemble
from .._results.sparse_fit import SparseFit
from .._solvers.solution import Solution, Stopping
from .._utils import checks
from .._utils.linalg import correlate, predict, stack
from .._utils.messages import logger
from .._utils.process import collect_warnings
from .._utils.typing import Floats


def stopping(tol: float, maxit: int) -> Stopping:
    """Check MNE's ``tol`` and ``maxit``, and return them as a stopping rule."""
    checks.POSITIVE.check("tol", tol)
    checks.integer(1).check("maxit", maxit)
    return Stopping(tol, maxit)


def strict_stopping(tol: float, maxit: int) -> Stopping:
    """Return a stopping rule that is strict enough for a mixed-norm estimate to converge.

    At MNE's usual ``tol`` the estimate is still far from the optimum, so ``tol`` is lowered
    and ``maxit`` is raised where needed.
    """
    asked = stopping(tol, maxit)
    largest_tol = 1e-7  # At this duality gap, estimates move by under a thousandth.
    fewest_iterations = 20_000  # Our iterations are not comparable with MNE's passes.
    return Stopping(min(asked.tol, largest_tol), max(asked.max_iter, fewest_iterations))


def random_generator(rng: Any, random_state: Any) -> Any:
    """Return the random generator that MNE's ``rng`` or ``random_state`` stands for.

    An integer ``random_state`` seeds NumPy's legacy ``RandomState``, as it does in MNE.
    """
    if random_state is not None and rng is not None:
        raise TypeError("Pass only one of rng and random_state.")
    if isinstance(random_state, int | np.integer):
        return np.random.RandomState(random_state)
    seed = rng if random_state is None else random_state
    return seed if hasattr(seed, "standard_normal") else np.random.default_rng(seed)


def prepare_as_mne(
    evoked: Any,
    forward: mne.Forward,
    noise_cov: mne.Covariance,
    loose: Any,
    depth: Any,
    rank: Any,
    pick_ori: str | None,
    weights: Any = None,
    weights_min: float | None = 0.0,
    *,
    mne_axes: bool,
    mne_basis: bool,
) -> Problem:
    """Return the whitened and weighted problem that MNE would solve, which ignores ``nave``.

    Parameters
    ----------
    evoked, forward, noise_cov, loose, depth, rank, pick_ori, weights, weights_min
        As in :func:`mne.inverse_sparse.mixed_norm`.
    mne_axes
        Whether the result depends on the two tangential axes of each source. A forward with
        loose orientations is then converted to MNE's surface orientations.
    mne_basis
        Whether the result depends on the basis of the whitened sensor space. If it does not,
        a faster preparation with another basis is used.
    """
    evokeds = evoked if isinstance(evoked, list) else [evoked]
    check_inputs(evokeds, forward, noise_cov)
    check_pick_ori(pick_ori, forward["src"].kind)
    loose_values = looseness(forward, loose, POINTS.surface_loose)
    if pick_ori == "vector" and not loose_values.any():
        raise ValueError(
            'pick_ori="vector" cannot be combined with fixed orientations. Use a free '
            "forward and a loose above 0, or pick_ori=None."
        )
    forward = mne.Forward(forward, info=forward["info"].copy())
    # MNE heeds only the bad channels of the data and of the covariance.
    forward["info"]["bads"] = []
    if (
        mne_axes
        and loose_values.any()
        and loose_values.min() < 1
        and not forward["surf_ori"]
    ):
        forward = mne.convert_forward_solution(forward, surf_ori=True, verbose=False)
    if weights is None or weights_min is None:
        weights_min = 0.0
    prior = source_weights(forward["src"], weights, weights_min, None)
    if isinstance(depth, Mapping):
        prior *= _depth_weights(
            evokeds, forward, noise_cov, rank, depth, bool(loose_values.any())
        )
        depth = None
    (checks.NOT_NEGATIVE | checks.NONE).check("depth", depth)
    data = prepare(
        evokeds if len(evokeds) > 1 else evokeds[0],
        forward,
        noise_cov,
        {"rank": rank, "weights": prior},
        use_nave=False,
    )
    return make_problem(data, POINTS, loose=loose, depth=depth, screened=not mne_basis)


def _depth_weights(
    evokeds: list[mne.Evoked],
    forward: mne.Forward,
    noise_cov: mne.Covariance,
    rank: Any,
    depth: Mapping[str, Any],
    free: bool,
) -> Floats:
    """Return the depth weight of each source, shape (n_sources,), for a dict of options.

    ``depth`` holds options of :func:`mne.forward.compute_depth_prior`, and ``free`` says
    whether any source has a loose or free orientation.
    """
    options = {"exp": 0.8, "limit": None, "limit_depth_chs": "whiten"}
    options |= {"combine_xyz": "fro", **depth}
    fix_first = options.pop("allow_fixed_depth", True) and not free
    if options["combine_xyz"] is False:
        raise ValueError("depth must weight whole sources: use combine_xyz='fro'.")
    options["exp"] = options["exp"] or 0.0
    with collect_warnings():  # `prepare` gives the same warnings later.
        names = match_channels(evokeds, forward, noise_cov)[0]
    info = evokeds[0].copy().pick(names).info
    picked = mne.pick_channels_forward(forward, names, ordered=True)
    if fix_first:
        mne.convert_forward_solution(picked, force_fixed=True, copy=False)
    prior = mne.forward.compute_depth_prior(
        picked, info, noise_cov=noise_cov, rank=rank, **options
    )
    return np.sqrt(prior.reshape(forward["nsource"], -1)[:, 0])


def mne_outputs(
    problem: Problem,
    solution: Solution,
    stop: Stopping,
    pick_ori: str | None,
    as_dipoles: bool,
    with_residual: bool,
    data: Floats | None = None,
) -> Any:
    """Return a solution as MNE would: an estimate or dipoles, and the residual if asked for.

    Parameters
    ----------
    problem
        The problem that was solved.
    solution
        Its solution, with time courses as the coefficients.
    stop
        The stopping rule, for the warning if the solver did not converge.
    pick_ori, as_dipoles, with_residual
        MNE's ``pick_ori``, ``return_as_dipoles`` and ``return_residual``.
    data : shape (rank, n_times)
        The whitened data that were fitted, if ``time_pca`` kept only a part of the problem's.
    """
    data = problem.data if data is None else data
    residual = data - predict(problem.gain[solution.support], solution.coefs)
    explained = 1 - np.sum(residual**2) / (np.sum(data**2) or 1.0)
    logger.info("Explained %5.1f%% variance", 100 * explained)
    warn_if_unfinished(solution, stop)
    fit = SparseFit(assemble("compat", {}, MethodResult(problem, solution)))
    result: Any = fit.to_dipoles() if as_dipoles else fit.to_stc(False, pick_ori)
    if as_dipoles and solution.support.size:
        stops = np.cumsum(problem.lengths)[:-1]
        gofs = np.split(
            _goodness_of_fit(problem, solution, data, residual), stops, axis=1
        )
        groups = result if problem.prepared.is_list else [result]
        for dipoles, gof in zip(groups, gofs, strict=True):
            for dipole, share in zip(dipoles, gof, strict=True):
                dipole.gof[:] = share
                if problem.gain.shape[1] > 1:
                    dipole.ori[dipole.amplitude == 0] = 0
    return (result, fit.residual) if with_residual else result


def _goodness_of_fit(
    problem: Problem, solution: Solution, data: Floats, residual: Floats
) -> Floats:
    """Return MNE's goodness of fit of each dipole, in percent, shape (n_active, n_times).

    The energy that is explained along each singular vector of the active gain is divided
    among the gain's columns, in proportion to the squares of their fields along that vector.
    """
    support = solution.support
    gain = correlate(problem.fields(support), problem.noise.whitener.T)
    _, values, basis = np.linalg.svd(stack(gain), full_matrices=False)
    basis = basis[values >= 1e-6 * values[0]]
    squared_fields = correlate(gain, basis.T) ** 2
    squares = solution.coefs**2
    squares *= problem.scale[support, :, None] ** 2
    explained = (basis @ data) ** 2 - (basis @ residual) ** 2
    total = predict(squared_fields, squares)
    rates = explained / np.where(total > 0, total, np.inf)
    shares = np.sum(squares * correlate(squared_fields, rates), axis=1)
    energy = np.sum(data**2, axis=0)
    return 100 * shares / np.where(energy > 0, energy, np.inf)
