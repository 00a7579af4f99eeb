"""The functions of :mod:`mne.inverse_sparse`, on this package's solvers.

Change the import and keep the script::

    from mne_sparse_inverse.compat import mixed_norm, tf_mixed_norm

Signatures, defaults, return values and the problems solved are MNE's. So is the noise
level: it is that of the covariance, whatever ``nave`` is. ``active_set_size``, ``solver``,
``dgap_freq`` and ``pca`` only steer how MNE computes, and are accepted without effect.
``alpha=0``, which has no unique solution, is refused.

**The mixed norms always converge**, to a ``tol`` of 1e-7 or less, whatever ``tol`` and
``maxit`` allow. So the answer is MNE's, within 1%, when MNE has converged too: with
``tol=1e-8``, an ample ``maxit`` and, for irTF-MxNE, ``dgap_freq=100`` or more, as MNE ends a
reweighted solve at its first check. At its default or its examples' ``tol``, MNE stops
earlier; its reweighted estimates may then differ by half, and in their sources.

**gamma_map drops the sources whose variance is fading**, which MNE keeps until it underflows.
The estimates agree within 1%, but there are fewer dipoles. MNE divides ``gof`` among all
the dipoles that it keeps, so the ``gof`` of the same dipole differs.
"""

from dataclasses import replace
from typing import Any

import mne
import numpy as np

from .._adapter.recordings import check_inputs
from .._solvers.dictionaries.frame import Samples
from .._solvers.dictionaries.gabor import GaborFrame, gabor_scales, taper
from .._solvers.group_lasso.regression import Design
from .._utils import checks
from .._utils.messages import warn
from .._utils.process import log_level
from . import conventions
from .dipoles import make_stc_from_dipoles
from .mixed_norms import MixedNorm
from .variances import learn_as_mne

__all__ = ["gamma_map", "make_stc_from_dipoles", "mixed_norm", "tf_mixed_norm"]

_ALPHA = checks.number("above 0 and below 100", lambda x: 0 < x < 100)


def mixed_norm(
    evoked: mne.Evoked | list[mne.Evoked],
    forward: mne.Forward,
    noise_cov: mne.Covariance,
    alpha: float | str = "sure",
    loose: Any = "auto",
    depth: Any = 0.8,
    maxit: int = 3000,
    tol: float = 1e-4,
    active_set_size: int | None = 10,
    debias: bool = True,
    time_pca: bool | int = True,
    weights: Any = None,
    weights_min: float | None = 0.0,
    solver: str = "auto",
    n_mxne_iter: int = 1,
    return_residual: bool = False,
    return_as_dipoles: bool = False,
    dgap_freq: int = 10,
    rank: Any = None,
    pick_ori: str | None = None,
    sure_alpha_grid: Any = "auto",
    verbose: Any = None,
    *,
    rng: Any = None,
    random_state: Any = None,
) -> Any:
    """Compute MxNE or irMxNE as :func:`mne.inverse_sparse.mixed_norm` does.

    The parameters and the return values are those of MNE's function, with these exceptions.

    Parameters
    ----------
    alpha : float | "sure"
        As in MNE, but 0 is refused.
    maxit : int
        Values below 20,000 are raised to that, so that the solver converges.
    tol : float
        Values above 1e-7 are lowered to that, for the same reason.
    active_set_size, solver, dgap_freq : object
        Accepted without effect.
    """
    (_ALPHA | checks.one_of("sure")).check("alpha", alpha)
    checks.integer(1).check("n_mxne_iter", n_mxne_iter)
    grid_rule = checks.one_or_more(checks.POSITIVE) | checks.AUTO
    grid_rule.check("sure_alpha_grid", sure_alpha_grid)
    generator = conventions.random_generator(rng, random_state)
    stop = conventions.strict_stopping(tol, maxit)
    with log_level(verbose):
        problem = conventions.prepare_as_mne(
            evoked,
            forward,
            noise_cov,
            loose,
            depth,
            rank,
            pick_ori,
            weights,
            weights_min,
            mne_axes=return_as_dipoles,
            mne_basis=isinstance(alpha, str),
        )
        data = problem.data
        basis = None
        # Keeping all components of a short recording would only rotate it. But SURE's
        # perturbation must be drawn in that basis, for a seed to mean what it does in MNE.
        only_rotates = time_pca is True and data.shape[1] <= len(data)
        if time_pca and (isinstance(alpha, str) or not only_rotates):
            left, values, right = np.linalg.svd(data, full_matrices=False)
            keep = slice(None if time_pca is True else time_pca)
            data = left[:, keep] * values[keep]
            basis = right[keep]
        design = Design(problem.gain, Samples(data.shape[1]))
        model = MixedNorm(design, 0.0, data, stop, n_mxne_iter - 1, debias)
        if isinstance(alpha, str):
            auto = isinstance(sure_alpha_grid, str)
            grid = np.geomspace(100, 10, 15) if auto else np.ravel(sure_alpha_grid)
            solution = model.least_risk(grid, generator)
        else:
            solution = model.solve(alpha)
        if basis is not None:
            solution = replace(solution, coefs=solution.coefs @ basis)
            data = data @ basis
        if not solution.support.size:
            warn("No active dipoles found. alpha is too big.")
        return conventions.mne_outputs(
            problem, solution, stop, pick_ori, return_as_dipoles, return_residual, data
        )


