"""Spikes and seizures, planted in real EEG through a head model that is wrong.

The backgrounds are a patient's own, between the marked spikes, and healthy people's. The true
head has another mesh, skull, coregistration and folding than the template. All of it needs
``MSI_DATA``.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import mne
import numpy as np
from scipy.signal import detrend

from mne_sparse_inverse import datasets, simulation
from mne_sparse_inverse._adapter.graph import source_graph

from . import people
from .workloads import cached_forward

TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
MORE = "FC5 FC1 FC2 FC6 CP5 CP1 CP2 CP6 T9 T10 AF3 AF4 Oz".split()  # noqa: SIM905
BANANA = [
    chain.split()
    for chain in (
        "Fp1 F7 T7 P7 O1", "Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2", "Fp2 F8 T8 P8 O2", "Fz Cz Pz",
    )
]  # fmt: skip
CAPS = {"19": TEN_TWENTY, "32": TEN_TWENTY + MORE, "all": None}
TUNING = ["patient", "S001", "S002", "S003"]
OTHERS = ["patient", "second", "S005", "S007"]


@cache
def background(person):
    """Return about two minutes of someone's EEG, or more, with no reference projector."""
    raw = _between_spikes() if person == "patient" else people.ongoing(person).copy()
    return raw.del_proj().set_annotations(None)


def _between_spikes():
    """Fade the patient's 13 s into one another, in random orders and signs."""
    spikes, rng = people.spikes(), np.random.default_rng(0)
    pieces = [
        detrend(trial)
        for span in [(-2, -0.3), (0.5, 1.59)]
        for trial in spikes.get_data(tmin=span[0], tmax=span[1])
    ]
    fade = np.sin(np.linspace(0, np.pi / 2, 50))
    data = pieces[0]
    for index in np.concatenate([rng.permutation(len(pieces)) for _ in range(10)]):
        piece = rng.choice([-1, 1]) * pieces[index][:, :: rng.choice([-1, 1])]
        joint = data[:, -50:] * fade[::-1] + piece[:, :50] * fade
        data = np.hstack([data[:, :-50], joint, piece[:, 50:]])
    info = mne.create_info(spikes.ch_names, spikes.info["sfreq"], "eeg")
    raw = mne.io.RawArray(data, info, verbose="error")
    return raw.filter(1, 70, verbose="error").resample(250, verbose="error")


@cache
def _heads(clinical, seed):
    """Return the template with a whole cap, and the head that makes the data."""
    model = people.head_for(background("patient" if clinical else "S001"))

    def make():
        src = mne.setup_source_space(
            model.subject, "ico5", "white", model.subjects_dir, False
        )
        return simulation.wrong_forward(
            model.info, model.trans, src, model.bem, offset=0.0025, tilt=38,
            skull=(2, 0.7, 1.4, 1.7)[seed], seed=[seed, clinical],
        )  # fmt: skip

    truth = cached_forward(f"true-patient-{int(clinical)}-{seed}", make)
    normals = np.vstack([space["nn"][space["vertno"]] for space in truth["src"]])
    gain = np.vecdot(truth["sol"]["data"].reshape(truth["nchan"], -1, 3), normals)
    return model, truth, gain, source_graph(truth).sizes


@dataclass
class Patch:
    """The field of a patch, at a current density of 1 A·m per m²."""

    field: np.ndarray
    centre: np.ndarray
    area: float


