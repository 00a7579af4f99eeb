"""
One answer for a whole study
============================

Ten simulated people hear a tone, and respond more strongly when they attend to it. Each has
few trials, and a source in a slightly different position. ``fit_group`` pools their
evidence before it applies any threshold, so it can find a source that is too weak in any
one person.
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
# A job may also name files, and each person may have another cap or an MRI of their own.
# With ``out_dir``, a second run goes on where the first stopped. Both conditions have the
# same weight in the search for the regions.

group = msi.fit_group("mxne", jobs, condition=["attended", "ignored"])
figure = group.plot()
group.summary()

# %%
# ``to_stc`` gives the group's mean in each condition, for MNE's viewer.

attended, ignored = group.to_stc()
brain = (1e9 * abs(attended)).plot(
    hemi="rh", subjects_dir=head.subjects_dir, initial_time=0.1, time_viewer=False
)

# %%
# The long table has a row for each person, condition and region, as a statistics package
# expects. The regions were not chosen for a difference between the conditions, so a test of
# that difference is not circular. :doc:`../groups` says which tests would be.

table = group.to_data_frame(long=True)
first = table[table.region == 1].pivot(index="person", columns="condition")
amplitudes = first.mean_amplitude
print(ttest_rel(amplitudes["attended"], amplitudes["ignored"]))

# %%
# Each person's fit has the group's regions. It gives their time courses in single trials,
# in the form that mne-connectivity takes.

courses = group.fits["sub-00"].region_time_courses(jobs["sub-00"][0])
print(courses.shape)
