"""How often noise alone gives a region, with enough draws for a wrong rate to fail.

All methods share the detector's decision, so only the detector is run. Each limit is a
count that a rate of 2% exceeds about one time in a hundred or less. The draws are seeded.
"""

from functools import cache

import mne
import numpy as np
import pytest
from scenes import NOISES, noise_alone

import mne_sparse_inverse as msi
from benchmarks.shared import people
from mne_sparse_inverse._adapter.prepare import prepare
from mne_sparse_inverse._detection.detect import detect

pytestmark = [
    pytest.mark.usefixtures("shared"),
    pytest.mark.filterwarnings("ignore:Left out as"),  # Real EEG has outlier channels.
]


def gives_a_region(data, forward, noise_cov=None):
    prepared = prepare(data, forward, noise_cov, {}, clean=True)
    return bool(detect(prepared).dipoles.sources)


def test_noise_alone_gives_nothing():
    """At a rate of 8%, these 200 draws would pass one time in 27."""
    head = msi.datasets.template_head(None, "biosemi32", "oct4")
    alarms = [
        gives_a_region(*noise_alone(head, kind, 40 * index + seed))
        for index, kind in enumerate(NOISES)
        for seed in range(40)
    ]
    assert sum(alarms) <= 9


@cache
def real_forward():
    info = people.ongoing("S001").info
    return msi.datasets.template_head(info=info, spacing="ico3").forward


def with_baseline_covariance(epochs):
    return epochs.average(), real_forward(), mne.compute_covariance(epochs, tmax=0)


def cropped(epochs):
    evoked, forward, noise_cov = with_baseline_covariance(epochs)
    return evoked.crop(0, None), forward, noise_cov


def padded(epochs):
    evoked = epochs.average()
    data = np.pad(evoked.data, [(0, 0), (0, len(evoked.times))])
    return mne.EvokedArray(
        data, evoked.info, evoked.tmin, nave=evoked.nave
    ), real_forward()


FORMS = {
    "Epochs": lambda epochs: (epochs, real_forward()),
    "Evoked and covariance": with_baseline_covariance,
    "Evoked cropped at time zero": cropped,
    "Evoked padded with zeros": padded,
}


@pytest.mark.usefixtures("real")
@pytest.mark.parametrize("form", FORMS)
def test_ongoing_eeg_seldom_gives_a_region(form):
    """At a rate of 15%, these 80 draws from ten people would pass one time in 70."""
    rng = np.random.default_rng(0)
    draws = (people.no_event(person, rng) for person in 8 * people.EVERYONE)
    assert sum(gives_a_region(*FORMS[form](epochs)) for epochs in draws) <= 5
