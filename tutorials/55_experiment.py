"""
An experiment: a contrast, single trials and connectivity
=========================================================

One simulated person sees frequent and rare pictures. Both kinds activate the visual cortex.
The rare ones also activate the right parietal lobe, and do so more strongly in the trials
in which the person responds faster.
"""

import mne
import numpy as np
import pandas as pd
from mne_connectivity import spectral_connectivity_epochs

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation

mne.set_log_level("warning")
head = msi.datasets.template_head(None, "biosemi64", "oct5", sfreq=200)
times, rng = np.arange(-40, 100) / 200, np.random.default_rng(0)
codes, speeds = rng.permutation(np.repeat([1, 2], [24, 72])), rng.normal(2, 0.4, 96)

trials = []
for code, speed in zip(codes, speeds, strict=True):
    seen = 80e-9 * simulation.wave(times, 0.1, 0.02)
    noticed = 50e-9 * speed * (code == 1) * simulation.wave(times, 0.3, 0.04)
    sources = [
        simulation.point(head.forward, (-0.015, -0.06, 0.06), seen, (0, -1, 0)),
        simulation.point(head.forward, (0.04, -0.02, 0.09), noticed, (0.6, 0, 0.8)),
    ]
    inputs = head.forward, head.info, head.noise_cov, times, sources
    trials.append(simulation.simulate(*inputs, nave=1, seed=rng).evoked.data)
epochs = mne.EpochsArray(
    trials,
    head.info,
    np.column_stack([200 * np.arange(96), 0 * codes, codes]),
    -0.2,
    {"rare": 1, "frequent": 2},
    metadata=pd.DataFrame({"speed": speeds}),
)

# %%
# A contrast finds the sources in which two conditions differ, and leaves out those that
# they share.

contrast = msi.patch_sbl(
    epochs, head.forward, contrast=("rare", "frequent"), output="fit"
)
figure = contrast.plot(subjects_dir=head.subjects_dir)

# %%
# A fit of the rare pictures alone has both regions. Its table of trials has a row for each
# trial and region, with the metadata of the Epochs. We use it to correlate each region's
# amplitude with the speed of the response.

fit = msi.patch_sbl(epochs["rare"], head.forward, output="fit")
table = fit.trials_to_data_frame(epochs["rare"])
table.groupby("region")[["mean_amplitude", "speed"]].corr().xs("speed", level=1)

# %%
# The regions' time courses in single trials can be passed directly to mne-connectivity or
# to ``mne.decoding``. We use the weighted phase lag index, because it ignores the signal
# that :doc:`leaks <../experiments>` from one region into the other.

courses = fit.region_time_courses(epochs)
connectivity = spectral_connectivity_epochs(
    courses, method="wpli", sfreq=200, fmin=15, fmax=30, faverage=True
)
print(courses.shape, connectivity.get_data("dense")[1, 0])
