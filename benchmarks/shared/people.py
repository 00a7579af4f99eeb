"""Real people's recordings whose sources are known. All of them need ``MSI_DATA``."""

from functools import cache

import mne
import numpy as np

from mne_sparse_inverse import datasets
from mne_sparse_inverse._anatomy.bundled import average_to_mni

from .workloads import DATA

AUDITORY = np.array([(-46, -22, 9), (46, -22, 9)])  # MNI, mm
HANDS = np.array([(-38, -24, 56), (38, -24, 56)])
PULSE = np.array([34.8, -3.4, 39.7])  # head coordinates, mm
MOTOR = [f"S{number:03}" for number in range(2, 10)]
EVERYONE = ["S001", "second", *MOTOR]


@cache
def auditory(study):
    """Return each person's average in "adults-tones", "adults-novel" or "children-tones"."""
    return mne.read_evokeds(DATA / f"auditory/{study}-ave.fif.gz", verbose="error")


@cache
def p3():
    """Return five people's averages of visual targets, which hold a slow P3."""
    return mne.read_evokeds(DATA / "erps/p3-targets-ave.fif.gz", verbose="error")


@cache
def ongoing(person):
    """Return up to three runs of someone's uncleaned EEG, filtered from 1 to 40 Hz."""
    with mne.use_log_level("error"):
        files = sorted(DATA.glob(f"*/{person}*.edf"))[:3]
        raw = mne.concatenate_raws(
            [mne.io.read_raw_edf(f, preload=True) for f in files]
        )
        if person == "second":
            raw.set_annotations(None)
        mne.datasets.eegbci.standardize(raw)
        return raw.filter(1, 40).set_eeg_reference(projection=True)


def epochs_at(person, onsets, tmin=-0.2, tmax=0.4, **options):
    events = np.column_stack([onsets, 0 * onsets, 0 * onsets + 1])
    return mne.Epochs(
        ongoing(person),
        events,
        None,
        tmin,
        tmax,
        preload=True,
        verbose="error",
        **options,
    )


def no_event(person, rng, n_trials=40, **options):
    """Return trials at random times that do not overlap, with nothing rejected."""
    raw = ongoing(person)
    step = int(0.8 * raw.info["sfreq"])
    slots = np.arange(2 * step + rng.integers(step), raw.n_times - 2 * step, step)
    onsets = np.sort(rng.choice(slots, n_trials, replace=False))
    return epochs_at(person, onsets + rng.integers(step // 5, size=n_trials), **options)


def cues(person):
    """Return the trials in which a target appears on the left, "T1", or right, "T2"."""
    raw = ongoing(person)
    with mne.use_log_level("error"):
        events, names = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})
        return mne.Epochs(raw, events, names, -0.2, 0.45, preload=True)


def fists(person):
    """Return the trials in which either fist moves, and those of rest."""
    raw = ongoing(person)
    with mne.use_log_level("error"):
        events, names = mne.events_from_annotations(raw, {"T0": 3, "T1": 1, "T2": 2})
        trials = mne.Epochs(raw, events, names, 0.5, 4, baseline=None, preload=True)
    return trials[["T1", "T2"]], trials["T0"]


def saccade(person):
    """Return left less right cue, in which most people look at the target; and its noise."""
    trials = cues(person)
    with mne.use_log_level("error"):
        sides = [trials[name].average() for name in ("T1", "T2")]
        return mne.combine_evoked(sides, [1, -1]), mne.compute_covariance(
            trials, tmax=0
        )


@cache
def pulse():
    """Return a current pulse between two depth contacts, its forward and its covariance."""
    with mne.use_log_level("error"):
        return (
            mne.read_evokeds(DATA / "clinical/pulse-ave.fif.gz")[0],
            mne.read_forward_solution(DATA / "clinical/pulse-fwd.fif.gz"),
            mne.read_cov(DATA / "clinical/pulse-cov.fif"),
        )


@cache
def spikes():
    """Return five interictal spikes of a left anterior temporal focus."""
    return mne.read_epochs(DATA / "clinical/spikes-epo.fif.gz", verbose="error")


_heads = {}


def head_for(data):
    """Return the template with a recording's cap."""
    cap = tuple((ch["ch_name"], ch["loc"][:3].tobytes()) for ch in data.info["chs"])
    if cap not in _heads:
        _heads[cap] = datasets.template_head(info=data.info, verbose="error")
    return _heads[cap]


def to_mni(head, places):
    """Return places on the template in MNI305 coordinates, in mm."""
    to_mni = average_to_mni(head.subject) @ head.trans["trans"]
    return 1e3 * mne.transforms.apply_trans(to_mni, np.reshape(places, (-1, 3)))


def is_orbital(mni):
    """Mark places in orbitofrontal cortex, at the frontal pole or at the temporal pole."""
    _, y, z = np.transpose(mni)
    return ((y > 15) & (z < -8)) | ((y > 0) & (z < -22)) | ((y > 50) & (z < 10))
