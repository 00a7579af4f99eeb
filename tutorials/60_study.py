"""
One answer for a whole study
============================

Ten simulated people hear a tone, and respond more strongly when they attend to it. Each has
few trials, and a source in a slightly different place. ``fit_group`` pools their evidence
before any threshold.
"""

import mne
import numpy as np
from scipy.stats import ttest_rel

import mne_sparse_inverse as msi
from mne_sparse_inverse import simulation

mne.set_log_level("warning")
head = msi.datasets.template_head(None, "biosemi64", "oct5", sfreq=200)
times, rng = np.arange(-40, 61) / 200, np.random.default_rng(0)


def record(where):
    codes = np.tile([1, 2], 16)
    trials = []
    for moment in np.where(codes == 1, 60e-9, 30e-9):
        course = moment * simulation.wave(times, 0.1, 0.02)
        source = simulation.point(head.forward, where, course, (0, 0.4, 0.9))
        inputs = head.forward, head.info, head.noise_cov, times, [source]
        trials.append(simulation.simulate(*inputs, nave=1, seed=rng).evoked.data)
    events = np.column_stack([200 * np.arange(32), 0 * codes, codes])
    return mne.EpochsArray(
        trials, head.info, events, -0.2, {"attended": 1, "ignored": 2}
    )


places = rng.normal((0.052, 0.012, 0.052), 0.004, (10, 3))
jobs = {f"sub-{n:02}": (record(where), head.forward) for n, where in enumerate(places)}

# %%
# Jobs may be paths too, and people may have their own caps and MRIs. With ``out_dir`` a
# rerun resumes. The conditions count alike in finding the regions.

group = msi.fit_group("mxne", jobs, condition=["attended", "ignored"])
figure = group.plot()
group.to_data_frame()[["anatomy", "mni_x", "mni_y", "mni_z", "p_value", "n_people"]]

# %%
# The mean of each condition, in MNE's viewer:

attended, ignored = group.to_stc()
brain = (1e9 * abs(attended)).plot(
    hemi="rh", subjects_dir=head.subjects_dir, initial_time=0.1, time_viewer=False
)

# %%
# The long table goes straight into a statistics package. The regions were not chosen for a
# difference, so testing one is fair; :doc:`../groups` says which tests are not.

table = group.to_data_frame(long=True)
first = table[table.region == 1].pivot(index="person", columns="condition")
amplitudes = first.mean_amplitude
print(ttest_rel(amplitudes["attended"], amplitudes["ignored"]))

# %%
# Each person's fit has the group's regions, and gives single trials' time courses, as
# mne-connectivity takes them.

courses = group.fits["sub-00"].region_time_courses(jobs["sub-00"][0])
print(courses.shape)
