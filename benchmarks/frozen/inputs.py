"""Small simulated and real recordings, each with the forward solution that goes with it.

Most functions return the positional arguments of a method: the data, the forward solution
and, if there is one, the noise covariance.
"""

import warnings
from functools import cache, wraps
from itertools import pairwise

import mne
import numpy as np

from mne_sparse_inverse import datasets, simulation

from ..shared import people, workloads

LEFT, RIGHT = (-0.05, 0.0, 0.08), (0.052, 0.01, 0.055)  # head coordinates, in m
BIPOLAR_CHAINS = (
    "Fp1 F7 T7 P7 O1",
    "Fp1 F3 C3 P3 O1",
    "Fp2 F4 C4 P4 O2",
    "Fp2 F8 T8 P8 O2",
    "Fz Cz Pz",
)
SPIKE_TIMES = np.arange(1, 11, 1.2)


def shared_input(make):
    """Make an input once, and silence its warnings, which no case should count as its own."""

    @cache
    @wraps(make)
    def load(*args, **kwargs):
        with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
            return make(*args, **kwargs)

    return load


@shared_input
def meg_eeg_head(spacing="oct4"):
    """Return the template head with 151 MEG sensors and 32 electrodes."""
    return datasets.template_head("ctf151", "biosemi32", spacing, sfreq=300.0)


@shared_input
def eeg_head():
    """Return the template head with the 19 electrodes of the 10-20 system."""
    names = sorted({name for chain in BIPOLAR_CHAINS for name in chain.split()})
    info = mne.create_info(names, 200.0, "eeg")
    return datasets.template_head(info=info, spacing="oct4")


@shared_input
def two_sources(seed=0):
    """Return a simulation of an early patch on the left and a late dipole on the right."""
    head = meg_eeg_head()
    times = np.arange(-24, 48) / head.info["sfreq"]
    early = 50e-9 * simulation.wave(times, 0.04, 0.012)
    late = 30e-9 * simulation.wave(times, 0.11, 0.02)
    sources = [
        simulation.patch(head.forward, LEFT, 8e-4, early),
        simulation.point(head.forward, RIGHT, late),
    ]
    return simulation.simulate(
        head.forward, head.info, head.noise_cov, times, sources, snr=6, seed=seed
    )


def evoked():
    """Return the simulated response in MEG and EEG."""
    return two_sources().evoked, meg_eeg_head().forward, two_sources().noise_cov


def evoked_list():
    """Return the simulated response twice, with different noise."""
    return [two_sources(seed).evoked for seed in (0, 1)], *evoked()[1:]


@shared_input
def noise_only():
    """Return an average that holds no source."""
    head, times = meg_eeg_head(), two_sources().evoked.times
    noise = simulation.simulate(
        head.forward, head.info, head.noise_cov, times, [], seed=0
    )
    return noise.evoked, head.forward, noise.noise_cov


def volume():
    """Return the simulated response with a forward solution on a volume grid."""
    return two_sources().evoked, meg_eeg_head("vol20").forward, two_sources().noise_cov


@shared_input
def mixed():
    """Return the simulated response with a forward solution on cortex and a deep volume."""
    head = meg_eeg_head()

    def make():
        subject = {"subject": head.subject, "subjects_dir": head.subjects_dir}
        cortex = mne.setup_source_space(spacing="oct4", add_dist=False, **subject)
        deep = mne.setup_volume_source_space(
            pos=10.0, sphere=(0, -0.02, 0, 0.022), **subject
        )
        return mne.make_forward_solution(
            head.info, head.trans, cortex + deep, head.bem, mindist=2
        )

    forward = workloads.cached_forward("frozen-mixed-oct4", make)
    return two_sources().evoked, forward, two_sources().noise_cov


def ongoing_eeg(times, course, seed):
    """Return a Raw of background brain activity plus one patch with a given time course."""
    head = eeg_head()
    source = simulation.patch(head.forward, LEFT, 8e-4, course)
    model = head.forward, head.info, head.noise_cov
    data = simulation.simulate(
        *model, times, [source], nave=1, noise="brain", seed=seed
    )
    return mne.io.RawArray(data.evoked.data, data.evoked.info)


