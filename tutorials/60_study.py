"""
A study in parallel
===================

``fit_batch`` runs one method over many recordings. It saves each fit as it is done,
reports failures without stopping, and on a rerun skips what is finished.
"""

import tempfile

import mne
import numpy as np

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation

head = msi.datasets.template_head(spacing="oct5")
forward, times = head.forward, np.arange(-60, 121) / head.info["sfreq"]


def record(seed, latency, nave):
    course = 40e-9 * simulation.wave(times, latency, 0.012)
    source = simulation.point(forward, (0.056, 0.012, 0.058), course)
    return simulation.simulate(
        forward, head.info, head.noise_cov, times, [source], nave=nave, seed=seed
    )


sims = {f"sub-{n:02}": record(n, 0.08 + 0.01 * n, nave=60) for n in range(4)}
jobs = {name: (sim.evoked, forward, sim.noise_cov) for name, sim in sims.items()}

# %%
# Jobs may be FIF paths too, which spares the memory. On a cluster, put the same call
# inside ``with distributed.Client(...), joblib.parallel_config(backend="dask"):``.

with tempfile.TemporaryDirectory() as folder:
    msi.fit_batch(msi.mxne, jobs, out_dir=folder, n_jobs=2)
    results = msi.fit_batch(msi.mxne, jobs, out_dir=folder, n_jobs=2)  # a rerun
    fits = {name: result.fit for name, result in results.items()}
for name, fit in fits.items():
    print(name, results[name].status, fit.regions())

# %%
# Sources found in the average give single trials' time courses, as mne-connectivity
# takes them.

trials = [record(seed, 0.08, nave=1).evoked.data for seed in range(20)]
epochs = mne.EpochsArray(trials, head.info, tmin=times[0], verbose=False)
stcs = fits["sub-00"].apply(epochs, pick_ori="max-power")
print(len(stcs), stcs[0])

# %%
# Epochs can be fitted as they are. Their trials tell the noise, so no covariance is needed.

fit = msi.mxne(epochs, forward, output="fit")
print(fit.noise, *fit.regions(), sep="\n")

# %%

brain = fits["sub-00"].plot_brain(head.subjects_dir, hemi="rh", views="lateral")
