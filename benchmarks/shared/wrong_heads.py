"""The trials of the accuracy benchmark: made through a head model that is wrong.

Each seed has heads of its own. The cells with real EEG as the noise need ``MSI_DATA``.
"""

from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from unittest.mock import patch

import mne
import numpy as np

from mne_sparse_inverse import simulation
from mne_sparse_inverse._adapter.graph import source_graph
from mne_sparse_inverse._detection.likelihood import Likelihood
from mne_sparse_inverse._regions import assessment
from mne_sparse_inverse._regions.posterior import HeadErrors

from . import backgrounds
from .trials import AREAS, PAIRS, SIZES, TIMES, draw_sources, head
from .workloads import DATA, cached_forward

ANATOMIES = {"own": {}, "template": {"offset": 0.0025, "tilt": 38}}
SIMULATED = list(product(ANATOMIES, ["MEG", "EEG"]))
REAL = list(product(ANATOMIES, ["real EEG"]))
CELLS = SIMULATED + (REAL if DATA else [])
SNRS = (-6, 0, 6)
KINDS = list(product(AREAS, SNRS))  # of trial, in each cell and for each seed
MIRRORED = list(product(PAIRS, [0]))
SIZED = list(product(SIZES, SNRS))


@dataclass
class Trial:
    """What a method is given, and the truth."""

    inputs: tuple
    stc: mne.SourceEstimate
    true_forward: mne.Forward
    centres: list
    areas: list


@lru_cache(2)
def true_forward(anatomy, sensors, seed):
    def make():
        model = backgrounds.template() if sensors == "real EEG" else head(sensors)
        info = (
            backgrounds.ongoing("first")[0].info
            if sensors == "real EEG"
            else model.info
        )
        src = mne.setup_source_space(
            model.subject, "ico5", "white", model.subjects_dir, False
        )
        rng = np.random.default_rng(
            [seed, (SIMULATED + REAL).index((anatomy, sensors))]
        )
        return simulation.wrong_forward(
            info, model.trans, src, model.bem, seed=rng, **ANATOMIES[anatomy]
        )

    return cached_forward(f"true-{anatomy}-{sensors.replace(' ', '-')}-{seed}", make)


@contextmanager
def as_own_head():
    """Give radii the errors of a person's own head, in a context.

    These true heads are the template itself, so they lack a real person's other skull and
    brain.
    """
    errors_of = HeadErrors.of

    def own(record, model):
        return errors_of(
            replace(record, sources=replace(record.sources, template=False)), model
        )

    def likelihood(topography, candidates):
        return Likelihood(topography, replace(candidates, head_error=0.1))

    with (
        patch.object(HeadErrors, "of", own),
        patch.object(assessment, "Likelihood", likelihood),
    ):
        yield


def trial(anatomy, sensors, family, snr, seed):
    cell = (SIMULATED + REAL).index((anatomy, sensors))
    rng = np.random.default_rng(
        [seed, cell, (KINDS + MIRRORED + SIZED).index((family, snr))]
    )
    truth = true_forward(anatomy, sensors, seed)
    make = _in_real_noise if sensors == "real EEG" else _in_coloured_noise
    inputs, sources, stc = make(truth, sensors, family, snr, rng)
    sizes = source_graph(truth).sizes
    centres = [truth["source_rr"][source.indices].mean(axis=0) for source in sources]
    return Trial(inputs, stc, truth, centres, [sizes[s.indices].sum() for s in sources])


def _in_coloured_noise(truth, sensors, family, snr, rng):
    model, sources = head(sensors), draw_sources(truth, family, TIMES, rng)
    sim = simulation.simulate(
        truth, model.info, model.noise_cov, TIMES, sources, snr=snr, seed=rng
    )
    return (sim.evoked, model.forward, sim.noise_cov), sources, sim.stc


def _in_real_noise(truth, _, family, snr, rng):
    """Scale the signal as `simulate` scales the noise, but by the noise that there is."""
    noise = backgrounds.eeg_noise(rng.choice(list(backgrounds.PEOPLE)), rng)
    evoked, cov = noise.evoked, noise.noise_cov
    sources = draw_sources(truth, family, evoked.times, rng)
    sim = simulation.simulate(truth, evoked.info, cov, evoked.times, sources)
    signal = sim.clean.data - sim.clean.data.mean(axis=0)
    whitener, _ = mne.cov.compute_whitener(cov, evoked.info)
    ours, theirs = (
        np.linalg.norm(whitener @ data[:, evoked.times >= 0])
        for data in (signal, evoked.data)
    )
    evoked.data += signal * 10 ** (snr / 20) * theirs / ours
    return (evoked, noise.forward, cov), sources, sim.stc
