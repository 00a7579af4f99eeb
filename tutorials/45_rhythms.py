"""
Rhythms: from EDF files to both hand areas
==========================================

Moving a hand lowers the power of the mu and beta rhythms in its motor cortex. The phase of
those rhythms is not locked to any trigger, so an average of the trials does not show the
change. ``power_contrast`` localises it.

The recording is from the EEG Motor Movement/Imagery Dataset (Schalk et al. 2004;
PhysioNet): the left fist moves at T1, the right at T2, and T0 is rest. It is used if
``MSI_DATA`` names a folder with it. Otherwise two simulated rhythms stand in.
"""

import os
from pathlib import Path

import mne
import numpy as np

import mne_sparse_inverse as msi

mne.set_log_level("warning")


def recorded(folder):
    runs = sorted(folder.glob("S002R*.edf"))
    raw = mne.concatenate_raws([mne.io.read_raw_edf(run, preload=True) for run in runs])
    events, names = mne.events_from_annotations(raw)
    return mne.Epochs(
        raw.filter(1, 40), events, names, 0.5, 4, baseline=None, preload=True
    )


def simulated():
    model = msi.datasets.template_head(None, "biosemi64", "oct5", sfreq=160)
    forward, rng = model.forward, np.random.default_rng(0)
    gain = forward["sol"]["data"].reshape(64, -1, 3)[:, :, 2]
    places = mne.head_to_mni(
        forward["source_rr"], model.subject, model.trans, model.subjects_dir
    )
    hands = [np.linalg.norm(places - (x, -24, 56), axis=1).argmin() for x in (-38, 38)]
    codes = np.tile([0, 1, 0, 2], 15)
    rhythms = mne.filter.filter_data(rng.standard_normal((60, 2, 561)), 160, 9, 24)
    rhythms *= np.where(codes, 30e-9, 60e-9)[:, None, None]
    background = gain[:, ::10] @ rng.normal(0, 8e-9, (60, gain[0, ::10].size, 561))
    data = gain[:, hands] @ rhythms + background + rng.normal(0, 1e-6, background.shape)
    events = np.column_stack([1000 * np.arange(60), 0 * codes, codes + 1])
    info = mne.create_info(model.info.ch_names, 160, "eeg")
    return mne.EpochsArray(data, info, events, 0.5, {"T0": 1, "T1": 2, "T2": 3})


data = os.environ.get("MSI_DATA")
epochs = recorded(Path(data, "motor")) if data else simulated()

# %%
# Compare the trials in which a fist moves with those of rest. No covariance is needed.

epochs.set_eeg_reference(projection=True)
head = msi.datasets.template_head(info=epochs.info, spacing="ico4")
fit = msi.power_contrast(
    epochs[["T1", "T2"]], head.forward, epochs["T0"], band=(8, 30), output="fit"
)
figure = fit.plot(subjects_dir=head.subjects_dir)

# %%
# ``power_change`` is in dB, and is negative if the power falls. ``twin`` is the number of a
# region's partner in the other hemisphere.

table = fit.to_data_frame(head.subjects_dir)
table[["anatomy", "mni_x", "mni_y", "mni_z", "power_change", "p_value", "twin"]]

# %%
# ``apply`` gives the signed time courses of the sources in any data, for a time-frequency
# or a connectivity analysis.

trials = fit.apply(epochs["T1"])
print(len(trials), trials[0])

# %%
# For one run, the command does the same:
#
# .. code-block:: sh
#
#    mne-sparse-inverse fit S002R03.edf --template --average-reference --band 8 30 \
#        --condition T1 --condition T2 --reference T0 --epoch 0.5 4 --report mu.html
