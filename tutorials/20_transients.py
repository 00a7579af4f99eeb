"""
Transients and slow waves
=========================

TF-MxNE removes noise from the time courses by writing each as a sum of a few Gabor atoms,
which are sinusoids in a window. A short window suits a brief peak, and a long window suits
a slow wave. This tutorial shows that a dictionary with both lengths suits both sources.
"""

import matplotlib.pyplot as plt
import numpy as np

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation

head = msi.datasets.template_head(spacing="oct5")
forward, times = head.forward, np.arange(-60, 181) / head.info["sfreq"]
brief = 60e-9 * simulation.wave(times, 0.04, 0.004)
slow = 25e-9 * simulation.wave(times, 0.16, 0.035)
sources = [
    simulation.point(forward, (-0.05, 0.0, 0.085), brief),
    simulation.point(forward, (0.056, 0.012, 0.058), slow),
]
sim = simulation.simulate(
    forward, head.info, head.noise_cov, times, sources, snr=-12, noise="white", seed=0
)
inputs = sim.evoked, forward, sim.noise_cov

# %%
# The convex problem underestimates amplitudes and may admit spurious sources, and
# reweighting corrects both. By default the fit is reweighted and uses two window lengths.
# Here ``l1_ratio`` is raised above its default, for smoother time courses. The dotted lines
# are the true ones.

variants = {
    "Convex, 64 samples": {"wsize": 64, "n_reweight": 0, "debias": False},
    "Reweighted, 64 samples": {"wsize": 64},
    "Reweighted, 16 samples": {"wsize": 16},
    "Reweighted, both scales": {},
}
_, axes = plt.subplots(
    2, 2, figsize=(9, 5), sharex=True, sharey=True, layout="constrained"
)
for ax, (name, options) in zip(axes.flat, variants.items(), strict=True):
    fit = msi.tf_mxne(*inputs, l1_ratio=0.3, loose=0, output="fit", **options)
    score = msi.metrics.explained_variance(sim.clean, fit.predicted, sim.noise_cov)
    ax.plot(1e3 * times, 1e9 * fit.to_stc().data.T)
    ax.plot(1e3 * times, 1e9 * sim.stc.data.T, "k:", lw=1)
    ax.set(title=f"{name}: {score:.1%} of the signal", xlabel="Time (ms)", ylabel="nAm")
    ax.label_outer()

# %%
# The Gabor coefficients are a time-frequency analysis in source space, and ``fit.to_tfr()``
# gives them as arrays. Their frequency bins are wide. For the amplitude of each region at
# each frequency, use ``fit.region_tfr()``.

figure = fit.plot_tfr()

# %%

brain = fit.plot_brain(head.subjects_dir)
