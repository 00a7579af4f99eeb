"""MNE's conventions in terms of ours: its inputs and its outputs."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np

from .._common import checks
from .._common.linalg import correlate, predict, stack
from .._common.typing import Floats
from ..fit import SparseFit
from ..problem.orientation import looseness
from ..problem.prepare import Problem, check_inputs, prepare
from ..problem.reduction import source_weights
from ..problem.sensors import match_channels
from ..results.assemble import Answer, assemble
from ..results.estimates import check_pick_ori
from ..solvers.solution import Solution, Stopping
from ..steps.call import warn_if_unfinished


def stopping(tol: float, maxit: int) -> Stopping:
    checks.POSITIVE.check("tol", tol)
    checks.integer(1).check("maxit", maxit)
    return Stopping(tol, maxit)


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
) -> Problem:
    """Prepare without nave; ``mne_axes`` where the answer depends on MNE's tangents."""
    evokeds = evoked if isinstance(evoked, list) else [evoked]
    check_inputs(evokeds, forward, noise_cov)
    check_pick_ori(pick_ori, forward["src"].kind)
    freedom = looseness(forward, loose, 0.2)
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
    return prepare(
        evokeds if len(evokeds) > 1 else evokeds[0], forward, noise_cov,
        loose=loose, depth=depth, rank=rank, weights=prior, use_nave=False,
    )  # fmt: skip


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
) -> Any:
    warn_if_unfinished(solution, stop)
    fit = SparseFit(assemble("compat", {}, Answer(problem, solution), False))
    result: Any = fit.to_dipoles() if as_dipoles else fit.to_stc(False, pick_ori)
    if as_dipoles and solution.support.size:
        stops = np.cumsum(problem.lengths)[:-1]
        gofs = np.split(_split_fit(problem, solution), stops, axis=1)
        groups = result if problem.listed else [result]
        for dipoles, gof in zip(groups, gofs, strict=True):
            for dipole, share in zip(dipoles, gof, strict=True):
                dipole.gof[:] = share
                if problem.gain.shape[1] > 1:
                    dipole.ori[dipole.amplitude == 0] = 0
    return (result, fit.residual) if with_residual else result


def _split_fit(problem: Problem, solution: Solution) -> Floats:
    """Return MNE's goodness of fit of each dipole, shape (n_active, n_times).

    What is explained along each singular vector of the active gain is credited to
    the gain's columns in proportion to the squares of their fields along it.
    """
    data, support = problem.data, solution.support
    residual = data - predict(problem.gain[support], solution.coefs)
    gain = correlate(problem.fields(support), problem.sensors.whitener.T)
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
