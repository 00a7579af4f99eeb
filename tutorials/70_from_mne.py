"""
Moving from mne.inverse_sparse
==============================

``compat`` has the functions of ``mne.inverse_sparse``, with the same parameters. If an
existing script imports them from there, it gets the solution that MNE converges to, in less
time.
"""

import time

import numpy as np
from mne import inverse_sparse

import mne_sparse_inverse as msi
from mne_sparse_inverse import compat, simulation

head = msi.datasets.template_head()
forward, times = head.forward, np.arange(-60, 181) / head.info["sfreq"]
sources = [
    simulation.point(
        forward, (-0.05, 0.0, 0.085), 30e-9 * simulation.wave(times, 0.05, 0.02)
    ),
    simulation.point(
        forward, (0.056, 0.012, 0.058), 20e-9 * simulation.wave(times, 0.14, 0.03)
    ),
]
sim = simulation.simulate(
    forward, head.info, head.noise_cov, times, sources, snr=0, seed=0
)
inputs = sim.evoked, forward, sim.noise_cov

for module in (inverse_sparse, compat):
    start = time.perf_counter()
    stc = module.mixed_norm(*inputs, alpha=40, depth=0.9, n_mxne_iter=5, verbose=False)
    peaks = np.round(1e9 * stc.data.max(axis=1), 1)
    print(f"{module.__name__}: {time.perf_counter() - start:.1f} s, peaks {peaks} nAm")

# %%
# The package's own functions also choose alpha, take ``nave`` into account, and can return
# a fit with regions and checks. Their names differ from MNE's as follows.
#
# ================================== ==========================================
# ``mne.inverse_sparse``             here
# ================================== ==========================================
# ``mixed_norm``                     ``mxne``
# ``tf_mixed_norm``                  ``tf_mxne``
# ``gamma_map``                      ``sbl``
# ``n_mxne_iter=n``                  ``n_reweight=n - 1``
# ``maxit``                          ``max_iter``
# ``return_as_dipoles=True``         ``output="dipoles"``
# ``return_residual=True``           ``output="fit"``, then ``fit.residual``
# ================================== ==========================================

fit = msi.mxne(*inputs, output="fit")
print(fit)
brain = fit.plot_brain(head.subjects_dir)
