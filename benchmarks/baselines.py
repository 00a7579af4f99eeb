"""The papers' own algorithms, written plainly: what we test and time against."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def _shrink(rows, thresholds):
    sizes = np.linalg.norm(rows, axis=1)
    return rows * np.maximum(1 - thresholds / np.maximum(sizes, 1e-300), 0)[:, None]


def becker_admm(gain, difference, on_edges, on_nodes, data, rho):
    """Yield the iterates of L1,2-SVB-SCCD (Becker et al., 3.4); gain is (N, D).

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
        y, z = _shrink(steps + u, on_edges / rho), _shrink(s + w, on_nodes / rho)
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
