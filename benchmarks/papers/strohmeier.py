"""Strohmeier et al. 2011: Table I, and the three patches of Figure 4."""

from functools import partial

import mne
import numpy as np
from common import AUDITORY, MOTOR, header, options, record, row
from scipy.sparse.csgraph import dijkstra

import mne_sparse_inverse as msi
from mne_sparse_inverse import metrics, simulation

TIMES = np.arange(384) / 1000
CHIRPS = [
    simulation.chirp(TIMES, *shape)
    for shape in [(0.1, 40, 15, 0.2), (0.2, 10, 40, 0.18)]
]
CONVEX = {"n_reweight": 0, "debias": False, "depth": 1, "tol": 1e-4}
GABOR = partial(msi.tf_mxne, wsize=64, tstep=4, **CONVEX)
PRIORS = {
    "l21 + l1 in TF": partial(GABOR, l1_ratio=0.1),
    "l21": partial(msi.mxne, **CONVEX),
    "l1 in time": partial(msi.mxne, norm="l1", **CONVEX),
    "l1 in TF": partial(GABOR, l1_ratio=1),
}


def pair(forward):
    """Return two postcentral sources about 16 mm and 101° apart, and all within 50 mm."""
    left = forward["src"][0]
    first = simulation.point(forward, (-0.045, 0.0, 0.09), TIMES).indices[0]
    mesh = mne.surface.mesh_dist(left["tris"], left["rr"])
    apart = dijkstra(mesh, indices=left["vertno"][first])[left["vertno"]]
    normals = left["nn"][left["vertno"]]
    angles = np.degrees(np.arccos(np.clip(normals @ normals[first], -1, 1)))
    second = np.argmin(np.abs(apart - 0.0157) / 0.002 + np.abs(angles - 101) / 10)
    print(
        f"The sources are {1e3 * apart[second]:.1f} mm and {angles[second]:.0f}° apart."
    )
    return [int(first), int(second)], mne.Label(left["vertno"][apart < 0.05], hemi="lh")


def least_error(method, sim, inputs, label):
    """Lower alpha until the squared error has risen twice."""
    errors = []
    for alpha in 60 * 0.7 ** np.arange(12):
        stc = method(*inputs, alpha=alpha, loose=0, labels=label)
        errors.append(metrics.rmse(sim.stc, stc, inputs[1]) ** 2)
        if len(errors) - np.argmin(errors) > 2:
            break
    return min(errors)


def dipoles(head, seeds, snrs):
    places, label = pair(head.forward)
    sources = [
        simulation.point(head.forward, p, 2e-8 * c)
        for p, c in zip(places, CHIRPS, strict=True)
    ]
    errors = np.zeros((len(PRIORS), len(snrs)))
    for column, snr in enumerate(snrs):
        for seed in seeds:
            trial = record(head, TIMES, sources, snr=snr, noise="white", seed=seed)
            errors[:, column] += [
                least_error(m, *trial, label) for m in PRIORS.values()
            ]
    header("Error over TF-MxNE's, at dB", snrs)
    for name, values in zip(PRIORS, errors / errors[0], strict=True):
        row(name, values)


def patches(head):
    courses = [*CHIRPS, simulation.chirp(TIMES, 0.04, 25, 60, 0.15)]
    sources = [
        simulation.patch(head.forward, where, np.pi * 0.01**2, 5e-8 * course)
        for where, course in zip([*AUDITORY, MOTOR], courses, strict=True)
    ]
    sim, inputs = record(head, TIMES, sources, snr=0, noise="white", seed=0)
    stc = GABOR(*inputs, l1_ratio=0.1, loose=1, pick_ori="vector")
    scores = [
        f(sim.stc, stc, head.forward)
        for f in (metrics.localization_error, metrics.time_course_correlation)
    ]
    header("Three patches, 0 dB", ["dipoles", "DLE, mm", "corr."])
    row("l21 + l1 in TF", [len(stc.data), 1e3 * scores[0], scores[1]])


if __name__ == "__main__":
    run = options(__doc__, trials=3)
    template = msi.datasets.template_head(
        None, "biosemi128", "oct4" if run.quick else "ico4", sfreq=1000
    )
    dipoles(template, run.seeds, [0] if run.quick else [-6, 0, 6])
    patches(template)