@shared_input
def seizure():
    """Return 10 s of EEG in which a rhythm starts at 8 s, grows and slows down."""
    times = np.arange(2000) / 200
    since = np.clip(times - 8, 0, None)
    course = 4e-7 * np.sqrt(since) * np.sin(2 * np.pi * since * (12 - since))
    return ongoing_eeg(times, course, seed=0), eeg_head().forward


@shared_input
def bipolar_seizure():
    """Return the seizure in a longitudinal bipolar montage."""
    raw, forward = seizure()
    pairs = [pair for chain in BIPOLAR_CHAINS for pair in pairwise(chain.split())]
    data = [np.subtract(*raw.get_data(list(pair))) for pair in pairs]
    info = mne.create_info(["-".join(pair) for pair in pairs], raw.info["sfreq"], "eeg")
    return mne.io.RawArray(data, info), forward


@shared_input
def discharge():
    """Return an Evoked that a rhythm fills, so that there is no background to test against."""
    times = np.arange(200) / 200
    raw = ongoing_eeg(times, 4e-7 * np.sin(12 * np.pi * times), seed=0)
    return mne.EvokedArray(raw.get_data(), raw.info), eeg_head().forward


@shared_input
def spike_train():
    """Return 12 s of EEG with a spike at each of `SPIKE_TIMES`."""
    times = np.arange(2400) / 200
    course = 5e-7 * sum(simulation.spike(times, peak, 0.015) for peak in SPIKE_TIMES)
    return ongoing_eeg(times, course, seed=0), eeg_head().forward


@shared_input
def trials(seed=0):
    """Return EEG Epochs of two conditions. Only "a" has a response and a 20 Hz rhythm."""
    times, onsets = np.arange(6400) / 200, np.arange(1, 31)
    rng = np.random.default_rng(seed)
    course = np.zeros(len(times))
    for onset in onsets[::2]:
        rhythm = np.sin(2 * np.pi * (20 * times + rng.uniform()))
        course += 2e-7 * simulation.wave(times, onset + 0.12, 0.03)
        course += 1e-7 * rhythm * (np.abs(times - onset - 0.45) < 0.2)
    events = np.column_stack([200 * onsets, 0 * onsets, 2 - onsets % 2])
    raw = ongoing_eeg(times, course, seed)
    epochs = mne.Epochs(raw, events, {"a": 1, "b": 2}, -0.3, 0.65, preload=True)
    return epochs, eeg_head().forward


@shared_input
def sample(eeg=False):
    """Return the auditory response of MNE's sample subject in MEG, or in MEG and EEG."""
    data = workloads.DATA
    conditions = mne.read_evokeds(data / "sample-ave.fif.gz", baseline=(None, 0))
    average = mne.combine_evoked(conditions[:2], "nave").crop(-0.05, 0.16)
    average.info["bads"] = ["MEG 2443", "EEG 053"]

    def make():
        src = mne.setup_source_space(
            "sample", "oct4", "white", data / "subjects", "patch"
        )
        bem = mne.make_bem_solution(workloads.sample_layers())
        return mne.make_forward_solution(
            average.info, data / "sample-trans.fif", src, bem, mindist=3
        )

    forward = workloads.cached_forward("frozen-sample-oct4", make)
    average.pick(["meg", "eeg"] if eeg else "meg")
    return average, forward, mne.read_cov(data / "sample-cov.fif")


def on_template(data):
    """Return EEG data with a forward solution on the template head."""
    return data, datasets.template_head(info=data.info, spacing="oct4").forward


@shared_input
def cues(person="S002"):
    """Return uncleaned EEG Epochs around visual cues on the left, "T1", and right, "T2"."""
    return on_template(people.cues(person))


@shared_input
def saccade():
    """Return the difference between the two cues' averages, which holds an eye movement."""
    difference, noise_cov = people.saccade("S006")
    return *on_template(difference), noise_cov


@shared_input
def fists(person="S002"):
    """Return EEG Epochs of fist movements, a forward solution, and Epochs of rest."""
    moving, rest = people.fists(person)
    return moving.crop(tmax=2.5), cues(person)[1], rest.crop(tmax=2.5)


@shared_input
def tones(person=0):
    """Return an adult's average EEG response to tones, which has no noise covariance."""
    return on_template(people.auditory("adults-tones")[person])


@shared_input
def interictal_spikes():
    """Return EEG Epochs of a patient's five marked spikes."""
    return on_template(people.spikes())
