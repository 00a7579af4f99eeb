"""Sparse Bayesian learning."""

from functools import partial

import mne
import numpy as np
from mne import inverse_sparse

import mne_sparse_inverse as msi
from mne_sparse_inverse._adapter.prepare import prepare
from mne_sparse_inverse._adapter.problem import POINTS, make_problem

from ..shared.verdicts import report
from ..shared.workloads import reference, simulated
from .timing import faster, measure

GAMMA = {"alpha": 0.2, "loose": 0.2, "depth": 0.9, "pick_ori": "vector"}


def thinned():
    """Keep every eighth source, as MNE takes many minutes for them all."""
    evoked, forward, noise_cov = reference()
    vertices = [space["vertno"][::8] for space in forward["src"]]
    kept = mne.SourceEstimate(np.zeros((sum(map(len, vertices)), 1)), vertices, 0, 1)
    return evoked, mne.forward.restrict_forward_to_stc(forward, kept), noise_cov


def likelihood_cost(stc):
    """Return minus twice the log-likelihood, per sample, of a gamma-MAP estimate.

    Neither package returns its variances, but they follow from the posterior mean:
    ``X_j = v_j G_j' R / noise``. MNE's grouped update implies three times alpha.
    """
    evoked, forward, noise_cov = thinned()
    problem = make_problem(
        prepare(evoked, forward, noise_cov, {}, use_nave=False), POINTS, loose=0.2
    )
    starts = (0, forward["src"][0]["nuse"])
    pairs = zip(starts, forward["src"], stc.vertices, strict=True)
    active = np.concatenate([a + np.searchsorted(s["vertno"], v) for a, s, v in pairs])
    gain, data, noise = problem.gain[active], problem.data, 3 * GAMMA["alpha"]
    courses = problem.axes[active] @ stc.data / problem.scale[active, :, None]
    pull = gain @ (data - np.einsum("joc,jot->ct", gain, courses)) / noise
    variances = np.linalg.norm(courses, axis=(1, 2)) / np.linalg.norm(pull, axis=(1, 2))
    model = np.eye(len(data)) + np.einsum(
        "j,joc,jod->cd", variances / noise, gain, gain
    )
    misfit = np.vdot(data, np.linalg.solve(model, data)) / (noise * data.shape[1])
    return misfit + np.linalg.slogdet(model)[1]


def gamma(_):
    ours = measure(thinned, msi.compat.gamma_map, **GAMMA)
    peer = measure(thinned, inverse_sparse.gamma_map, **GAMMA)
    yield faster("gamma_map", ours, peer, 20)
    excess = likelihood_cost(ours.result) - likelihood_cost(peer.result)
    detail = f"{len(ours.result.data)} sources against {len(peer.result.data)}"
    yield report(
        "  cost less MNE's, per sample", excess, 1e-6, at_most=True, detail=detail
    )


def memory(_):
    for method in (msi.patch_sbl, msi.sgw_sbl):
        fine = measure(partial(simulated, "ico5"), method)
        name, detail = (
            f"{method.__name__}: peak memory at ico-5",
            f"{fine.seconds:.1f} s",
        )
        yield report(name, fine.peak_gb, 2, at_most=True, unit=" GB", detail=detail)
