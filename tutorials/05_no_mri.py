"""
From an EEG recording to a table and a report
=============================================

This tutorial localises a visual response in EEG for which there is no MRI and no
digitisation. The names of the channels are enough, because the package places the
electrodes on a template head. Nothing is downloaded.

The recording is from the EEG Motor Movement/Imagery Dataset (Schalk et al. 2004;
PhysioNet), in which a cue appears on a screen every few seconds. It is used if ``MSI_DATA``
names a folder with it. Otherwise a simulated visual response stands in.
"""

import os
import tempfile
from pathlib import Path

import mne
import numpy as np

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation

mne.set_log_level("warning")


def recorded(folder):
    runs = sorted(folder.glob("S001R*.edf"))
    raw = mne.concatenate_raws([mne.io.read_raw_edf(run, preload=True) for run in runs])
    events, names = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})
    epochs = mne.Epochs(raw.filter(1, 40), events, names, -0.2, 0.3, preload=True)
    ranges = np.ptp(epochs.get_data(), axis=2).max(axis=1)
    return epochs[ranges < np.quantile(ranges, 0.8)]  # without the blinks


def simulated():
    model = msi.datasets.template_head(None, "biosemi64", "oct5", sfreq=160)
    times = np.arange(-32, 49) / 160
    course = 60e-9 * simulation.wave(times, 0.17, 0.025)
    source = simulation.patch(model.forward, (0.04, -0.05, 0.05), 6e-4, course)
    sims = [
        simulation.simulate(
            model.forward,
            model.info,
            model.noise_cov,
            times,
            [source],
            nave=1,
            seed=seed,
        )
        for seed in range(40)
    ]
    names_only = mne.create_info(model.info.ch_names, 160, "eeg")
    return mne.EpochsArray([sim.evoked.data for sim in sims], names_only, tmin=times[0])


data = os.environ.get("MSI_DATA")
epochs = recorded(Path(data, "eeg")) if data else simulated()
print(epochs.ch_names[:5], len(epochs), "trials")

# %%
# Place the electrodes on the template head, and fit the Epochs. The noise is estimated from
# the differences between the trials, so no covariance is needed.

epochs.set_eeg_reference(projection=True)
head = msi.datasets.template_head(info=epochs.info, spacing="ico4")
fit = msi.patch_sbl(epochs, head.forward, output="fit")
figure = fit.plot(subjects_dir=head.subjects_dir)

# %%
# The summary has a row for each region. The p-value says how often noise alone would give
# such a region, and the true centre lies within the radius nine times in ten. On a template
# that radius reaches across several parcels, so the summary lists the likely ones.

fit.summary(head.subjects_dir)

# %%
# For further analysis, ``to_data_frame`` gives more columns, and does not round them.

table = fit.to_data_frame(head.subjects_dir)
table[["anatomy", "mni_x", "mni_y", "mni_z", "confidence_radius", "p_value"]]

# %%
# The slices go through the centre of the strongest region.

figure = fit.plot_mri(head.subjects_dir)

# %%
# The report holds the table and the figures, with the fit's checks, a summary of the noise,
# and a paragraph for the methods section of a paper.

report = mne.Report(title="Responses to the cue")
fit.add_to_report(report, subjects_dir=head.subjects_dir)
with tempfile.TemporaryDirectory() as folder:
    report.save(Path(folder, "cue.html"), open_browser=False)

# %%
# From a file of epochs, one command does the same:
#
# .. code-block:: sh
#
#    mne-sparse-inverse fit cue-epo.fif --template --average-reference \
#        --method patch_sbl --report cue.html --table cue.csv
