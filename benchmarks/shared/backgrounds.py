"""Real noise, and sources planted in it through a head model that is wrong.

Ongoing EEG averaged at random times holds no response, and neither do the sample
subject's MEG baselines. All of it needs ``MSI_DATA``.
"""

from dataclasses import dataclass
from functools import cache

import mne
import numpy as np

from mne_sparse_inverse import datasets, simulation

from .trials import shallow_places
from .workloads import (
    DATA,
    cached_forward,
    real_recording,
    sample_forward,
    sample_layers,
)

PEOPLE = {"first": "S001R*.edf", "second": "second-person.edf"}
MONTAGE = "fsaverage_1005"


@dataclass
class Draw:
    """Noise alone, the covariance that a user would bring, and a forward to invert."""

    evoked: mne.Evoked
    noise_cov: mne.Covariance
    forward: mne.Forward
    epochs: mne.Epochs | None = None


@cache
def template():
    return datasets.template_head(None, MONTAGE, "ico4", verbose="error")


@cache
def ongoing(person):
    """Return a person's EEG, filtered from 1 to 40 Hz, and the template's forward."""
    with mne.use_log_level("error"):
        files = sorted((DATA / "eeg").glob(PEOPLE[person]))
        raw = mne.concatenate_raws(
            [mne.io.read_raw_edf(f, preload=True) for f in files]
        )
        if person == "second":
            raw.set_annotations(None)
        mne.datasets.eegbci.standardize(raw)
        raw.set_montage(template().info.get_montage()).filter(1, 40)
        raw.set_eeg_reference(projection=True)
        return raw, mne.pick_channels_forward(template().forward, raw.ch_names)


def eeg_noise(person, seed, n_trials=40, tmin=-0.2, tmax=0.4):
    """Return the cleanest two thirds of some trials at random times."""
    raw, forward = ongoing(person)
    rng, sfreq = np.random.default_rng(seed), raw.info["sfreq"]
    step = int((tmax - tmin + 0.15) * sfreq)
    slots = np.arange(2 * step + rng.integers(step), raw.n_times - 2 * step, step)
    onsets = np.sort(rng.choice(slots, n_trials * 3 // 2, replace=False))
    events = np.column_stack([onsets, 0 * onsets, 0 * onsets + 1])
    with mne.use_log_level("error"):
        epochs = mne.Epochs(raw, events, tmin=tmin, tmax=tmax, preload=True)
        ranges = np.ptp(epochs.get_data(), axis=2).max(axis=1)
        epochs = epochs[np.sort(np.argsort(ranges)[:n_trials])]
        noise_cov = mne.compute_covariance(epochs, tmax=0, method="shrunk")
    return Draw(epochs.average(), noise_cov, forward, epochs)


@cache
def sample_head(spacing="ico4"):
    """Return the sample subject's four MEG averages, and a forward for them."""
    with mne.use_log_level("error"):
        evokeds = mne.read_evokeds(DATA / "sample-ave.fif.gz", baseline=(None, 0))
        for evoked in evokeds:
            evoked.info["bads"] = ["MEG 2443", "EEG 053"]
            evoked.pick("meg", exclude="bads")
        return evokeds, sample_forward(evokeds[0].info, spacing)


def meg_noise(seed):
    """Return a random mixture of the four baselines, each of 200 ms."""
    evokeds, forward = sample_head()
    weights = np.random.default_rng(seed).standard_normal(4)
    weights *= np.sqrt([evoked.nave for evoked in evokeds])
    evoked = mne.combine_evoked(evokeds, weights / np.abs(weights).sum())
    return Draw(evoked.crop(None, 0), real_recording()["noise_cov"], forward)


def draw(background, seed):
    return meg_noise(seed) if background == "MEG" else eeg_noise(background, seed)


@cache
def true_forward(kind):
    """Return the model that makes the data: its own mesh, skull and coregistration."""

    def make():
        if kind == "MEG":
            info = sample_head()[0][0].info
            subject = "sample"
            subjects = DATA / "subjects"
            # One compartment, where the inverse has three.
            trans, bem = DATA / "sample-trans.fif", sample_layers()[-1:]
        else:
            head, info = template(), ongoing("first")[0].info
            subject, subjects = head.subject, head.subjects_dir
            trans, bem = head.trans, head.bem
        src = mne.setup_source_space(subject, "oct6", "white", subjects, "patch")
        return simulation.wrong_forward(info, trans, src, bem, gain=0, seed=0)

    with mne.use_log_level("error"):
        forward = cached_forward(f"true-{kind}", make)
        return mne.convert_forward_solution(forward, force_fixed=True)


def source_field(noise, seed):
    """Return `field_at` a random place within 35 mm of the scalp."""
    truth = true_forward("EEG" if "eeg" in noise.evoked else "MEG")
    return field_at(
        noise, truth, shallow_places(np.random.default_rng([2, seed]), 1)[0], seed
    )


def field_at(noise, truth, where, seed):
    """Return the field of an 8 cm² patch, with 1% of gain error, and its centre."""
    members = simulation.patch(truth, where, 8e-4, np.ones(1)).indices
    rng = np.random.default_rng([1, seed])
    rows = [truth.ch_names.index(name) for name in noise.evoked.ch_names]
    field = truth["sol"]["data"][:, members].sum(axis=1)[rows]
    field = field * (1 + 0.01 * rng.standard_normal(len(field)))
    if "eeg" in noise.evoked:
        field -= field.mean()
    return field, truth["source_rr"][members].mean(axis=0)


def with_spike(noise, field, strength):
    """Add a spike whose whitened peak is ``strength`` times the noise's RMS."""
    evoked, epochs = noise.evoked.copy(), noise.epochs and noise.epochs.copy()
    whitener, _ = mne.cov.compute_whitener(
        noise.noise_cov, evoked.info, pca=True, verbose="error"
    )
    level = np.linalg.norm(whitener @ evoked.data) / np.sqrt(len(evoked.times))
    peak, width = (0.15, 0.025) if epochs else (-0.1, 0.012)
    phase = (evoked.times - peak) / width
    signal = np.outer(field, (1 - phase**2) * np.exp(-(phase**2) / 2))
    signal *= strength * level / np.linalg.norm(whitener @ field)
    evoked.data += signal
    if epochs:
        epochs.apply_function(lambda data: data + signal, channel_wise=False)
    return Draw(evoked, noise.noise_cov, noise.forward, epochs)
