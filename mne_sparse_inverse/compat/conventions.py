"""MNE's conventions in terms of ours: its inputs and its outputs."""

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
    checks.POSITIVE.check("tol", tol)
    checks.integer(1).check("maxit", maxit)
    return Stopping(tol, maxit)


def converging(tol: float, maxit: int) -> Stopping:
    """Go beyond MNE's usual tol, at which a mixed-norm estimate is still far from done."""
    asked = stopping(tol, maxit)
    converged = 1e-7  # the duality gap at which estimates move by under a thousandth
    ample = 20_000  # iterations, which are not MNE's passes
    return Stopping(min(asked.tol, converged), max(asked.max_iter, ample))


def generator(rng: Any, random_state: Any) -> Any:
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
    weights_min: float = 0.0,
    *,
    mne_axes: bool,
    mne_basis: bool,
) -> Problem:
    """Prepare without nave.

    The flags are for answers that depend on MNE's tangents, or on its whitened basis.
    """
    evokeds = evoked if isinstance(evoked, list) else [evoked]
    check_inputs(evokeds, forward, noise_cov)
    check_pick_ori(pick_ori, forward["src"].kind)
    freedom = looseness(forward, loose, 0.2)
    if pick_ori == "vector" and not freedom.any():
        raise ValueError(
            'pick_ori="vector" cannot be combined with fixed orientations. Use a free '
            "forward and a loose above 0, or pick_ori=None."
        )
    forward = mne.Forward(forward, info=forward["info"].copy())
    forward["info"]["bads"] = []  # MNE heeds those of the data and the covariance only
    if mne_axes and freedom.any() and freedom.min() < 1 and not forward["surf_ori"]:
        forward = mne.convert_forward_solution(forward, surf_ori=True, verbose=False)
    prior = source_weights(
        forward["src"], weights, weights_min * (weights is not None), None
    )
    if isinstance(depth, Mapping):
        prior *= _depth_weights(
            evokeds, forward, noise_cov, rank, depth, bool(freedom.any())
        )
        depth = None
    (checks.NOT_NEGATIVE | checks.NONE).check("depth", depth)
    data = prepare(
        evokeds if len(evokeds) > 1 else evokeds[0], forward, noise_cov,
        {"rank": rank, "weights": prior}, use_nave=False,
    )  # fmt: skip
    return make_problem(data, POINTS, loose=loose, depth=depth, screened=not mne_basis)


def _depth_weights(
    evokeds: list[mne.Evoked],
    forward: mne.Forward,
    noise_cov: mne.Covariance,
    rank: Any,
    depth: Mapping[str, Any],
    free: bool,
) -> Floats:
    """Return the weights that a dict of `compute_depth_prior` options stands for."""
    options = {"exp": 0.8, "limit": None, "limit_depth_chs": "whiten"}
    options |= {"combine_xyz": "fro", **depth}
    fix_first = options.pop("allow_fixed_depth", True) and not free
    if options["combine_xyz"] is False:
        raise ValueError("depth must weight whole sources: use combine_xyz='fro'.")
    options["exp"] = options["exp"] or 0.0
    with collect_warnings():  # `prepare` gives the warnings
        names = match_channels(evokeds, forward, noise_cov)[0]
    info = evokeds[0].copy().pick(names).info
    picked = mne.pick_channels_forward(forward, names, ordered=True)
    if fix_first:
        mne.convert_forward_solution(picked, force_fixed=True, copy=False)
    prior = mne.forward.compute_depth_prior(
        picked, info, noise_cov=noise_cov, rank=rank, **options
    )
    return np.sqrt(prior.reshape(forward["nsource"], -1)[:, 0])


def wrap(
    problem: Problem,
    solution: Solution,
    stop: Stopping,
    pick_ori: str | None,
    as_dipoles: bool,
    with_residual: bool,
    data: Floats | None = None,
) -> Any:
    """Return what MNE returns. ``data`` are those fitted, if not all of the problem's."""
    data = problem.data if data is None else data
    residual = data - predict(problem.gain[solution.support], solution.coefs)
    explained = 1 - np.sum(residual**2) / (np.sum(data**2) or 1.0)
    logger.info("Explained %5.1f%% variance", 100 * explained)
    warn_if_unfinished(solution, stop)
    fit = SparseFit(assemble("compat", {}, MethodResult(problem, solution)))
    result: Any = fit.to_dipoles() if as_dipoles else fit.to_stc(False, pick_ori)
    if as_dipoles and solution.support.size:
        stops = np.cumsum(problem.lengths)[:-1]
        gofs = np.split(_split_fit(problem, solution, data, residual), stops, axis=1)
        groups = result if problem.prepared.is_list else [result]
        for dipoles, gof in zip(groups, gofs, strict=True):
            for dipole, share in zip(dipoles, gof, strict=True):
                dipole.gof[:] = share
                if problem.gain.shape[1] > 1:
                    dipole.ori[dipole.amplitude == 0] = 0
    return (result, fit.residual) if with_residual else result


def _split_fit(
    problem: Problem, solution: Solution, data: Floats, residual: Floats
) -> Floats:
    """Return MNE's goodness of fit of each dipole, shape (n_active, n_times).

    What is explained along each singular vector of the active gain is credited to
    the gain's columns in proportion to the squares of their fields along it.
    """
    support = solution.support
    gain = correlate(problem.fields(support), problem.noise.whitener.T)
    _, values, basis = np.linalg.svd(stack(gain), full_matrices=False)
    basis = basis[values >= 1e-6 * values[0]]
    loads, squares = correlate(gain, basis.T) ** 2, solution.coefs**2
    squares *= problem.scale[support, :, None] ** 2
    explained = (basis @ data) ** 2 - (basis @ residual) ** 2
    total = predict(loads, squares)
    rates = explained / np.where(total > 0, total, np.inf)
    shares = np.sum(squares * correlate(loads, rates), axis=1)
    energy = np.sum(data**2, axis=0)
    return 100 * shares / np.where(energy > 0, energy, np.inf)
