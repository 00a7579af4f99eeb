"""
From marked spikes to an onset
==============================

A clinical EEG in the longitudinal bipolar montage (the "double banana") holds marked spikes
of two types. The more frequent type starts in the left temporal lobe, and spreads to a
larger patch 20 ms later. This tutorial sorts the spikes, finds that onset, and saves a
report and a NIfTI file. It then localises a seizure.

This is research software, and not a medical device. The recording is simulated, through a
head that differs from the template.
"""

from itertools import pairwise
from pathlib import Path
from tempfile import mkdtemp

import mne
import numpy as np
from scipy.signal import lfilter

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation

mne.set_log_level("warning")
chains = "Fp1 F7 T3 T5 O1, Fp1 F3 C3 P3 O1, Fp2 F4 C4 P4 O2, Fp2 F8 T4 T6 O2, Fz Cz Pz"
pairs = [pair for chain in chains.split(",") for pair in pairwise(chain.split())]
info = mne.create_info([f"EEG {one}-{other}" for one, other in pairs], 256, "eeg")
head = msi.datasets.template_head(info=info)  # This has the 19 electrodes.

src = mne.setup_source_space(head.subject, "ico4", "white", head.subjects_dir, False)
truth = simulation.wrong_forward(head.info, head.trans, src, head.bem, seed=0)
gain = mne.convert_forward_solution(truth, force_fixed=True)["sol"]["data"]
times, rng = np.arange(100 * 256) / 256, np.random.default_rng(0)


def field(where, area):
    """Return the field of a patch whose current density is 0.5 nAm/mm²."""
    members = simulation.patch(truth, where, area, times).indices
    return 5e-4 * area * gain[:, members].mean(axis=1, keepdims=True)


def spikes(marks):
    return sum(simulation.spike(times, mark, 0.015) for mark in marks)


left, right = np.arange(2, 80, 3), np.arange(3.5, 80, 9)
onset = (-0.055, 0.025, 0.015)
data = field(onset, 6e-4) * spikes(left - 0.02)
data += field((-0.06, -0.015, 0.055), 15e-4) * spikes(left)
data += field((0.04, 0.05, 0.075), 10e-4) * spikes(right)
ictal = np.clip(times - 90, 0, None)  # a rhythm that grows, and slows from 10 Hz to 4
data += field(onset, 10e-4) * ictal / 5 * np.sin(2 * np.pi * ictal * (10 - 0.3 * ictal))
noise = lfilter(
    [1], [1, -0.9], rng.normal(0, 8e-10, (gain[:, ::5].shape[1], len(times)))
)
data += gain[:, ::5] @ noise + rng.normal(0, 1e-6, data.shape)

electrodes = dict(zip(truth.ch_names, data, strict=True))
raw = mne.io.RawArray(
    [electrodes[one] - electrodes[other] for one, other in pairs], info
)
marks = np.r_[left, right] + rng.uniform(-0.02, 0.02, len(left) + len(right))
raw.set_annotations(mne.Annotations(marks, 0, "spike"))

# %%
# Sort the spikes
# ---------------
# With a real file, start here: read it, filter it from 1 to 70 Hz, and make the head. A
# referential recording also needs ``raw.set_eeg_reference(projection=True)``.

types = msi.fit_spikes(raw, head.forward, marks="spike")
print(*types, sep="\n")

# %%
# Where it starts
# ---------------
# The strongest region is not the one that starts first, as the table of lags shows. The
# crosses in the figure are the dipoles of the single spikes. They are fitted at the peak, so
# they lie near the larger source.

fit = types[0].fit
figure = fit.plot(subjects_dir=head.subjects_dir)
fit.propagation()

# %%

first = min((r for r in fit.regions() if r.onset is not None), key=lambda r: r.onset)
print(first)
print(f"{1e3 * np.linalg.norm(first.center - onset):.0f} mm from where it was planted")

# %%
# A report and a NIfTI file
# -------------------------
# The NIfTI image has the voxels of the subject's T1, here the template's, so it can be shown
# in FreeView or in a navigation system. One shell command does all the steps so far::
#
#     mne-sparse-inverse fit eeg.edf --template --filter 1 70 --spikes spike \
#         --report spikes.html --nifti spikes.nii.gz

folder, report = Path(mkdtemp()), mne.Report(title="Spikes")
for one in types:
    one.fit.add_to_report(report, subjects_dir=head.subjects_dir)
report.save(folder / "spikes.html", open_browser=False)
fit.to_nifti(head.subjects_dir, time=first.onset).to_filename(folder / "onset.nii.gz")
figure = fit.plot_mri(head.subjects_dir, region=int(fit.propagation()["first"][0]) - 1)

# %%
# A seizure
# ---------
# Pass the Raw, with the span of the seizure as ``tmin`` and ``tmax``. The noise is estimated
# from the minute before that span, unless you choose a ``noise_span``. An onset is the time at
# which a region reaches half of its peak, so a rhythm that grows has its onset after its start.

seizure = msi.patch_sbl(raw, head.forward, tmin=90, tmax=96, output="fit")
figure = seizure.plot(subjects_dir=head.subjects_dir)
