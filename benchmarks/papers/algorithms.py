"""The papers' own algorithms, written plainly: what we test and time against."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mne_sparse_inverse._utils.linalg import momentum, squared_singular


def _shrink(rows, thresholds, pooled):
    sizes = np.linalg.norm(rows, axis=1, keepdims=True) if pooled else np.abs(rows)
    return rows * np.maximum(1 - thresholds[:, None] / np.maximum(sizes, 1e-300), 0)


def becker_admm(gain, difference, on_edges, on_nodes, data, rho, pooled=True):
    """Yield the iterates of SVB-SCCD, L1,2 if ``pooled`` (Becker et al., 3.4); gain is (N, D).

    The large system is solved by one sparse factorisation and the inversion lemma.
    """
    identity = sparse.eye_array(gain.shape[1])
    factor = splu(sparse.csc_array(rho * (difference.T @ difference + identity)))
    smoothed = factor.solve(gain.T)
    inner = np.linalg.solve(np.eye(len(gain)) + gain @ smoothed, smoothed.T)
    drive = gain.T @ data
    y = u = np.zeros((difference.shape[0], data.shape[1]))
    z = w = np.zeros_like(drive)
    while True:
        right = drive + rho * (difference.T @ (y - u) + z - w)
        s = factor.solve(right) - smoothed @ (inner @ right)
        steps = difference @ s
        y = _shrink(steps + u, on_edges / rho, pooled)
        z = _shrink(s + w, on_nodes / rho, pooled)
        u, w = u + steps - y, w + s - z
        yield z


def bolstad_em(fields, windows, data, levels, tol):
    """Yield the solution at each lambda of ``|Y - H S theta T'|^2 + lambda sum |theta_ij|``.

    This is Eq. 16 of Bolstad et al., warm-started and run to a relative duality gap.
    ``fields`` is (n_patches, n_spatial, N) and ``windows`` is (n_windows, n_bases, T).
    """
    spatial, temporal = (a.reshape(-1, a.shape[2]) for a in (fields, windows))
    shape = (*fields.shape[:2], *windows.shape[:2])
    c = 1 / (np.linalg.norm(spatial, 2) * np.linalg.norm(temporal, 2)) ** 2
    theta = np.zeros(shape)
    energy = np.sum((data @ np.linalg.pinv(temporal) @ temporal) ** 2)

    def sizes(blocks):
        return np.sqrt(np.einsum("isjt,isjt->ij", blocks, blocks))[:, None, :, None]

    for level in levels:
        while True:
            fitted = spatial.T @ theta.reshape(len(spatial), -1) @ temporal
            pull = (spatial @ ((data - fitted) @ temporal.T)).reshape(shape)
            scale = min(1, level / 2 / sizes(pull).max())
            misfit = energy - 2 * np.vdot(data, fitted) + np.vdot(fitted, fitted)
            gap = level / 2 * sizes(theta).sum() - scale * np.vdot(theta, pull)
            if gap + (1 - scale) ** 2 * misfit / 2 <= tol * energy:
                break
            z = theta + c * pull
            theta = z * np.maximum(1 - c * level / 2 / np.maximum(sizes(z), 1e-300), 0)
        yield theta


def strohmeier_fista(gain, frame, penalty, data):
    """Yield the coefficients after each step of Algorithm 1 of Strohmeier et al."""
    values, basis = squared_singular(gain.T)
    basis = basis[:, values > 1e-7 * values[-1]]  # the patch's fields span no more
    gain, data = (gain @ basis).astype("f"), (basis.T @ data).astype("f")[:, None]
    step = 1 / float(values[-1])
    coefs = ahead = np.zeros((len(gain), *frame.analysis(data).shape[1:]), "f")
    for push in momentum():
        residual = data - frame.synthesis(np.tensordot(gain.T, ahead, 1))
        point = ahead + np.tensordot(gain, frame.analysis(step * residual), 1)
        point *= penalty.prox_factors(point, step)
        coefs, ahead = point, point + push * (point - coefs)
        yield coefs


def mokhtari_champagne(atoms, data, ridge):
    """Yield the coefficients of sgw-MNE, then those after each convex-bounding update.

    ``atoms`` is (n_atoms, N). The variances start at the power of sgw-MNE's coefficients.
    """

    def posterior(variances):
        rows = atoms * np.sqrt(variances)[:, None]
        inverse = np.linalg.inv(np.eye(len(data)) + rows.T @ rows)
        weighted = atoms @ inverse.astype(atoms.dtype)
        coefs = variances[:, None] * (weighted @ data.astype(atoms.dtype))
        return coefs, np.einsum("jc,jc->j", weighted, atoms)

    coefs, _ = posterior(np.full(len(atoms), 1 / ridge, atoms.dtype))
    variances = np.mean(coefs**2, axis=1)
    while True:
        yield coefs
        coefs, expected = posterior(variances)
        variances = np.sqrt(np.mean(coefs**2, axis=1) / expected)
        variances[variances < 1e-12 * variances.max()] = 0  # denormals are slow
