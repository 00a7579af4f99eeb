"""
The extent of an epileptic spike
================================

An epileptic spike comes from several square centimetres of cortex, of which a focal method
shows only one or two points. This tutorial compares three methods that estimate the whole
patch. The true patch has a ragged outline, and lies on a finer mesh than the one that is
fitted.
"""

import numpy as np

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation

fine = msi.datasets.template_head(spacing="ico5")
head = msi.datasets.template_head(spacing="oct6")
times = np.arange(-90, 151) / head.info["sfreq"]
course = 200e-9 * simulation.spike(times, 0.04)
patch = simulation.patch(
    fine.forward, (-0.06, 0.0, 0.04), 10e-4, course, ragged=True, seed=0
)
sim = simulation.simulate(
    fine.forward,
    fine.info,
    fine.noise_cov,
    times,
    [patch],
    snr=3,
    noise="brain",
    seed=0,
)

# %%
# No quiet baseline is needed, so time zero may as well be the spike's peak.
#
# The true area is 10 cm². This patch is hard to measure, because it lines both walls of a
# sulcus, whose fields nearly cancel in MEG. Every method then finds too small a moment, and
# therefore too small an area. ``patch_sbl`` also gives an interval, which shows how
# uncertain the area is. The distance that is printed is the earth mover's distance between
# the estimate and the truth.

for method in (msi.svb_sccd, msi.sgw_sbl, msi.patch_sbl):
    fit = method(sim.evoked, head.forward, sim.noise_cov, output="fit")
    error = msi.metrics.earth_movers_distance(sim.stc, fit.to_stc(), head.forward)
    print(f"{fit.method:<10} {1e3 * error:4.1f} mm from the truth: {fit.regions()[0]}")

# %%
# Of the three, start with ``patch_sbl``. Each of its regions has a time course, and a
# ``Label`` that MNE's functions accept.

print(fit.regions()[0].label)
figure = fit.plot(subjects_dir=head.subjects_dir)

# %%

brain = fit.plot_brain(head.subjects_dir, hemi="lh", views="lateral")
