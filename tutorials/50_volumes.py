"""
Volumes
=======

Every method also accepts a volume, mixed or discrete source space, in which the
orientations are free. This tutorial uses a volume to find a source deep in the temporal
lobe, from MEG and EEG together.
"""

import numpy as np

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation

head = msi.datasets.template_head(eeg="biosemi64", spacing="vol8")
forward, times = head.forward, np.arange(-60, 121) / head.info["sfreq"]
sources = [
    simulation.point(
        forward, where, moment * simulation.wave(times, peak, 0.015), direction
    )
    for where, moment, peak, direction in [
        ((-0.028, 0.005, 0.028), 80e-9, 0.06, (0, 1, 0)),  # deep in the temporal lobe
        ((0.04, -0.03, 0.08), 30e-9, 0.12, (0, 1, 1)),
    ]
]
sim = simulation.simulate(
    forward, head.info, head.noise_cov, times, sources, snr=3, seed=0
)

fit = msi.sbl(sim.evoked, forward, sim.noise_cov, output="fit")
figure = fit.plot(subjects_dir=head.subjects_dir)

# %%
# The estimate can be converted to a NIfTI image, and its sources to MNE's dipoles.

image = fit.to_stc().crop(0.06, 0.06).as_volume(forward["src"])
print(image.shape, fit.to_dipoles())

# %%

brain = fit.plot_brain(head.subjects_dir)
