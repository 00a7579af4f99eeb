"""
Space-time events
=================

STS explains the data by a few patches, each active in one time window. It says when
as well as where.
"""

import numpy as np

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation

head = msi.datasets.template_head()
forward, times = head.forward, np.arange(-60, 196) / head.info["sfreq"]
script = {
    (-0.06, 0.0, 0.04): 0.06,
    (0.06, 0.005, 0.045): 0.11,
    (-0.04, 0.012, 0.1): 0.23,
}
sources = [
    simulation.patch(forward, where, 3e-4, 60e-9 * simulation.wave(times, peak, 0.01))
    for where, peak in script.items()
]
sim = simulation.simulate(
    forward, head.info, head.noise_cov, times, sources, snr=-3, seed=0
)
inputs = sim.evoked, forward, sim.noise_cov

# %%
# Patches and windows overlap, so one source may show as a few neighbouring events.

fit = msi.sts(*inputs, output="fit")
print(*fit.events[:3], sep="\n")
figure = fit.plot_events()

# %%
# The paper's rule lowers alpha until the events multiply. It misses little, and lets in
# more false events than the default.

figure = msi.sts(*inputs, alpha="knee", output="fit").plot_alpha_path()

# %%
# The map is drawn at one moment; the outlines are those of all regions.

brain = fit.plot_brain(head.subjects_dir)
