"""Simulations and measures that several test modules use."""

from functools import cache

import mne
import numpy as np
import pytest

import mne_sparse_inverse as msi
from benchmarks.shared import patients
from mne_sparse_inverse import simulation
from mne_sparse_inverse._batch import registry

EXTENDED = [msi.svb_sccd, msi.sts, msi.sgw_sbl, msi.patch_sbl]
LOOSE_AND_SIGNED = [msi.sts, msi.sgw_sbl, msi.patch_sbl]
METHODS = [*registry.METHODS.values()]
SOLVERS = [method for method in METHODS if method is not msi.fit_dipoles]
A_FEW = [msi.mxne, msi.patch_sbl]  # for the steps that all methods share
TIMES = np.arange(-60, 100) / 600
LEFT, RIGHT = (-0.045, 0.0, 0.09), (0.052, 0.01, 0.055)
EARLY = 30e-9 * simulation.wave(TIMES, 0.04, 0.01)
LATE = 20e-9 * simulation.wave(TIMES, 0.11, 0.02)
AUDITORY = np.array([(-65, -4, 57), (55, 12, 66)]) / 1e3
# For what passed through single precision, as a forward does: a thousand roundings. The
# faults that such comparisons are there to catch, a wrong sign, axis or unit, are of order one.
SINGLE = 1000 * np.finfo("f").eps
NOISES = {
    "white": ({"noise": "white"}, 1),
    "coloured": ({}, 1),
    "baseline-corrected": ({"baseline": (None, 0)}, 1),
    "covariance too large": ({}, 3),
    "covariance too small": ({}, 1 / 3),
}


def record(head, sources, *, snr=10, seed=0, **options):
    return simulation.simulate(
        head.forward, head.info, head.noise_cov, TIMES, sources,
        snr=snr, seed=seed, **options,
    )  # fmt: skip


def visible(forward, where):
    """Return the source, of the ten nearest, that the sensors see best."""
    near = np.argsort(np.linalg.norm(forward["source_rr"] - where, axis=1))[:10]
    normals = np.vstack([space["nn"][space["vertno"]] for space in forward["src"]])
    gain = forward["sol"]["data"].reshape(-1, forward["nsource"], 3)[:, near]
    gain = gain / np.linalg.norm(gain, axis=(1, 2), keepdims=True)
    return int(near[np.argmax(np.sum(np.sum(gain * normals[near], 2) ** 2, axis=0))])


def two_points(head, places=(LEFT, RIGHT), **options):
    sources = [
        simulation.point(head.forward, visible(head.forward, where), course)
        for where, course in zip(places, (EARLY, LATE), strict=True)
    ]
    return record(head, sources, **options)


def noise_alone(head, kind, seed):
    options, factor = NOISES[kind]
    sim = record(head, [], snr=None, seed=seed, **options)
    sim.noise_cov["data"] *= factor
    return sim.evoked, head.forward, sim.noise_cov


def source_indices(stc, forward):
    starts = np.cumsum([0] + [space["nuse"] for space in forward["src"]])
    return np.concatenate(
        [
            start + np.searchsorted(space["vertno"], vertices)
            for start, space, vertices in zip(
                starts, forward["src"], stc.vertices, strict=False
            )
        ]
    )


def positions(stc, forward):
    return forward["source_rr"][source_indices(stc, forward)]


def distances(targets, found):
    """Return each target's distance, in mm, to the nearest of the found points."""
    offsets = np.asarray(targets)[:, None] - np.asarray(found)
    return 1e3 * np.linalg.norm(offsets, axis=2).min(axis=1)


def project(forward, indices, vectors, evoked):
    """Return the field of moments (n, 3, n_times), referenced as the Evoked is."""
    rows = [forward.ch_names.index(name) for name in evoked.ch_names]
    gain = forward["sol"]["data"][rows].reshape(len(rows), -1, 3)[:, indices]
    info = mne.create_info(evoked.ch_names, 1.0, evoked.get_channel_types())
    field = mne.EvokedArray(np.einsum("cjx,jxt->ct", gain, vectors), info)
    applied = [proj for proj in evoked.info["projs"] if proj["active"]]
    return field.add_proj(applied).apply_proj().data if applied else field.data


def assert_close(actual, expected, tol):
    """Compare in norm, relative to what is expected."""
    assert np.shape(actual) == np.shape(expected)
    assert np.linalg.norm(actual - expected) <= tol * np.linalg.norm(expected)


def assert_same_channels(actual, expected, tol=1e-5):
    """Compare each channel on its own scale, as their units differ."""
    scale = np.abs(expected).max(axis=1, keepdims=True)
    np.testing.assert_allclose(actual / scale, expected / scale, atol=tol)


def planted_trials(head, rng, sizes, codes=None, loudness=1, latencies=(0.1, 0.16)):
    """Return trials of background from -0.2 s, with each trial's nAm at some places."""
    forward, n_trials = head.forward, len(next(iter(sizes.values())))
    normals = np.vstack([space["nn"][space["vertno"]] for space in forward["src"]])
    gain = np.vecdot(forward["sol"]["data"].reshape(forward["nchan"], -1, 3), normals)
    times, others = np.arange(-20, 30) / head.info["sfreq"], gain[:, ::3]
    data = others @ rng.normal(0, 4e-9, (n_trials, others.shape[1], len(times)))
    data = (data + rng.normal(0, 5e-7, data.shape)) * np.reshape(loudness, (-1, 1, 1))
    for (where, own), latency in zip(sizes.items(), latencies, strict=False):
        course = 1e-9 * simulation.wave(times, latency, 0.025)
        data += np.c_[own][:, None] * gain[:, [visible(forward, where)]] * course
    codes = np.ones(n_trials, int) if codes is None else codes
    events = np.c_[100 * np.arange(n_trials), 0 * codes, codes]
    names = {"ab"[code - 1]: code for code in np.unique(codes).tolist()}
    return mne.EpochsArray(data, head.info, events, times[0], names, baseline=(None, 0))


@cache
def clinic():
    """Return the template with the 19 electrodes of the 10-20 system, at 200 Hz."""
    info = mne.create_info(patients.TEN_TWENTY, 200.0, "eeg")
    return msi.datasets.template_head(info=info, spacing="oct5")


def ongoing(head, seconds, sources, seed=0):
    """Return a Raw of brain noise plus patches of 8 cm², given as a course of each place."""
    times = np.arange(seconds * 200) / 200
    patches = [
        simulation.patch(head.forward, where, 8e-4, course(times))
        for where, course in sources.items()
    ]
    sim = simulation.simulate(
        head.forward, head.info, head.noise_cov, times, patches,
        nave=1, noise="brain", seed=seed,
    )  # fmt: skip
    centres = [head.forward["source_rr"][one.indices].mean(axis=0) for one in patches]
    return mne.io.RawArray(sim.evoked.data, sim.evoked.info), np.array(centres)


def spikes_at(marks, moment=300e-9):
    return lambda times: moment * sum(simulation.spike(times, t, 0.015) for t in marks)


needs_mne_1_13 = pytest.mark.skipif(
    not mne.utils.check_version("mne", "1.13"), reason="the test itself needs MNE 1.13"
)
