"""
Space-time events
=================

The space-time sparse method (STS) explains the data by a few *events*. An event is a patch
of cortex that is active in one time window, so the method says when a source is active as
well as where.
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
# The rule of Bolstad et al. lowers alpha until the number of events starts to rise steeply.
# It misses few true events, but admits more false ones than the default does.

figure = msi.sts(*inputs, alpha="knee", output="fit").plot_alpha_path()

# %%
# The viewer shows the map at one time, and the outlines of all the regions.

brain = fit.plot_brain(head.subjects_dir)
