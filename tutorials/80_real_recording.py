"""
A real auditory response
========================

This tutorial fits the responses to tones in MNE's sample recording, with the default
settings. It runs if that data set has been downloaded, or if ``MSI_DATA`` names a folder
with its small version.
"""

import os
from pathlib import Path

import mne

import mne_sparse_inverse as msi

mne.set_log_level("warning")
if os.environ.get("MSI_DATA"):
    folder = Path(os.environ["MSI_DATA"])
    subjects_dir = folder / "subjects"
    evokeds = mne.read_evokeds(folder / "sample-ave.fif.gz", baseline=(None, 0))
    noise_cov = mne.read_cov(folder / "sample-cov.fif")
    src = mne.setup_source_space(
        "sample", "oct6", "white", subjects_dir, add_dist="patch"
    )
    layers = mne.read_bem_surfaces(
        subjects_dir / "sample/bem/sample-1280-1280-1280-bem.fif"
    )
    forward = mne.make_forward_solution(
        evokeds[0].info, folder / "sample-trans.fif", src, mne.make_bem_solution(layers),
        eeg=False, mindist=3,
    )  # fmt: skip
else:
    folder = mne.datasets.sample.data_path(download=False) / "MEG" / "sample"
    if not folder.is_dir():
        raise SystemExit("Download it first: mne.datasets.sample.data_path()")
    subjects_dir = folder.parents[1] / "subjects"
    evokeds = mne.read_evokeds(folder / "sample_audvis-ave.fif", baseline=(None, 0))
    noise_cov = mne.read_cov(folder / "sample_audvis-cov.fif")
    forward = mne.read_forward_solution(folder / "sample_audvis-meg-eeg-oct-6-fwd.fif")

evoked = mne.combine_evoked(evokeds[:2], "nave").pick("meg")
evoked.info["bads"], evoked.comment = ["MEG 2443"], "Tones to either ear"

# %%
# We fit the first 200 ms after the tone. At about 90 ms the strongest sources lie in the
# two auditory cortices. ``fit.noise`` says how the noise was estimated.

fit = msi.tf_mxne(evoked, forward, noise_cov, tmin=0, tmax=0.2, output="fit")
print(fit.noise)
figure = fit.plot(subjects_dir=subjects_dir)

# %%

figure = fit.plot_mri(subjects_dir)

# %%

brain = fit.plot_brain(subjects_dir)
