"""The objective that a mixed-norm call reaches, over the data's energy.

Neither package returns its coefficients, so each is caught on its way out of the
solver. One formula, in MNE's units and with MNE's own transform, then scores both.
"""

from copy import deepcopy
from unittest.mock import patch

import numpy as np
from mne import inverse_sparse
from mne.inverse_sparse import mxne_optim
from mne.time_frequency import istft

from mne_sparse_inverse import compat
from mne_sparse_inverse.compat import mixed_norms


def _last_call(owner, name, keep, run):
    """Run, and return ``keep(arguments, result)`` for the last call of a function."""
    original, kept = getattr(owner, name), []

    def spy(*args, **kwargs):
        result = original(*args, **kwargs)
        kept[:] = [deepcopy(keep(args, result))]
        return result

    with patch.object(owner, name, spy):
        run()
    return kept[0]


def _from_mne(function, inputs, options, scales):
    def run():
        getattr(inverse_sparse, function)(*inputs, **options)

    if not scales:
        return _last_call(mxne_optim, "compute_bias", lambda args, _: args[:3], run)
    data, gain, flat = _last_call(
        mxne_optim,
        "_tf_mixed_norm_solver_bcd_active_set",
        lambda args, result: (args[0], args[1][:, result[2]], result[1]),
        run,
    )
    shapes = [(wsize // 2 + 1, -(-data.shape[1] // tstep)) for wsize, tstep in scales]
    parts = np.split(flat, np.cumsum(np.prod(shapes, axis=1))[:-1], axis=1)
    return data, gain, [p.reshape(-1, *s) for p, s in zip(parts, shapes, strict=True)]


def _from_ours(function, inputs, options, scales):
    def keep(args, solution):
        design, penalty, data = args[:3]
        percent = penalty.radius[0] / options["alpha"]
        gain = design[solution.support].gain.reshape(-1, len(data)).T / percent
        if not scales:
            return data, gain, percent * solution.coefs.reshape(-1, data.shape[1])
        parts = design.frame.to_complex(percent * np.sqrt(len(scales)) * solution.coefs)
        return data, gain, [part.reshape(-1, *part.shape[2:]) for part in parts]

    def run():
        getattr(compat, function)(*inputs, **options)

    return _last_call(mixed_norms, "reweight", keep, run)


def objective(function, package, *inputs, **options):
    """Call ``function`` of "mne" or "ours", and return the objective before debiasing."""
    scales = []
    if function == "tf_mixed_norm":
        wsizes, tsteps = np.atleast_1d(options["wsize"], options["tstep"])
        scales = list(zip(wsizes, tsteps, strict=True))
    source = _from_mne if package == "mne" else _from_ours
    data, gain, coefs = source(function, inputs, options, scales)

    if scales:
        pairs = zip(coefs, scales, strict=True)
        courses = sum(istft(z, tstep, data.shape[1]) for z, (_, tstep) in pairs)
        courses /= np.sqrt(len(scales))
        both_sides = [np.hstack([z, z[:, 1:-1]]).reshape(len(z), -1) for z in coefs]
        squares = np.abs(np.hstack(both_sides)) ** 2
    else:
        courses, squares = coefs, coefs**2
    n_orient = 3 if options["loose"] else 1
    squares = squares.reshape(-1, n_orient, squares.shape[1]).sum(axis=1)
    reweighted = options.get("n_mxne_iter", options.get("n_tfmxne_iter", 1)) > 1
    power, ratio = 0.25 if reweighted else 0.5, options.get("l1_ratio", 0.0)
    cost = (1 - ratio) * np.sum(squares.sum(axis=1) ** power)
    cost += ratio * np.sum(squares**power)
    misfit = np.sum((data - gain @ courses) ** 2) / 2
    return (misfit + options["alpha"] * cost) / np.sum(data**2)
