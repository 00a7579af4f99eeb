"""
First steps
===========

Find two sources, look at them, and save a figure and the result.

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
# One call gives an ordinary MNE source estimate, in A·m. There is nothing to tune: the
# penalty admits what stands out from the noise.

stc = msi.mxne(evoked, forward, noise_cov)
print(stc)

# %%
# Ask for the fit to get more: regions, dipoles, the residual and plots.

fit = msi.mxne(evoked, forward, noise_cov, output="fit")
fit

# %%
# The residual should sink to the level of the noise. Where it does not, something is
# left to explain.

figure = fit.plot(subjects_dir=head.subjects_dir)

# %%
# The figure is matplotlib's, so any format will do for a paper. The fit goes into one
# file that holds everything.

with tempfile.TemporaryDirectory() as folder:
    figure.savefig(Path(folder) / "sources.pdf")
    fit.save(Path(folder) / "fit.h5")
    print(msi.read_fit(Path(folder) / "fit.h5"))

# %%
# The spheres have the colours of the time courses. ``brain.save_image`` saves the view.

brain = fit.plot_brain(head.subjects_dir)
