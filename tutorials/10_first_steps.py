"""
First steps
===========

This tutorial finds two simulated sources, checks the result, and saves it with a figure.

With your own data, skip the simulation: all you need is an ``Evoked``, a ``Forward``
and the ``Covariance`` of single trials' noise.
"""

import tempfile
from pathlib import Path

import numpy as np

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation

head = msi.datasets.template_head()
forward, times = head.forward, np.arange(-60, 181) / head.info["sfreq"]
sources = [
    simulation.point(
        forward, (-0.05, 0.0, 0.085), 30e-9 * simulation.wave(times, 0.05, 0.01)
    ),
    simulation.point(
        forward, (0.056, 0.012, 0.058), 20e-9 * simulation.wave(times, 0.14, 0.03)
    ),
]
sim = simulation.simulate(
    forward, head.info, head.noise_cov, times, sources, snr=0, seed=0
)
evoked, noise_cov = sim.evoked, sim.noise_cov

# %%
# One call gives an ordinary MNE source estimate, in A·m. There is nothing to tune, because
# the penalty is chosen so that only what stands out from the noise is fitted.

stc = msi.mxne(evoked, forward, noise_cov)
print(stc)

# %%
# With ``output="fit"`` the call returns more: the regions with their p-values, the dipoles,
# the residual and the figures.

fit = msi.mxne(evoked, forward, noise_cov, output="fit")
fit

# %%
# Every fit :doc:`checks itself <../checks>`. A check that fails gives a warning, and its
# message says what to try.

fit.checks()

# %%
# The figure shows the regions, their time courses and their fields. The residual should stay
# at the level of the noise. Where it rises above that, a response is left unexplained.

figure = fit.plot(subjects_dir=head.subjects_dir)

# %%
# This is a Matplotlib figure, so it can be saved in any format. The whole fit can be saved
# in one file, and read again later.

with tempfile.TemporaryDirectory() as folder:
    figure.savefig(Path(folder) / "sources.pdf")
    fit.save(Path(folder) / "fit.h5")
    print(msi.read_fit(Path(folder) / "fit.h5"))

# %%
# In MNE's 3D viewer, each source is a sphere in the colour of its time course.
# ``brain.save_image`` saves the view.

brain = fit.plot_brain(head.subjects_dir)