def tf_mixed_norm(
    evoked: mne.Evoked,
    forward: mne.Forward,
    noise_cov: mne.Covariance,
    loose: Any = "auto",
    depth: Any = 0.8,
    maxit: int = 3000,
    tol: float = 1e-4,
    weights: Any = None,
    weights_min: float | None = 0.0,
    pca: bool = True,
    debias: bool = True,
    wsize: Any = 64,
    tstep: Any = 4,
    window: Any = 0.02,
    return_residual: bool = False,
    return_as_dipoles: bool = False,
    alpha: Any = None,
    l1_ratio: Any = None,
    dgap_freq: int = 10,
    rank: Any = None,
    pick_ori: str | None = None,
    n_tfmxne_iter: int = 1,
    verbose: Any = None,
) -> Any:
    """Compute TF-MxNE or irTF-MxNE as :func:`mne.inverse_sparse.tf_mixed_norm` does.

    The parameters and the return values are those of MNE's function, with these exceptions.

    Parameters
    ----------
    maxit : int
        Values below 20,000 are raised to that, so that the solver converges.
    tol : float
        Values above 1e-7 are lowered to that, for the same reason.
    alpha : float
        As in MNE, but 0 is refused.
    pca, dgap_freq : object
        Accepted without effect.
    """
    _ALPHA.check("alpha", alpha)
    checks.FRACTION.check("l1_ratio", l1_ratio)
    checks.integer(1).check("n_tfmxne_iter", n_tfmxne_iter)
    stop = conventions.strict_stopping(tol, maxit)
    check_inputs([evoked], forward, noise_cov)
    sfreq = evoked.info["sfreq"]
    n_times = len(evoked.times)
    frame = GaborFrame([n_times], *gabor_scales(wsize, tstep, sfreq))
    tapered = evoked.copy()
    tapered.data = tapered.data * taper(window, n_times, sfreq)
    with log_level(verbose):
        problem = conventions.prepare_as_mne(
            tapered,
            forward,
            noise_cov,
            loose,
            depth,
            rank,
            pick_ori,
            weights,
            weights_min,
            mne_axes=return_as_dipoles,
            mne_basis=False,
        )
        design = Design(problem.gain, frame)
        model = MixedNorm(
            design, l1_ratio, problem.data, stop, n_tfmxne_iter - 1, debias
        )
        solution = model.solve(alpha)
        if not solution.support.size:
            raise RuntimeError("No active dipoles found. alpha is too big.")
        solution = replace(solution, coefs=frame.synthesis(solution.coefs))
        return conventions.mne_outputs(
            problem, solution, stop, pick_ori, return_as_dipoles, return_residual
        )


def gamma_map(
    evoked: mne.Evoked,
    forward: mne.Forward,
    noise_cov: mne.Covariance,
    alpha: float,
    loose: Any = "auto",
    depth: Any = 0.8,
    xyz_same_gamma: bool = True,
    maxit: int = 10000,
    tol: float = 1e-6,
    update_mode: int = 1,
    gammas: Any = None,
    pca: bool = True,
    return_residual: bool = False,
    return_as_dipoles: bool = False,
    rank: Any = None,
    pick_ori: str | None = None,
    verbose: Any = None,
) -> Any:
    """Compute the gamma-MAP estimate as :func:`mne.inverse_sparse.gamma_map` does.

    The parameters and the return values are those of MNE's function, with these exceptions.

    Parameters
    ----------
    tol : float
        MNE's bounds the change in the variances. Here a thousandth of it bounds the gain in
        log-likelihood that is still to be had.
    pca : bool
        Accepted without effect.
    """
    checks.POSITIVE.check("alpha", alpha)
    checks.number("1 or 2", lambda mode: mode in (1, 2)).check(
        "update_mode", update_mode
    )
    stop = conventions.stopping(tol, maxit)
    # MNE's tol bounds the change in the variances. Ours bounds the gain in log-likelihood,
    # which is far smaller near an optimum.
    stop = replace(stop, tol=1e-3 * tol)
    check_inputs([evoked], forward, noise_cov)
    with log_level(verbose):
        tangents_matter = return_as_dipoles or not xyz_same_gamma or update_mode == 2
        problem = conventions.prepare_as_mne(
            evoked,
            forward,
            noise_cov,
            loose,
            depth,
            rank,
            pick_ori,
            mne_axes=tangents_matter,
            mne_basis=True,
        )
        solution = learn_as_mne(
            problem, alpha, xyz_same_gamma, update_mode, gammas, stop
        )
        if not solution.support.size:
            raise RuntimeError("No active dipoles found. alpha is too big.")
        return conventions.mne_outputs(
            problem, solution, stop, pick_ori, return_as_dipoles, return_residual
        )
