"""
Where 200 spikes cluster
========================

An average of spikes does not show whether they all come from one position. ``fit_batch``
fits each spike by itself. It is faster than a loop, because it computes only once what
depends on the head alone.

Here a simulated patient has two foci, in the left temporal and the right frontal lobe. The
spikes vary in position and amplitude, and are made on a finer mesh than the one that is
fitted.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation

mne.set_log_level("warning")
fine = msi.datasets.template_head(None, "biosemi64", "ico4", sfreq=256)
head = msi.datasets.template_head(None, "biosemi64", "oct5", sfreq=256)
times, rng = np.arange(-32, 45) / 256, np.random.default_rng(0)
foci = np.repeat([(-0.058, 0.01, 0.035), (0.035, 0.06, 0.075)], [150, 50], axis=0)

spikes = []
for where in rng.normal(foci, 0.005):
    course = rng.uniform(100e-9, 400e-9) * simulation.spike(times, 0, 0.016)
    source = simulation.patch(fine.forward, where, 6e-4, course)
    sim = simulation.simulate(
        fine.forward, fine.info, fine.noise_cov, times, [source], nave=1, seed=rng
    )
    spikes.append(sim.evoked)

# %%
# With real data, cut Epochs at the marked peaks, and take
# ``epochs.iter_evoked(copy=True)``. If you only need the types of spike and one dipole for
# each spike, see :doc:`32_epilepsy`.
#
# If you can, pass a full covariance of the background between the spikes. Without one, each
# spike gets a whitener of its own, so the fits share less of their work.

jobs = [(spike, head.forward, head.noise_cov) for spike in spikes]
fits = [result.fit for result in msi.fit_batch(msi.patch_sbl, jobs).values()]

# %%
# A spike that does not stand out from the noise gives no region. For each of the others, we
# keep the strongest region.

found = [fit for fit in fits if fit.regions()]
table = pd.concat([fit.to_data_frame(head.subjects_dir).head(1) for fit in found])
print(f"{len(found)} of {len(fits)} spikes stand out from the noise.")
table.groupby("anatomy").size().nlargest(8).to_frame("spikes")

# %%
# The clusters
# ------------
# The scatter of the centres does not measure the extent of a focus. Noise alone scatters the
# centres of identical spikes, and does so more where their ``confidence_radius`` is large.

outline = mne.head_to_mni(
    head.forward["source_rr"], head.subject, head.trans, head.subjects_dir
)
centres = table[["mni_x", "mni_y", "mni_z"]].to_numpy()
figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="compressed")
for ax, view in zip(axes, ([0, 1], [1, 2], [0, 2]), strict=True):
    ax.scatter(*outline[:, view].T, s=3, color="0.85")
    dots = ax.scatter(*centres[:, view].T, s=10, c=1e3 * table.confidence_radius)
    across, up = (f"MNI {'xyz'[axis]} (mm)" for axis in view)
    ax.set(xlabel=across, ylabel=up, aspect="equal")
figure.colorbar(dots, ax=axes, label="90% radius (mm)", shrink=0.7)

# %%
# On the cortex, count the spikes whose region covers each source.

vertices = [space["vertno"] for space in head.forward["src"]]
counts = sum(
    np.concatenate([*map(np.isin, vertices, fit.regions()[0].vertices)])
    for fit in found
)
stc = mne.SourceEstimate(counts[:, None].astype(float), vertices, 0, 1, head.subject)
brain = stc.plot(
    hemi="split",
    subjects_dir=head.subjects_dir,
    clim={"kind": "value", "lims": [1, counts.max() / 4, counts.max()]},
    size=(900, 400),
    time_label=None,
    time_viewer=False,
)
