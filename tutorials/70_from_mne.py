"""
Moving from mne.inverse_sparse
==============================

An existing script changes one import, and gets sooner what MNE converges to.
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
# The native functions add an automatic alpha, the use of ``nave``, and the fit.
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
