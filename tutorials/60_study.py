"""
A study, from many fits to a group test
=======================================

``fit_batch`` runs one method over many recordings. It saves each fit as it is done,
reports failures without stopping, and on a rerun skips what is finished.

Here ten simulated people hear a tone, and respond more strongly when they attend to it.
"""

import tempfile

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation

mne.set_log_level("warning")
head = msi.datasets.template_head(spacing="oct5")
forward, times = head.forward, np.arange(-30, 121) / head.info["sfreq"]
rng = np.random.default_rng(0)


def record(where, moment, comment="", nave=60):
    course = moment * simulation.wave(times, 0.1, 0.015)
    source = simulation.patch(forward, where, 3e-4, course)
    evoked = simulation.simulate(
        forward, head.info, head.noise_cov, times, [source], nave=nave, seed=rng
    ).evoked
    evoked.comment = comment
    return evoked


# The conditions of one person are fitted together, so that they share their sources.
places = rng.normal((0.052, 0.012, 0.052), 0.003, (10, 3))
jobs = {
    f"sub-{n:02}": (
        [record(where, 80e-9, "attended"), record(where, 50e-9, "ignored")],
        forward,
        head.noise_cov,
    )
    for n, where in enumerate(places)
}

# %%
# Jobs may be FIF paths too, which spares the memory. On a cluster, put the same call
# inside ``with distributed.Client(...), joblib.parallel_config(backend="dask"):``.

with tempfile.TemporaryDirectory() as folder:
    msi.fit_batch(msi.mxne, jobs, out_dir=folder, n_jobs=2)
    results = msi.fit_batch(msi.mxne, jobs, out_dir=folder, n_jobs=2)  # a rerun
    fits = [result.fit for result in results.values()]
print({result.status for result in results.values()})
table = fits[0].to_data_frame(head.subjects_dir)
table[["condition", "anatomy", "mni_x", "mni_y", "mni_z", "peak_moment"]]

# %%
# The group average
# -----------------
# ``morph`` puts everyone on fsaverage, with each source in its place and the total moment
# kept. No two people's sources coincide, so spread them a little.

morphed = [
    fit.morph(subjects_dir=head.subjects_dir, spacing=4, smooth=0.02) for fit in fits
]
attended, ignored = (sum(stcs) / len(fits) for stcs in zip(*morphed, strict=True))
attended.subject = head.subject  # the template is fsaverage, on its coarser vertices
brain = (1e9 * attended).plot(
    hemi="rh", subjects_dir=head.subjects_dir, initial_time=0.1, time_viewer=False
)

# %%
# ``label_time_course`` gives the total moment in any labels.

names = [
    "superiortemporal-rh",
    "transversetemporal-rh",
    "insula-rh",
    "supramarginal-rh",
]
courses = [fit.label_time_course(names, subjects_dir=head.subjects_dir) for fit in fits]
_, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.plot(
    1e3 * times,
    1e9 * np.mean(courses, axis=0).sum(axis=1).T,
    label=["attended", "ignored"],
)
ax.set(xlabel="Time (ms)", ylabel="Around the auditory cortex (nAm)")
ax.legend()

# %%
# A cluster test
# --------------
# Test the difference between conditions. A magnitude is never negative, so it must not be
# tested against zero. Vertices at which nobody has a source are left out.

differences = np.array(
    [(one - other).crop(0.06, 0.14).data.T for one, other in morphed]
)
used = np.flatnonzero(differences.any(axis=(0, 1)))
src = mne.setup_source_space(
    head.subject, "ico4", "white", head.subjects_dir, add_dist=False
)
adjacency = mne.spatial_src_adjacency(src).tocsr()[used][:, used].tocoo()
_, clusters, p_values, _ = mne.stats.spatio_temporal_cluster_1samp_test(
    differences[:, :, used], adjacency=adjacency, tail=1
)
samples, vertices = clusters[np.argmin(p_values)]
print(
    f"p = {p_values.min():.3f}: {len(set(vertices))} vertices, {len(set(samples))} samples"
)

# %%
# Single trials and continuous data
# ---------------------------------
# Sources found in the average give single trials' time courses, as mne-connectivity
# takes them; or those of a whole Raw, which is read in chunks.

trials = [record(places[0], 80e-9, nave=1).data for _ in range(20)]
stcs = fits[0].apply(
    mne.EpochsArray(trials, head.info, tmin=times[0]), pick_ori="max-power"
)
print(len(stcs), stcs[0])
print(fits[0].apply(mne.io.RawArray(np.hstack(trials), head.info)))