@dataclass
class Patient:
    """A background on some electrodes, the template for them, and the true head."""

    raw: mne.io.BaseRaw
    head: datasets.TemplateHead
    truth: tuple
    rng: np.random.Generator

    @classmethod
    def draw(cls, person, cap, seed, job=0):
        """``seed`` below 100 has one pair of true heads, and from there on another."""
        rng = np.random.default_rng([seed, job, [*CAPS].index(cap), *person.encode()])
        model, *truth = _heads(person == "patient", seed % 2 + 2 * (seed >= 100))
        raw = background(person).copy().pick(CAPS[cap] or model.forward.ch_names)
        return cls(raw, model, truth, rng)

    def place(self, near=None, apart=(0, np.inf)):
        """Draw a point of the cortex within 35 mm of the scalp's electrodes."""
        places = self.truth[0]["source_rr"]
        cap = np.array([channel["loc"][:3] for channel in self.head.info["chs"]])
        while True:
            place = places[self.rng.integers(len(places))]
            gap = 0 if near is None else np.linalg.norm(place - near)
            shallow = np.linalg.norm(cap - place, axis=1).min() < 0.035
            if shallow and apart[0] <= gap <= apart[1]:
                return place

    def patch(self, place, area):
        truth, gain, sizes = self.truth
        members = simulation.patch(
            truth, place, area, np.ones(1), ragged=True, seed=self.rng
        ).indices
        rows = [truth.ch_names.index(name) for name in self.raw.ch_names]
        field = gain[np.ix_(rows, members)] @ sizes[members]
        centre = np.average(truth["source_rr"][members], 0, sizes[members])
        return Patch(field - field.mean(), centre, sizes[members].sum())

    @property
    def size(self):
        """The background's root mean square over the channels, at a typical time."""
        return float(np.median(self.raw.get_data().std(axis=0)))

    def marks(self, count):
        """Draw times, in s, at least 1.5 s apart."""
        slots = np.arange(3, self.raw.times[-1] - 3, 2.0)
        times = np.sort(self.rng.choice(slots, count, replace=False))
        sfreq = self.raw.info["sfreq"]
        return np.round((times + self.rng.uniform(0, 0.5, count)) * sfreq) / sfreq

    def spike_train(self, marks, width, delay=0.0):
        """Return a spike at each mark, whose sizes vary by a quarter."""
        sizes = np.random.default_rng(len(marks)).lognormal(0, 0.25, len(marks))
        return sizes @ [
            simulation.spike(self.raw.times, mark + delay, width) for mark in marks
        ]

    def recorded(self, signal):
        """Return the background plus a signal, as a Raw with an average reference."""
        raw = mne.io.RawArray(self.raw.get_data() + signal, self.raw.info)
        return raw.set_eeg_reference(projection=True)


def epochs_at(raw, marks, tmin=-0.6, tmax=0.4):
    events = np.c_[raw.time_as_index(marks, True), np.zeros((len(marks), 2), int) + 1]
    return mne.Epochs(raw, events, None, tmin, tmax, (None, -0.15), preload=True)


def double_banana(raw):
    """Return the longitudinal bipolar chains, named as a clinic's export is."""
    pairs = [pair for chain in BANANA for pair in pairwise(chain)]
    data = [np.subtract(*raw.get_data([*pair])) for pair in pairs]
    names = [f"EEG {first}-{second}".upper() for first, second in pairs]
    return mne.io.RawArray(data, mne.create_info(names, raw.info["sfreq"], "eeg"))


def seizure(times, start, length, rng):
    """Return a rhythm that grows by half over a length, and glides between 3 and 12 Hz.

    Its mean amplitude there is one. It goes on for 10 s more.
    """
    first, last = rng.uniform(3, 12, 2)
    progress = np.clip((times - start) / length, 0, 1)
    phase = 2 * np.pi * np.cumsum(first + (last - first) * progress) * times[1]
    lasting = (times >= start) & (times < start + length + 10)
    return lasting * (0.8 + 0.4 * progress) * np.sin(phase)


def draws(options, count):
    """Return the arguments of `Patient.draw`. The defaults were set with ``--first-seed 1``."""
    group, first = (TUNING, 0) if options.first_seed else (OTHERS, 100)
    return [
        (person, cap, first + job % 2, job)
        for person in group
        for cap in CAPS
        for job in range(count)
    ]


conductor = cache(mne.read_bem_solution)
